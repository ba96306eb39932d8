"""Count the steps of every env in a trainer's processes, seed those left unseeded, note wrappers.

A counting wrapper would miss `env.unwrapped`, and envs that are built from `env.unwrapped.model`.
So the classes themselves are changed, for good, in a process that serves one run only.
"""

import functools
import importlib.machinery
import inspect
import itertools
import mmap
import multiprocessing
import os
import random
import sys
import tempfile
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import get_ident
from types import SimpleNamespace
from typing import Any, Self

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding

from qenvs import QueueingEnv, QueueingVectorEnv
from qstudy.running.trainers.layers import is_env, is_plain, names_of

_KEPT_PER_CLASS = 16  # a trainer may wrap a new env for every episode
_TRAINING, _JUDGING, _BRANCH = range(3)
_installed: "list[Watch]" = []


class Watch:
    """One process's part of the watch. A pickle of it carries the watch to another process.

    Args:
        folder: Where the processes leave their counts.
        seed: The run's seed.
        branch: Tells this process from the run's others; empty for the first.

    Attributes:
        made: The latest wrappers and vector envs of each class.
    """

    def __init__(self, folder: Path, seed: int, branch: tuple[int, ...] = ()) -> None:
        self._folder, self._seed = folder, seed
        self._begin(branch)

    def _begin(self, branch: tuple[int, ...]) -> None:
        self._branch, self._branches = branch, 0
        self._streams = {_TRAINING: itertools.count(), _JUDGING: itertools.count()}
        self._judge: int | None = None  # the thread whose steps are ours
        self.made: dict[type, deque[Any]] = defaultdict(lambda: deque(maxlen=_KEPT_PER_CLASS))
        # A mapped file costs no more than a variable, and outlives a process that is killed.
        with os.fdopen(tempfile.mkstemp(".steps", dir=self._folder)[0], "r+b", 0) as file:
            file.write(bytes(8))
            self._steps = memoryview(mmap.mmap(file.fileno(), 8)).cast("q")

    def install(self) -> Self:
        """Start to watch this process, and those that it starts."""
        _installed.append(self)
        for cls in QueueingEnv, QueueingVectorEnv:
            self._count_steps(cls)
        for kind in gym.Wrapper, gym.vector.VectorWrapper, gym.vector.SyncVectorEnv:
            self._note_instances(kind)
        vec_envs = "stable_baselines3.common.vec_env.base_vec_env"
        _once_imported(vec_envs, lambda module: self._note_instances(module.VecEnv))
        seeding.np_random = functools.partial(self._generator, seeding.np_random)
        # What `multiprocessing` hands down to the processes that it does not fork.
        vars(multiprocessing.current_process()).get("_config", {})["queueing_watch"] = self
        if sys.platform != "win32":
            os.register_at_fork(before=self._new_branch, after_in_child=self._forked)
        return self

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Leave out what this thread does in the block."""
        before, self._judge = self._judge, get_ident()
        try:
            yield
        finally:
            self._judge = before

    @property
    def wrappers_elsewhere(self) -> list[str]:
        """The wrappers in other processes that may change observations or actions."""
        return sorted(each.stem for each in self._folder.glob("*.wrapper"))

    def _count_steps(self, cls: Any) -> None:
        compile_kernel = cls._compile  # an env, and any copy of it, calls this at its first step

        def compile_and_count(env: Any, *arguments: Any) -> None:
            compile_kernel(env, *arguments)
            (kernel, *model), copies = env._kernel, getattr(env, "num_envs", 1)

            def counted(*inputs: Any) -> Any:
                if self._judge != get_ident():
                    self._steps[0] += copies
                return kernel(*inputs)

            env._kernel = counted, *model
            if self._judge != get_ident():
                self._note_stepped(_outermost_caller(env))

        cls._compile = compile_and_count

    def _note_instances(self, cls: Any) -> None:
        build = cls.__init__

        @functools.wraps(build)
        def build_and_note(env: Any, /, *arguments: Any, **keywords: Any) -> None:
            build(env, *arguments, **keywords)
            if self._judge != get_ident():
                self.made[type(env)].append(env)

        cls.__init__ = build_and_note

    def _note_stepped(self, env: Any) -> None:
        """Copies, and adapters that are no wrappers, show only when they are stepped."""
        if not any(each is env for each in self.made[type(env)]):
            self.made[type(env)].append(env)
        if self._branch and not is_plain(env):
            with suppress(OSError):
                (self._folder / f"{names_of(env)}.wrapper").touch()

    def _generator(self, seeded: Callable[[int], Any], seed: int | None = None) -> Any:
        """Give each env and space that asks for fresh entropy a stream of the run's seed."""
        if seed is None:
            use = _JUDGING if self._judge == get_ident() else _TRAINING
            key = *self._branch, use, next(self._streams[use])
            sequence = np.random.SeedSequence(self._seed, spawn_key=key)
            seed = int(sequence.generate_state(1, np.uint64)[0])
        return seeded(seed)

    def _new_branch(self) -> tuple[int, ...]:
        self._branches += self._judge != get_ident()
        return *self._branch, _BRANCH, self._branches

    def _forked(self) -> None:
        with suppress(OSError):  # the run may be over
            self._begin((*self._branch, _BRANCH, self._branches))

    def __reduce__(self) -> tuple[Any, ...]:
        return _attach, (self._folder, self._seed, self._new_branch())

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def _attach(folder: Path, seed: int, branch: tuple[int, ...]) -> Watch | None:
    """An env that is unpickled after its run is watched no more."""
    if _installed:
        return _installed[0]
    return Watch(folder, seed, branch).install() if folder.is_dir() else None


def steps_taken(folder: Path) -> int:
    """Return the env steps of all the processes that were watched from a folder."""
    return sum(int.from_bytes(each.read_bytes(), sys.byteorder) for each in folder.glob("*.steps"))


def seed_global_generators(seed: int) -> None:
    """Seed Python, NumPy and PyTorch, without loading PyTorch for a trainer that never does."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    _once_imported("torch", lambda torch: torch.manual_seed(seed))


def _outermost_caller(env: Any) -> Any:
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code.co_name in ("step", "step_wait") and is_env(frame.f_locals.get("self")):
            env = frame.f_locals["self"]
    return env


def _once_imported(name: str, then: Callable[[Any], Any]) -> None:
    def find_spec(wanted: str, path: Any = None, target: Any = None) -> Any:
        spec: Any = importlib.machinery.PathFinder.find_spec(name, path) if wanted == name else None
        if spec and spec.loader:
            run = spec.loader.exec_module
            spec.loader.exec_module = lambda module: (run(module), then(module))
        return spec

    if name in sys.modules:
        then(sys.modules[name])
    else:
        sys.meta_path.insert(0, SimpleNamespace(find_spec=find_spec))
