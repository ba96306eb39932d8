"""Start a trainer's run in a process of its own, and bring back what it found."""

import gc
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cloudpickle
import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

import qenvs
from qenvs.registry import EPISODE_STEPS
from qstudy.messages import in_words
from qstudy.results import Reference, Training
from qstudy.running import scoring
from qstudy.running.trainers import apart
from qstudy.running.trainers.blame import place_in
from qstudy.running.trainers.session import EnvMaker, Findings, Session, home_of
from qstudy.running.trainers.watch import Watch, seed_global_generators, steps_taken
from qstudy.study.code import Code
from qstudy.study.entries import Entry
from qstudy.study.problems import Problem, class_of

_KILLED = -9


@dataclass(frozen=True)
class _Order:
    """A run, as its process gets it.

    A new process knows nothing of the calling script, so a `trainer` or a `model_class` that is
    defined there comes along, pickled.
    """

    problem: Problem
    entry: Entry
    code: Code
    seed: int
    is_solved: bool
    optimum: float | None
    episode_steps: int
    folder: Path
    trainer: bytes | None
    model_class: bytes | None

    def __call__(self) -> Findings:
        gc.freeze()  # `report` searches all later objects for the user's networks and generators
        keys, watch = self.entry.keys, Watch(self.folder, self.seed).install()
        try:
            model, trainer = self._model(), self._trainer()
        except Exception as error:
            return Findings(error=in_words(error))
        how = self.problem.settings, keys.deterministic, self.is_solved, self.optimum
        make_env = EnvMaker(self._spec(model), watch)
        seed_global_generators(self.seed)
        found = Session(model, *how, watch).run(
            trainer, make_env, keys.steps, self.seed, **keys.hyperparameters
        )
        found.is_as_read = bool(self.trainer) or self.code.is_as_read
        found.versions = loaded_versions(AGENT_PACKAGES)
        return found

    def _trainer(self) -> Any:
        return cloudpickle.loads(self.trainer) if self.trainer else self.code.load()

    def _model(self) -> qenvs.Model:
        system = self.problem.system
        if not self.model_class:
            return system.model
        return system.model_of(cloudpickle.loads(self.model_class))

    def _spec(self, model: qenvs.Model) -> EnvSpec:
        origin = self.problem.system.origin
        return EnvSpec(
            origin if isinstance(origin, str) else "study/Problem-v0",
            entry_point="qenvs.env:QueueingEnv",
            vector_entry_point="qenvs.vector:QueueingVectorEnv",
            max_episode_steps=self.episode_steps,
            disable_env_checker=True,
            kwargs={"model": model},
        )


AGENT_PACKAGES = ("stable_baselines3", "sb3_contrib", "torch")


def loaded_versions(packages: tuple[str, ...]) -> dict[str, str]:
    """Return the versions of those packages that this process has loaded."""
    loaded = {name: getattr(sys.modules.get(name), "__version__", None) for name in packages}
    return {name: str(version) for name, version in loaded.items() if version}


def train(
    problem: Problem, entry: Entry, seed: int, reference: Reference
) -> tuple[Training, Findings]:
    """Run a trainer. Its failure, however sudden, is returned as the findings' `error`."""
    with tempfile.TemporaryDirectory(prefix="qenvs-", ignore_cleanup_errors=True) as name:
        order = _order(problem, entry, seed, reference, Path(name))
        for code in order.code, problem.system.origin:
            if isinstance(code, Code):
                code.write_into(order.folder)
        try:
            found = apart.call(order, order.folder)
        except apart.DiedError as death:
            place = place_in(death.stack, home_of(order.code.load()))
            advice = " If memory ran out, lower --jobs." * (death.code == _KILLED)
            found = Findings(error=f"{place}: {death}{advice}")
        samples = steps_taken(order.folder)
    training = Training(
        seconds=found.seconds,
        samples=samples,
        aids=found.aids,
        hyperparameters=entry.keys.hyperparameters,
        curve=[(steps, scoring.settled(gap)) for steps, gap in found.curve],
        budget=entry.keys.steps,
        notes=found.notes,
    )
    if found.score:
        model, settings = problem.system.model, problem.settings
        found = replace(found, score=scoring.with_gap(found.score, model, reference, settings))
    return training, found


def _order(problem: Problem, entry: Entry, seed: int, reference: Reference, folder: Path) -> _Order:
    system, code, is_solved = problem.system, entry.source, reference.method == "exact"
    assert isinstance(code, Code)
    best = scoring.optimum(system.model, problem.settings.criterion) if is_solved else None
    origin = system.origin
    limit = gym.spec(origin).max_episode_steps if isinstance(origin, str) else None
    is_in_script = system.code and (isinstance(origin, str) or origin.place == "__main__")
    return _Order(
        problem,
        entry,
        code,
        seed,
        is_solved,
        optimum=best.cost if best and not best.is_nearly_zero else None,
        episode_steps=limit or EPISODE_STEPS,
        folder=folder,
        trainer=cloudpickle.dumps(code.load()) if code.place == "__main__" else None,
        model_class=cloudpickle.dumps(class_of(origin)) if is_in_script else None,
    )
