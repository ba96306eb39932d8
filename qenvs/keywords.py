"""Types and checks for models' keywords."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    model_validator,
)

from qenvs.errors import InputError, shorten, unknown_name

MAX_QUEUES = 1000  # also skills, groups, stations and classes
MAX_COUNT = 2**24  # float32 observations hold every integer up to here
MAX_MAGNITUDE = 1e15
MAX_NAME = 80  # characters

Item = TypeVar("Item")
Cost = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=0, le=MAX_MAGNITUDE)]
Rate = Cost
PositiveRate = Annotated[float, Field(strict=True, allow_inf_nan=False, gt=0, le=MAX_MAGNITUDE)]
Probability = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=0, le=1)]
Count = Annotated[int, Field(strict=True, ge=0, le=MAX_COUNT)]
PositiveCount = Annotated[int, Field(strict=True, ge=1, le=MAX_COUNT)]
ListOf = Annotated[list[Item], Field(min_length=1, max_length=MAX_QUEUES)]
# One value for all, or one each. The tags keep pydantic from reporting both readings.
Each = Annotated[
    Annotated[Item, Tag("<one>")] | Annotated[ListOf[Item], Tag("<each>")],
    Discriminator(lambda value: "<each>" if isinstance(value, list) else "<one>"),
]


def _readable(name: str) -> str:
    if not name.strip() or not name.isprintable():
        raise InputError(f"{shorten(name)} is blank or cannot be printed. Give a plain name.")
    return name


Name = Annotated[str, Field(strict=True, max_length=MAX_NAME), AfterValidator(_readable)]


def plain(value: Any) -> Any:
    """Turn arrays, tuples and NumPy scalars into the plain JSON values that they stand for."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [item if type(item) is float else plain(item) for item in value]  # may be millions
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    return value


class FrozenError(InputError, TypeError):
    """A keyword was edited in place."""


class Frozen:
    """Makes a list or a dict refuse every edit."""

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise FrozenError(
            f"A model's keyword, here {shorten(self)}, cannot be edited. Make a new model with "
            "model.replace(keyword=value)."
        )

    __setitem__ = __delitem__ = __iadd__ = __imul__ = __ior__ = clear = pop = _refuse
    append = extend = insert = remove = reverse = sort = popitem = setdefault = update = _refuse


class _FrozenList(Frozen, list[Any]):
    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)  # a copy is the user's own


class _FrozenDict(Frozen, dict[Any, Any]):
    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def frozen(value: Any) -> Any:
    """Return a checked keyword with its lists and dicts locked, at every depth."""
    if type(value) is list:
        return _FrozenList([item if type(item) is float else frozen(item) for item in value])
    if type(value) is dict:
        return _FrozenDict({key: frozen(item) for key, item in value.items()})
    if isinstance(value, NestedTable):
        return value.model_copy(update={name: frozen(item) for name, item in value})
    return value


def common_length(what: str, **keywords: Any) -> int:
    """Return the length that the lists among `keywords` share, or 1 if all are scalars."""
    lists = {name: value for name, value in keywords.items() if isinstance(value, list)}
    if not lists:
        return 1
    first, *others = lists
    for name in others:
        if len(lists[name]) != len(lists[first]):
            raise InputError(
                f"{name} = {shorten(lists[name])} has {len(lists[name])} entries, but {first} = "
                f"{shorten(lists[first])} has {len(lists[first])}. Give one entry per {what}."
            )
    return len(lists[first])


def spread(value: Any, length: int) -> list[Any]:
    """Return a keyword as a list, repeating it if it is a scalar."""
    return value if isinstance(value, list) else [value] * length


def limits(capacity: int | list[int] | None, length: int) -> list[int]:
    """Return capacities for compiled code, where a queue without limit has one out of reach."""
    return spread(2**62 if capacity is None else capacity, length)


def routing_matrix(routing: Sequence[Sequence[float]] | None, size: int, closed: bool) -> Any:
    """Check a routing matrix and return it as an array. Jobs must leave an open network."""
    if routing is None:
        return np.zeros((size, size))
    for index, row in enumerate(routing):
        name = f"routing[{index}] = {shorten(row)}"
        if len(row) != size:
            raise InputError(f"{name} has {len(row)} entries. The matrix must be {size} by {size}.")
        total = sum(row)
        if closed and abs(total - 1) > 1e-9:
            raise InputError(f"{name} sums to {total:.10g}. In a closed network it must sum to 1.")
        if total > 1 + 1e-9:
            raise InputError(f"{name} sums to {total:.10g}. It must sum to at most 1.")
    matrix = np.array(routing)
    if not closed:
        trapped = np.flatnonzero(~reaches(matrix, exit_probabilities(matrix) > 0))
        if trapped.size:
            raise InputError(
                f"routing = {shorten(routing)} never lets a job leave once it is at {trapped[0]}. "
                "In an open network, make a row on its way sum to less than 1."
            )
    return matrix


def exit_probabilities(routing: Any) -> Any:
    """Return what each row lacks to sum to 1, ignoring rounding."""
    rest = 1 - routing.sum(axis=1)
    return np.where(rest > 1e-9, rest, 0.0)


def traffic(routing: Any, arrival_rates: Any) -> Any:
    """Return the rate at which jobs pass through each station of an open network without loss."""
    flows = np.linalg.solve(np.eye(len(routing)) - routing.T, arrival_rates)
    return np.where(flows > 1e-12 * flows.max(), flows, 0.0)


def reaches(routing: Any, targets: Any) -> Any:
    """Return which stations have a path to one of `targets`."""
    arcs = routing > 0
    found, fresh = targets.copy(), targets
    while fresh.any():
        fresh = arcs[:, fresh].any(axis=1) & ~found
        found |= fresh
    return found


def explain(error: ValidationError, known: Sequence[str]) -> InputError:
    """Word pydantic's first few complaints as field, value and fix."""
    messages = []
    for problem in error.errors(include_url=False)[:3]:
        path = [part for part in problem["loc"] if part not in ("<one>", "<each>")]
        field = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)[1:]
        cause = problem.get("ctx", {}).get("error")
        if isinstance(cause, InputError):
            # A nested check may have named the keyword already, though not the place in it.
            said = str(cause).removeprefix(f"{path[0]}: ") if path else str(cause)
            messages.append(f"{field}: {said}" if field else said)
        elif problem["type"] == "extra_forbidden" and len(path) == 1:
            messages.append(str(unknown_name("keyword", field, known)))
        elif problem["type"] == "missing":
            messages.append(f"{field} is missing. Give it a value.")
        else:
            messages.append(f"{field} = {shorten(problem['input'])}: {problem['msg']}.")
    return InputError(" ".join(messages))


def known_keys(value: Any, known: Sequence[str]) -> Any:
    """Refuse a misspelt key in a nested table, with a suggestion."""
    if isinstance(value, dict):
        for key in value:
            if key not in known:
                raise unknown_name("key", key, known)
    return value


class NestedTable(BaseModel):
    """A keyword's value that has keys of its own."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _spelling(cls, value: Any) -> Any:
        return known_keys(value, list(cls.model_fields))
