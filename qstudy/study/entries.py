"""A study's policies: baselines by name, and whatever an `[[agent]]` describes."""

import inspect
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import planners
from planners.families.catalogue import baseline_names
from planners.families.registry import registered_baselines
from planners.perturbation.network.rate_control import closed_model
from planners.policies.real import RealEnv
from planners.policies.viewed import Viewed
from qenvs import Model
from qenvs.compiled.snapshot import Snapshot, is_ours
from qenvs.errors import InputError
from qenvs.registry import EPISODE_STEPS
from qstudy.results import LOWER_BOUND, OPTIMAL, Kind
from qstudy.study.code import Code, agent_algorithms, import_agents
from qstudy.study.keys import AgentKeys, DescentKeys, IterationKeys, Keys
from qstudy.study.problems import Problem
from qstudy.study.saved import SavedAgent
from qstudy.study.syntax import is_key, located, match_name

LEARNERS = ("policy_gradient", "sample_path_iteration")
RATE_OPTIMISERS: dict[str, type[Keys]] = {
    "descend_rates": DescentKeys,
    "iterate_rates": IterationKeys,
}
PLANNERS = (*LEARNERS, *RATE_OPTIMISERS)

_LEAST_PLANNER_STEPS = 1000
_LEARNING = {"algorithm", "steps", "seeds"}
_TRAINING = {"curve_points", "variance_reduction", "clone", "hyperparameters", "deterministic"}
_KEYS: dict[Kind, set[str]] = {
    "agent": _LEARNING | _TRAINING | {"start"},
    "planner": _LEARNING,
    "saved": {"file", "normalizer", "deterministic"},
    "function": {"function"},
    "trainer": {"trainer", "steps", "seeds", "hyperparameters", "deterministic"},
}


@dataclass(frozen=True)
class Entry:
    """One policy, or one way to learn it, as it applies to one problem.

    Attributes:
        name: Unique among the problem's entries.
        kind: Where the policy comes from.
        keys: Its `[[agent]]`, with names as they are known and all the hyperparameters.
        source: The user's function, trainer or saved agent.
        is_kept: Whether a stored run may stand for it. A baseline that a user registered outside
            the model's file may have changed unseen, so it is judged anew each time.
        code: The digest of a function with all that it has loaded, or of a baseline that the
            model's file registers. For a learner, of the user's baselines that it may start from.
        earlier: An agent's hyperparameters under each earlier set of defaults that changes them.
    """

    name: str
    kind: Kind
    keys: AgentKeys = field(default_factory=AgentKeys)
    source: Code | SavedAgent | None = None
    is_kept: bool = True
    code: str = ""
    earlier: Sequence[dict[str, Any]] = ()

    @property
    def seeds(self) -> list[int | None]:
        """One per run."""
        return [*self.keys.seeds] if "seeds" in _KEYS.get(self.kind, ()) else [None]

    @property
    def is_trained(self) -> bool:
        """Whether its runs store what they learn, so that it can be judged again."""
        return self.kind in ("agent", "trainer")

    @property
    def is_recurrent(self) -> bool:
        """Whether it trains an agent with memory, which has no exact cost."""
        return self.kind == "agent" and "recurrent" in str(self.keys.algorithm)

    @property
    def recipe(self) -> Any:
        """All that decides which policy a run ends with."""
        if self.kind == "planner":
            recipe = self.keys.model_dump(include={"algorithm", "steps"})
            recipe |= self.keys.model_dump(
                include={"start", "hyperparameters"}, exclude_defaults=True
            )
            return recipe | ({"baselines": self.code} if self.code else {})
        if self.kind == "trainer" and self.source:
            recipe = self.keys.model_dump(include=_KEYS["trainer"] - {"trainer", "seeds"})
            return recipe | {"code": self.source.digest}
        if self.code and self.kind != "agent":
            return [self.source.digest if self.source else self.name, self.code]
        if self.source:
            return self.source.digest
        if self.kind in ("optimal", "baseline"):
            return self.name if self.is_kept else [self.name]  # never a stored baseline's key
        recipe = self.keys.model_dump(include=_KEYS[self.kind] - {"seeds", "start"})
        return recipe | ({"start": [self.keys.start, self.code]} if self.keys.start else {})


