"""The one place that calls numba's compiler."""

from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar, cast

import numba

from qenvs.compiled.notice import announce
from qenvs.compiled.small_jobs import Interpreted, is_small_job
from qenvs.compiled.tight import TightCompiler

Function = TypeVar("Function", bound=Callable[..., Any])
_ONLY_IF_CACHED: ContextVar[Any] = ContextVar("only_if_cached", default=None)  # a kernel's cache


def jit(function: Function, *, cache: bool = True, **options: Any) -> Function:
    """Compile `function` at its first call, and keep the result on disk where that is possible.

    numba does not notice when a callee in another file changes, so keep kernels that call each
    other in one file. Division follows NumPy: it gives inf or NaN instead of raising.
    """
    options = {"nogil": True, "error_model": "numpy", **options}
    if function.__globals__.get("TIGHT") is True and not options.get("boundscheck"):
        options["pipeline_class"] = TightCompiler
    try:
        compiled = numba.njit(cache=cache, **options)(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        compiled = numba.njit(**options)(function)
    if (disk := getattr(compiled, "_cache", None)) is None:  # NUMBA_DISABLE_JIT is set
        return cast(Function, compiled)
    announce(compiled)
    if cache:
        disk.save_overload = partial(_save_if_there_is_room, disk.save_overload, disk.flush)
        disk.load_overload = partial(_load, disk, disk.load_overload, options.get("_nrt", True))
        compiled._compile_for_args = _Choice(compiled)
    return cast(Function, compiled)


def entry_point(kernel: Any, arguments: tuple[Any, ...]) -> Any:
    """Return a kernel's machine code for such arguments, or in a small job perhaps its Python."""
    if isinstance(choice := kernel._compile_for_args, _Choice):
        return choice(*arguments)
    return kernel.compile(tuple(map(numba.typeof, arguments)))


def _save_if_there_is_room(save: Any, flush: Any, *result: Any) -> None:
    """A full disk should cost no more than compiling again next time."""
    try:
        save(*result)
    except OSError:
        with suppress(OSError):
            flush()  # the index may now name a file that holds older code


def _load(disk: Any, load: Any, allocates: bool, *request: Any) -> Any:
    """numba first imports all that it can compile, which takes as long as importing numba itself.

    A kernel that does not allocate needs none of that.
    """
    if not allocates and hasattr(disk, "_load_overload"):
        load = disk._load_overload
    found = None
    with suppress(OSError):
        found = load(*request)
    if found is None and _ONLY_IF_CACHED.get() is disk:
        raise _NotOnDisk
    return found


class _NotOnDisk(Exception):
    """A small job has asked for a kernel that would have to be compiled."""


class _Choice:
    """Answers numba when it finds no machine code for a call."""

    def __init__(self, kernel: Any) -> None:
        self._kernel, self._compile_for = kernel, kernel._compile_for_args
        self._interpreted: Interpreted | None = None

    def __call__(self, *arguments: Any) -> Any:
        if not is_small_job() or self._kernel.overloads:
            return self._compile_for(*arguments)
        if self._interpreted is None:
            token = _ONLY_IF_CACHED.set(self._kernel._cache)
            try:
                return self._compile_for(*arguments)
            except _NotOnDisk:
                self._interpreted = Interpreted(self._kernel)
            finally:
                _ONLY_IF_CACHED.reset(token)
        return self._interpreted
