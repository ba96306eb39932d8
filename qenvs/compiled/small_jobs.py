"""Let a process's first small jobs run as plain Python, if they would have to be compiled first.

Compiling takes seconds, and a few steps or a model of some hundred states take less than that
without it. Every kernel on such a path gives the same bits either way.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FunctionType
from typing import Any

import numpy as np

# Of each kind. Whoever asks for more is likely to ask for thousands, and is better off compiling.
_MOST_JOBS = {"step": 100, "mask": 200, "tables": 3, "solve": 3}
_JOBS: Counter[str] = Counter()
_IS_SMALL = ContextVar("is_small", default=False)


def is_early(kind: str) -> bool:
    """Count a job of this kind, and return whether it is among the first."""
    _JOBS[kind] += 1
    return _JOBS[kind] <= _MOST_JOBS[kind]


@contextmanager
def small_job(is_small: bool) -> Iterator[None]:
    """Say whether the kernels that are called inside may run as plain Python."""
    token = _IS_SMALL.set(is_small)
    try:
        yield
    finally:
        _IS_SMALL.reset(token)


def is_small_job() -> bool:
    """Return whether the present job is small."""
    return _IS_SMALL.get()


class Interpreted:
    """A kernel as plain Python, which returns what its compiled form does."""

    def __init__(self, kernel: Any) -> None:
        self._function = _as_python(kernel)

    def __call__(self, *arguments: Any) -> Any:
        with np.errstate(all="ignore"):  # compiled code is silent about overflow too
            result = self._function(*arguments)
        return tuple(map(_plain, result)) if type(result) is tuple else _plain(result)


def _as_python(kernel: Any) -> Callable[..., Any]:
    """Return a kernel's Python function, with the kernels that it calls replaced by theirs."""
    function = kernel.py_func
    used = {name: function.__globals__.get(name) for name in function.__code__.co_names}
    callees = {name: _as_python(each) for name, each in used.items() if hasattr(each, "py_func")}
    return FunctionType(function.__code__, function.__globals__ | callees)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