def baseline_entries(problem: Problem) -> list[Entry]:
    """Return the baselines that a problem asks for; by default all that apply to it."""
    model, wanted = problem.system.model, problem.settings.baselines
    for name in wanted or ():
        if any(is_key(name, planner) for planner in PLANNERS):
            raise InputError(f'{name} learns. Add an [[agent]] with algorithm = "{name}".')
    # If none is named, their runs find out which apply.
    names = baseline_names(model) if wanted is None else _applicable(model, "baseline", wanted)
    for name in sorted({OPTIMAL, LOWER_BOUND} & set(names)):
        raise InputError(f"The name {name!r} is taken. Register the baseline under another name.")
    return _baselines(problem, names)


def _applicable(model: Model, key: str, wanted: list[str]) -> list[str]:
    """Return baselines' names as they are known, or raise if one does not apply."""
    known = baseline_names(model)
    names = list(dict.fromkeys(match_name(key, name, known) for name in wanted))
    # Only building a baseline shows whether it applies. one_step always does, and takes seconds.
    planners.baselines(model, [name for name in names if name != "one_step"])
    return names


def _baselines(problem: Problem, names: list[str]) -> list[Entry]:
    model = problem.system.model
    own_file = type(model).__module__ if isinstance(problem.system.origin, Code) else None
    makers = {name: maker for name, (maker, _) in registered_baselines(model).items()}
    return [_baseline(name, makers.get(name), own_file) for name in names]


def _baseline(name: str, maker: Any, own_file: str | None) -> Entry:
    if maker is None or is_ours(maker):
        return Entry(name, "baseline")
    if getattr(maker, "__module__", None) != own_file:
        return Entry(name, "baseline", is_kept=False)
    return Entry(name, "baseline", code=Snapshot(maker, inside_libraries=True).digest)


def read_entry(table: Any, folder: Path) -> Entry:
    """Return the entry of an `[[agent]]`, checked as far as is possible without a problem."""
    keys = AgentKeys.read(table)
    kind, name = _identify(keys)
    allowed = _KEYS[kind] | {"name", "problems"}
    if kind == "planner":
        allowed |= {"start" if name in LEARNERS else "hyperparameters"}
    for key in sorted(keys.model_fields_set - allowed):
        raise InputError(f"{key} does not apply to {name}. Remove it.")
    if kind in ("agent", "trainer") and keys.steps is None and keys.start is None:
        raise InputError("steps is missing. Give the length of training, such as 200_000.")
    if kind == "planner" and keys.steps and keys.steps < _LEAST_PLANNER_STEPS:
        raise InputError(f"steps = {keys.steps}: {name} needs at least {_LEAST_PLANNER_STEPS:,}.")
    if (keys.name or name) in (OPTIMAL, LOWER_BOUND):
        raise InputError(f"The name {keys.name or name!r} is taken. Give the entry another name.")
    source: Code | SavedAgent | None = None
    if keys.algorithm:
        keys = keys.model_copy(update={"algorithm": name})
        if kind == "planner" and name in RATE_OPTIMISERS:
            with located("hyperparameters"):
                chosen = RATE_OPTIMISERS[name].read(keys.hyperparameters)
            keys = keys.model_copy(update={"hyperparameters": chosen.model_dump(exclude_none=True)})
    elif keys.function:
        source = Code.find(keys.function, folder)
    elif keys.trainer:
        source = Code.find(keys.trainer, folder)
        _check_signature(source, keys.hyperparameters)
    elif keys.file:
        normalizer = folder / keys.normalizer if keys.normalizer else None
        source = SavedAgent.read(folder / keys.file, normalizer)
    return Entry(keys.name or name, kind, keys, source)


def _check_signature(trainer: Code, hyperparameters: dict[str, Any]) -> None:
    function = trainer.load()
    arguments = "make_env", "steps", "seed", "report"
    wanted = f"def {trainer.name}({', '.join([*arguments, *hyperparameters])})"
    never_returns = inspect.isgeneratorfunction(function) or inspect.iscoroutinefunction(function)
    if not callable(function) or never_returns:
        raise InputError(
            f"trainer = '{trainer}' must be a function that returns a policy: {wanted}."
        )
    signature = inspect.signature(function)
    try:
        bound = signature.bind(*arguments, **hyperparameters).arguments
    except TypeError as error:
        fault = str(error)
    else:
        # Four arguments in another order would run, with the seed as the budget.
        is_in_order = all(bound.get(name, name) == name for name in arguments)
        fault = "" if is_in_order else "they are in another order"
    if fault:
        raise InputError(
            f"trainer = '{trainer}' takes ({', '.join(signature.parameters)}): {fault}. "
            f"Write {wanted}."
        )


