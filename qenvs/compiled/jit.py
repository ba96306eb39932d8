"""The one place that calls numba's compiler."""

from collections.abc import Callable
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
        return cast(Function, numba.njit(cache=cache, **options)(function))
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return cast(Function, numba.njit(**options)(function))
