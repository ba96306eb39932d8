"""The one place that calls numba's compiler."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def jit(function: Function, *, cache: bool = True, **options: Any) -> Function:
    """Compile `function` at its first call, and keep the result on disk where that is possible.

    numba does not notice when a callee in another file changes, so keep kernels that call each
    other in one file. Division follows NumPy: it gives inf or NaN instead of raising.
    """
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        compiled = numba.njit(cache=cache, **options)(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        compiled = numba.njit(**options)(function)
    if (disk := getattr(compiled, "_cache", None)) is not None:
        disk.save_overload = partial(_save_if_there_is_room, disk.save_overload, disk.flush)
    return cast(Function, compiled)


def _save_if_there_is_room(save: Any, flush: Any, *result: Any) -> None:
    """A full disk should cost no more than compiling again next time."""
    try:
        save(*result)
    except OSError:
        with suppress(OSError):
            flush()  # the index may now name a file that holds older code