def _identify(keys: AgentKeys) -> tuple[Kind, str]:
    """Return an entry's kind and default name."""
    if sum(map(bool, (keys.algorithm, keys.file, keys.function, keys.trainer))) != 1:
        raise InputError(
            'Give exactly one of algorithm (such as "ppo"), file (a saved agent), function '
            '(such as "file.py:policy") and trainer (such as "file.py:train").'
        )
    if keys.file:
        return "saved", Path(keys.file).stem
    if keys.function:
        return "function", keys.function.rpartition(":")[2]
    if keys.trainer:
        return "trainer", keys.trainer.rpartition(":")[2]
    for planner in PLANNERS:
        if is_key(keys.algorithm or "", planner):
            return "planner", planner
    # As their classes and papers spell them too: MaskablePPO, QR-DQN.
    known, bare = agent_algorithms(), re.sub("[-_ ]", "", keys.algorithm or "")
    spelt = next((each for each in known if is_key(bare, each.replace("_", ""))), keys.algorithm)
    return "agent", match_name("algorithm", spelt, (*known, *PLANNERS))


def fit_entry(entry: Entry, problem: Problem) -> Entry:
    """Check an entry against a problem, and settle what depends on the problem."""
    model, keys = problem.system.model, entry.keys
    if entry.source and entry.kind != "trainer":
        policy = entry.source.policy(model, keys.deterministic)
        if not isinstance(policy, RealEnv):
            policy.probabilities(model.dynamics.observe(model.dynamics.start[None]))
        if isinstance(entry.source, Code):
            # By its first answer it has loaded its weights, wherever it does that.
            own = getattr(policy, "policy", None) if isinstance(policy, Viewed) else policy
            return replace(
                entry, code=Snapshot(entry.source.load(), own, inside_libraries=True).digest
            )
    if keys.algorithm in LEARNERS:
        return _fit_learner(entry, problem)
    if keys.algorithm in RATE_OPTIMISERS and keys.problems:
        closed_model(model)  # a problem that was not asked for by name is left out by its run
    if entry.kind != "agent":
        return entry
    if keys.start is not None:
        entry = _fit_learner(entry, problem)
    agents, start = import_agents(), entry.keys.start
    is_given = "variance_reduction" in keys.model_fields_set
    options: dict[str, Any] = {
        "variance_reduction": keys.variance_reduction if is_given else start is not None,
        "clone": keys.clone and match_name("clone", keys.clone, baseline_names(model)),
        "start": start,
        "hyperparameters": {name.lower(): value for name, value in keys.hyperparameters.items()},
    }
    agents.check_training(model, keys.algorithm, **options)
    # With the defaults spelt out, a change in them is noticed, and the report can list them.
    steps = keys.steps or agents.settings.usual_steps(model, has_start=True)
    chosen = options["variance_reduction"], options["hyperparameters"], EPISODE_STEPS, steps
    now, earlier = agents.settings.now_and_earlier(
        keys.algorithm, *chosen, model, start is not None
    )
    options |= {"steps": steps, "hyperparameters": now}
    return replace(entry, keys=keys.model_copy(update=options), earlier=earlier)


def _fit_learner(entry: Entry, problem: Problem) -> Entry:
    """A learner starts from a baseline, so its run is as lasting as those of the user's own."""
    model, keys = problem.system.model, entry.keys
    names = baseline_names(model)
    if keys.start is not None:
        names = _applicable(model, "start", [keys.start])
        keys = keys.model_copy(update={"start": names[0]})
    own = [each for each in _baselines(problem, names) if each.code or not each.is_kept]
    code = " ".join(f"{each.name}:{each.code}" for each in own)
    return replace(entry, keys=keys, is_kept=all(each.is_kept for each in own), code=code)
