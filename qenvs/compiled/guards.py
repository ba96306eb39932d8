"""Put a user's function in a form that the kernels can trust, or say what is wrong with it.

Each function is first compiled alone, which shows what it returns and what it writes to. Then it
gets only the wrappers that it needs, so most run as they are.
"""

import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.core.errors import NumbaError, UnsupportedBytecodeError

from qenvs.compiled.kernels import PERIOD_CHANGE
from qenvs.compiled.period import can_hide_period, in_period, with_period
from qenvs.compiled.snapshot import Snapshot, is_ours
from qenvs.compiled.specialise import allocates, specialise
from qenvs.description import Parameters, State, Tag
from qenvs.errors import InputError

if TYPE_CHECKING:
    from qenvs.compiled.dynamics import Dynamics

Function = Callable[..., Any]

_STATE = types.Array(types.int64, 1, "C")
_UNTYPED_WRITES = ("sort", "fill", "put", "flat")  # numba lets these write to a locked array
_UNCOMPILED = (NumbaError, UnsupportedBytecodeError)


class Role(NamedTuple):
    """What is asked of a function `(p, state, *more)`.

    Attributes:
        name: Its name in errors.
        result: What it must return, in words; None if that is not used.
        converter: `float` or `bool`, for that.
        moves: Whether it may change the state.
    """

    name: str
    result: str | None
    converter: type = float
    moves: bool = False


def guarded_functions(dynamics: "Dynamics", functions: dict[str, Any]) -> dict[str, Any]:
    """Return a model's five functions by name, with those that a user wrote checked."""
    events = [(Tag(*tag),) for tag in dynamics.layout.tags.tolist() if tag[0] != PERIOD_CHANGE]
    actions = [(action,) for action in range(dynamics.n_actions)]
    lump = "its lump cost, such as 0.0"
    asked: dict[str, tuple[Role, Any]] = {
        "cost": (Role("", "the cost per unit of time"), [()]),
        "rate": (Role("", "the event's rate"), events),
        "fire": (Role("", lump, moves=True), events),
        "allowed": (Role("", "True or False", bool), actions),
        "act": (Role("", lump, moves=True), actions),
    }
    return functions | {
        name: guarded(
            dynamics, functions[name], role._replace(name=f"{dynamics.name}.{name}()"), cases
        )
        for name, (role, cases) in asked.items()
        if not is_ours(functions[name])
    }


def guarded(
    dynamics: "Dynamics", function: Any, role: Role, cases: list[Any], source: Any = None
) -> Any:
    """Return a function `(p, state, *more)`, checked.

    `cases` holds examples of `more`, and `source` is the user's function if this one only calls it.
    """
    function = getattr(function, "py_func", function)  # if the user compiled it
    is_modulated = dynamics.layout.period >= 0
    source = source or function
    snapshot = Snapshot(source)
    form = _Form(
        digest=snapshot.digest,
        record=dynamics.record,
        kinds=(numba.typeof(dynamics.values), *map(numba.typeof, cases[0])),
        controls=len(dynamics.components) - dynamics.observed if is_modulated else -1,
        hides_period=is_modulated and can_hide_period(dynamics, function, cases, source),
        may_write=not snapshot.attributes.isdisjoint(_UNTYPED_WRITES),
    )
    return _guarded(function, role, form)


class _Form(NamedTuple):
    """All that a function's wrappers depend on."""

    digest: str  # kernels are kept by the wrapper, so new content needs a new one
    record: Any
    kinds: Any  # the types of the model's parameters, and of the further arguments
    controls: int  # -1 without modulation
    hides_period: bool
    may_write: bool


@functools.lru_cache(maxsize=512)
def _guarded(function: Any, role: Role, form: _Form) -> Any:
    record, (values, *more) = with_period(form.record), form.kinds
    result, writes = _inspect(function, role, _record_kind(record, [*values, types.int64]), more)
    if role.result:
        function = _converting(function, role, result)
    if (writes or form.may_write) and not role.moves:
        function = _leaving_state(function, role.name)
    return in_period(function, record, form.controls, form.hides_period)


def _record_kind(record: Any, kinds: Iterable[Any]) -> Any:
    return types.BaseTuple.from_types(list(kinds), record)


def _inspect(function: Any, role: Role, p: Any, more: list[Any]) -> tuple[Any, bool]:
    """Return the type of a function's result, and whether it may write to the state."""
    inner = specialise(function, (), is_inner=True)

    def result_for(*kinds: Any) -> Any:
        inner.compile(kinds)
        return inner.overloads[kinds].signature.return_type

    fixed_p, *fixed_more = map(_read_only, (p, *more))
    for state in (_STATE,) if role.moves else (_STATE.copy(readonly=True), _STATE):
        try:
            return result_for(fixed_p, state, *fixed_more), state.mutable
        except _UNCOMPILED as error:
            is_write = any(words in str(error) for words in ("setitem", "modify readonly"))
    try:
        result = result_for(p, _STATE, *more)
    except _UNCOMPILED as error:
        raise InputError(
            f"numba cannot compile {role.name}. It may use numbers, NumPy arrays and the fields of "
            f"p ({', '.join(p.fields)}), and must return {role.result or 'nothing'}.\n{error}"
        ) from None
    if is_write:
        raise InputError(
            f"{role.name} writes to its parameters, which would give it a memory outside the "
            "state. Keep what must last in a Component, and make working space with np.empty."
        )
    return result, True  # it calls a helper whose declared types admit no locked array


def _read_only(kind: Any) -> Any:
    """Return a record's type with its arrays locked, and any other type as it is."""
    if not isinstance(kind, types.BaseNamedTuple):
        return kind
    fields = [each.copy(readonly=True) if isinstance(each, types.Array) else each for each in kind]
    return _record_kind(kind.instance_class, fields)


def _converting(function: Function, role: Role, result: Any) -> Function:
    """Refuse a result of the wrong type. A truth value must be 0 or 1 to go into a mask."""
    missing = f"{role.name} returned nothing. Make every way through it return {role.result}."
    convert = role.converter

    def call(p: Parameters, state: State, *more: Any) -> Any:
        found = function(p, state, *more)
        if found is None:
            raise InputError(missing)
        return convert(found + 0)  # the sum is no longer optional

    if result == types.none:
        raise InputError(missing)
    if not isinstance(getattr(result, "type", result), types.Integer | types.Float | types.Boolean):
        in_place = " Change the state in place." * role.moves
        raise InputError(f"{role.name} returns {result}, and must return {role.result}.{in_place}")
    is_plain = isinstance(result, types.Boolean if convert is bool else types.Integer | types.Float)
    return function if is_plain else call


def _leaving_state(function: Function, name: str) -> Function:
    """A function may change the state for a while, as long as it puts it back."""
    message = f"{name} changes the state, which only act() and fire() may do. Use state.copy()."

    @allocates
    def call(p: Parameters, state: State, *more: Any) -> Any:
        copy = state.copy()
        found = function(p, copy, *more)
        if not np.array_equal(copy, state):
            raise InputError(message)
        return found

    return call
