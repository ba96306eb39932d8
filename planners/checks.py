"""Turn users' arguments into plain numbers and arrays, or say what is wrong with them."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import sparse

from qenvs.description import Floats, Integers
from qenvs.errors import InputError, shorten, unknown_name

ROUNDING = 1e-9


def require(name: str, array: Any, good: Any, wanted: str) -> None:
    """Raise, naming the first entry of `array` where `good` is false."""
    if not np.all(good):
        index = np.unravel_index(np.argmin(good), np.shape(good))
        where = f"[{', '.join(map(str, index))}]" if index else ""
        raise InputError(f"{name}{where} must be {wanted}, not {array[index]:.12g}.")


def numbers(
    name: str, value: Any, least: float | None = None, *, above: float | None = None
) -> Floats:
    """Return finite floats in a contiguous, writable array, which is what kernels compile for."""
    try:
        if value is None or np.ma.is_masked(value) or np.asarray(value).dtype.kind not in "biufO":
            raise TypeError
        array = np.require(np.asarray(value, dtype=float), requirements=["C", "W"])
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} = {shorten(value)}: give plain numbers, in rows of equal length."
        ) from None
    require(name, array, np.isfinite(array), "finite")
    if least is not None:
        require(name, array, array >= least, f"at least {least:g}")
    if above is not None:
        require(name, array, array > above, f"above {above:g}")
    return array


def counts(name: str, value: Any, least: int = 0, most: int = 2**53) -> Integers:
    """Return an array of whole numbers. Floats that hold them, as observations do, pass."""
    array = numbers(name, value, least)
    require(name, array, array == np.floor(array), "a whole number")
    require(name, array, array <= most, f"at most {most:,} (its range is {least:,} to {most:,})")
    return array.astype(np.int64)


def number(
    name: str,
    value: Any,
    least: float = -math.inf,
    most: float = math.inf,
    *,
    above: float | None = None,
) -> float:
    """Return one finite float within the range."""
    if not (_is_number(value) and least <= value <= most and abs(value) < math.inf):
        wanted = _range(least, most) + ("" if most < math.inf else ", not nan or inf")
        raise InputError(f"{name} = {shorten(value)}: give one number{wanted}.")
    return float(numbers(name, value, above=above))


def count(name: str, value: Any, least: int = 1, most: float = 10**15) -> int:
    """Return one whole number within the range as an int. It may be given as `1e6`."""
    if not (_is_number(value) and least <= value <= most and value % 1 == 0):
        raise InputError(f"{name} = {shorten(value)}: give a whole number{_range(least, most)}.")
    return int(value)


def _is_number(value: Any) -> bool:
    is_scalar = hasattr(value, "__float__") and np.ndim(value) == 0
    return is_scalar and np.asarray(value).dtype.kind in "iufO"


def _range(least: float, most: float) -> str:
    if most == math.inf:
        return f" of at least {least:,.16g}" if least > -math.inf else ""
    return f" from {least:,.16g} to {most:,.16g}"


def seed(value: Any) -> int:
    """Return a seed: any whole number from 0 up."""
    return count("seed", value, 0, math.inf)


def tolerance(value: float | None) -> None:
    """Check the relative width of bounds, where None leaves it to the solver."""
    if value is not None:
        number("tolerance", value, 1e-14, 0.5)


def one_each(name: str, value: Any, size: int, what: str, **limits: float) -> Floats:
    """Return `size` floats, with limits as in `numbers`. A single one stands for all of them."""
    array = numbers(name, value, **limits)
    if array.shape not in ((), (size,)):
        raise InputError(
            f"{name} needs one entry per {what} ({size}), but has shape {array.shape}. Give one "
            f"number, or a list of {size}."
        )
    return np.full(size, array)


def choice(name: str, value: Any, known: Collection[str]) -> None:
    """Raise unless `value` is one of the `known` words."""
    if not isinstance(value, str) or value not in known:
        raise unknown_name(name, value, known)


def square_matrix(name: str, value: Any, size: int | None = None) -> Any:
    """Return a dense or sparse square matrix as a canonical sparse copy."""
    if not sparse.issparse(value):
        value = numbers(name, value)
    shape = value.shape
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0] or size not in (None, shape[0]):
        wanted = "square" if size is None else f"{size} by {size}"
        raise InputError(f"{name} must be a {wanted} matrix; got shape {shape}.")
    matrix = sparse.csr_array(value, dtype=float, copy=True)
    numbers(f"The stored entries of {name}", matrix.data)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def row_sums(name: str, matrix: Any, total: float) -> None:
    """Raise unless every row sums to `total`, up to rounding."""
    sums = matrix.sum(axis=1)
    good = np.abs(sums - total) <= ROUNDING * abs(matrix).sum(axis=1)
    require(f"The sum of {name}", sums, good, f"{total:g}")


def no_negative_entry(name: str, matrix: Any) -> None:
    """Raise if a sparse matrix has a negative entry."""
    entries = matrix.tocoo()
    if (entries.data < 0).any():
        at = entries.data.argmin()
        raise InputError(
            f"{name}[{entries.row[at]}, {entries.col[at]}] must be at least 0; "
            f"got {entries.data[at]:g}."
        )


def pair(name: str, value: Any) -> tuple[Any, Any]:
    """Return the two ends of a range."""
    try:
        low, high = value
    except (TypeError, ValueError):
        raise InputError(f"{name} must be (least, greatest); got {shorten(value)}.") from None
    return low, high


def stable(load: float) -> None:
    """Refuse a queue that grows without bound."""
    if load >= 1:
        raise InputError(
            f"The queue is overloaded: its load is {load:g}, and it has a value function only "
            "below 1. Lower the arrival rate or speed up the service."
        )
