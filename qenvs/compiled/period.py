"""Keep the period of modulation out of the state that a user's function sees."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from qenvs.compiled.snapshot import instructions
from qenvs.compiled.specialise import record_type
from qenvs.description import Parameters, State

if TYPE_CHECKING:
    from qenvs.compiled.dynamics import Dynamics


def with_period(record: Any) -> Any:
    """Return a record type with one more field, for the period."""
    name = "modulation_period" if "period" in record._fields else "period"
    return record_type((*record._fields, name))


def in_period(function: Callable[..., Any], record: Any, controls: int, hides: bool) -> Any:
    """Move the period of modulation from the state to `p.period`. Without one, `controls` is -1.

    The period lies before the controls, so those close up for the length of the call.
    """

    def unhidden(p: Parameters, state: State, *more: Any) -> Any:
        period = state[-1 - controls] if controls >= 0 else 0
        return function(record(*(p[:] + (period,))), state, *more)  # noqa: RUF005

    def hidden(p: Parameters, state: State, *more: Any) -> Any:
        last = len(state) - 1
        period = state[last - controls]
        for place in range(last - controls, last):
            state[place] = state[place + 1]
        found = function(record(*(p[:] + (period,))), state[:last], *more)  # noqa: RUF005
        for place in range(last, last - controls, -1):
            state[place] = state[place - 1]
        state[last - controls] = period
        return found

    return hidden if hides else unhidden


def can_hide_period(dynamics: "Dynamics", function: Any, cases: list[Any], source: Any) -> bool:
    """Return whether a function does without the period in the state.

    One that cannot was written for the whole observation, and goes on getting that. `source` is
    the user's function, and `function` its form `(p, state, *more)` with examples of `more`.
    """
    period, size = dynamics.layout.period, len(dynamics.components)
    indices = _fixed_indices(source, 1 if source is function else 2)
    if size - 1 in indices or _fails_without_period(dynamics, function, cases):
        return False
    for index in indices & {period, period - size}:
        meant = dynamics.components[period + (1 if index >= 0 else -1)].name
        from_other_end = index - size + 1 if index >= 0 else index + size - 1
        warnings.warn(
            f"{source.__qualname__}() reads state[{index}], which is {meant}: the period of "
            f"modulation is not in the state. Read p.period for that. If you mean {meant}, write "
            f"state[{from_other_end}], which ends this warning.",
            stacklevel=2,
        )
    return True


def _fixed_indices(function: Any, argument: int) -> set[int]:
    """Return the constant indices at which a function reads one of its arguments."""
    if not hasattr(function, "__code__"):
        return set()
    names = function.__code__.co_varnames[argument : argument + 1]
    steps, found = instructions(function.__code__), []
    for array, index, reading in zip(steps, steps[1:], steps[2:], strict=False):
        is_read = reading.opname == "BINARY_SUBSCR" or reading.argrepr == "[]"
        if is_read and array.argrepr.rpartition(", ")[2] in names:
            is_global = index.opname == "LOAD_GLOBAL"
            found.append(function.__globals__.get(index.argval) if is_global else index.argval)
    return {each for each in found if isinstance(each, int)}


def _fails_without_period(dynamics: "Dynamics", function: Any, cases: list[Any]) -> bool:
    p = with_period(dynamics.record)(*(np.copy(each)[()] for each in dynamics.values), 0)

    def works(state: State, more: Any) -> bool:
        with suppress(Exception), np.errstate(all="ignore"):
            function(p, state.copy(), *more)
            return True
        return False

    return any(
        not works(np.delete(state, dynamics.layout.period), more) and works(state, more)
        for state in (dynamics.start, np.minimum(dynamics.highs, 1))
        for more in cases
    )
