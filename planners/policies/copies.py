"""Run a user's env on a copy of its contents, and leave its own as they were.

A plain copy of the env would not do. Functions in its wrappers, and the policy, may hold the
original, and must see it move as they do in a real run. So the objects stay, and for a while each
gets a copy of its attributes.
"""

import copy
import itertools
import random
import sys
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from qenvs.compiled.snapshot import is_installed, names_in
from qenvs.runs_model import RunsModel

_MOST_VALUES = 100_000


class Copies:
    """Copied attributes for some objects, which are theirs inside a `with` block.

    An attribute that cannot be copied, such as an open file, is shared.
    """

    def __init__(self, objects: Sequence[Any]) -> None:
        self._objects = objects
        kept = {id(each): each for each in objects}
        own = [
            each.__getstate__() if isinstance(each, RunsModel) else vars(each) for each in objects
        ]
        try:
            self._idle = copy.deepcopy(own, dict(kept))
        except Exception:
            self._idle = [
                {name: _copied(value, kept) for name, value in each.items()} for each in own
            ]

    def __enter__(self) -> None:
        self._swap()

    def __exit__(self, *_: object) -> None:
        self._swap()

    def _swap(self) -> None:
        for place, each in enumerate(self._objects):
            each.__dict__, self._idle[place] = self._idle[place], each.__dict__


def _copied(value: Any, kept: dict[int, Any]) -> Any:
    try:
        return copy.deepcopy(value, dict(kept))
    except Exception:
        return value


@contextmanager
def generators_kept() -> Iterator[None]:
    """Put the global generators of Python, NumPy and PyTorch back after the block."""
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            stack.enter_context(torch.random.fork_rng(devices=[]))
        yield


@contextmanager
def surroundings_kept(owners: Sequence[Any], skipped: Sequence[Any]) -> Iterator[None]:
    """Put back what the code of some objects changes outside them, in globals and closures.

    That covers users' own objects, containers, small arrays, running statistics and generators.
    """
    pending = [part for each in owners for part in (type(each), *vars(each).values())]
    seen = set(map(id, skipped))
    with ExitStack() as stack:
        for value in itertools.islice(pending, _MOST_VALUES):
            if id(value) not in seen:
                seen.add(id(value))
                pending += _keep(value, stack)
        yield


def _keep(value: Any, stack: ExitStack) -> Iterable[Any]:
    """Have `stack` restore a value, and return the values that it leads to."""
    if isinstance(value, np.ndarray):
        if value.flags.writeable and value.size <= _MOST_VALUES:
            stack.callback(np.copyto, value, value.copy())
    elif isinstance(value, np.random.Generator):
        stack.callback(setattr, value.bit_generator, "state", value.bit_generator.state)
    elif isinstance(value, np.random.RandomState):
        stack.callback(value.set_state, value.get_state())
    elif type(value) is random.Random:
        stack.callback(value.setstate, value.getstate())
    elif type(value) in (list, deque, set, dict, defaultdict) and len(value) <= _MOST_VALUES:
        stack.callback(value.update if hasattr(value, "update") else value.extend, value.copy())
        stack.callback(value.clear)
        return list(value.values() if isinstance(value, dict) else value)
    elif isinstance(value, MethodType):
        return value.__func__, value.__self__
    elif isinstance(value, tuple):
        return value
    elif _is_users(value):
        return _keep_users(value, stack)
    return ()


def _is_users(value: Any) -> bool:
    code = value if isinstance(value, FunctionType | type) else type(value)
    file = getattr(sys.modules.get(code.__module__), "__file__", None)
    return code.__name__ == "RunningMeanStd" or not is_installed(code.__module__ or "", file)


def _keep_users(value: Any, stack: ExitStack) -> Iterable[Any]:
    if isinstance(value, type):
        return *vars(value).values(), *value.__bases__
    if not isinstance(value, FunctionType):
        return type(value), getattr(value, "__dict__", None)
    scope, found = value.__globals__, list(value.__defaults__ or ())
    for name in scope.keys() & names_in(value.__code__, "LOAD_GLOBAL", "STORE_GLOBAL"):
        stack.callback(scope.__setitem__, name, scope[name])
        found.append(scope[name])
    for cell in value.__closure__ or ():
        with suppress(ValueError):  # a variable without a value yet
            stack.callback(setattr, cell, "cell_contents", cell.cell_contents)
            found.append(cell.cell_contents)
    return found
