"""Find a user's model at fault, and word it: in a batch of states, or in the tick that is run."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from qenvs.compiled import kernels
from qenvs.compiled.kernels import NO_EVENT, ROUNDING, cost, event_rate
from qenvs.compiled.specialise import allocates
from qenvs.description import Clock, Event, Floats, Parameters, State
from qenvs.errors import InputError, shorten

if TYPE_CHECKING:
    from qenvs.compiled.dynamics import Branches, Dynamics

_NO_ACTION, _BAD_ACTION, _BAD_POST = -2, -3, -4  # beside the numbers of events


class Fault(Exception):
    """Compiled code raises it with a state, the cause and a lump cost, for `explain`."""


def _in_bounds(layout: Any, state: State) -> bool:
    valid = True
    for component in range(len(state)):
        valid &= (state[component] >= 0) & (state[component] <= layout.highs[component])
    return valid


@allocates
def _fail(state: State, cause: int, lump: float) -> None:
    raise Fault(state.copy(), cause, lump)


def _refuse_state(state: State) -> None:
    _fail(state, _NO_ACTION, 0.0)


def _check_post(p: Parameters, layout: Any, state: State, lump: float) -> None:
    if not (_in_bounds(layout, state) and np.isfinite(lump)):
        _fail(state, _BAD_ACTION, float(lump))
    valid = np.isfinite(cost(p, state))
    for clock in range(len(layout.edges) - 1):
        room = layout.edges[clock + 1] - layout.edges[clock]
        room += ROUNDING * room + 1e-15 * layout.rate
        for event in range(layout.first_event[clock], layout.first_event[clock + 1]):
            speed = event_rate(p, layout, state, event)
            valid &= speed >= 0.0
            room -= speed
        valid &= room >= 0.0
    if not valid:
        _fail(state, _BAD_POST, 0.0)


def _check_successor(layout: Any, state: State, event: int, lump: float) -> None:
    if event != NO_EVENT and not (_in_bounds(layout, state) and np.isfinite(lump)):
        _fail(state, np.int64(event), float(lump))


TICK_CHECKS = (
    (kernels.refuse_state, _refuse_state),
    (kernels.check_post, _check_post),
    (kernels.check_successor, _check_successor),
)


def explain(dynamics: "Dynamics", fault: Fault) -> InputError:
    """Return the error for what a tick ran into."""
    state, cause, lump = fault.args
    if cause == _NO_ACTION:
        return no_action(dynamics, state)
    if cause == _BAD_POST:
        check_branches(dynamics, state[None], dynamics.branches(state[None]))
        return mistake(dynamics, state, "cost() or rate() gave two answers. Use only p and state")
    if cause == _BAD_ACTION:
        return bad_effect(dynamics, None, "an action", state, lump, "act() or allowed()")
    event = f"event {dynamics.events[cause].name!r}"
    return bad_effect(dynamics, None, event, state, lump, "fire() or rate()")


def check_branches(dynamics: "Dynamics", states: State, branches: "Branches") -> None:
    """Check the costs, rates and events of post-decision states."""
    for row in np.flatnonzero(~np.isfinite(branches.costs))[:1]:
        what = f"the cost is {branches.costs[row]}. Make cost() keep it finite"
        raise mistake(dynamics, states[row], what)
    rates = branches.rates[:, :-1]
    for row, event in np.argwhere(~(rates >= 0))[:1]:
        what = f"event {dynamics.events[event].name!r} has rate {rates[row, event]:g}"
        raise mistake(dynamics, states[row], f"{what}. Make rate() return 0 or more")
    for clock, first in zip(dynamics.clocks, dynamics.layout.first_event, strict=False):
        own = rates[:, first : first + len(clock.events)]
        for row in np.flatnonzero(own.sum(axis=1) > clock.max_rate * (1 + ROUNDING))[:1]:
            raise mistake(dynamics, states[row], _too_fast(dynamics, clock, own[row]))
    wrong = outside(dynamics, branches.successors) | ~np.isfinite(branches.lumps)
    for row, event in np.argwhere(wrong)[:1]:
        cause = f"event {dynamics.events[event].name!r}"
        effect = branches.successors[row, event], branches.lumps[row, event]
        raise bad_effect(dynamics, states[row], cause, *effect, "fire() or rate()")


def _too_fast(dynamics: "Dynamics", clock: Clock, rates: Floats) -> str:
    """An event that lacks its `source` or `target` gets another's rate, so that is named first."""

    def tag(event: Event) -> str:
        return f"kind={event.kind}, source={event.source}, target={event.target}"

    active = [event for event, rate in zip(clock.events, rates, strict=True) if rate > 0]
    listed = shorten([f"{event.name} ({tag(event)})" for event in active], 200)
    what = f"rate() gives {listed} {rates.sum():g} in all, and their clock has {clock.max_rate:g}"
    for event in active:
        for twin in dynamics.events:
            if twin is not event and tag(twin) == tag(event):
                return (
                    f"{what}. It cannot tell {event.name!r} from {twin.name!r}, so give each Event "
                    "its own source or target"
                )
    return (
        f"{what}. Give each Event the source and target that rate() reads from it; if they are "
        "right, raise the clock's max_rate"
    )


def outside(dynamics: "Dynamics", states: State) -> np.ndarray:
    """Return which states are out of bounds."""
    return np.asarray(((states < 0) | (states > dynamics.highs)).any(axis=-1))


def no_action(dynamics: "Dynamics", state: State) -> InputError:
    """Return the error for a state whose actions are all masked."""
    return mistake(dynamics, state, "no action is allowed. Make allowed() admit one")


def bad_effect(
    dynamics: "Dynamics", before: State | None, cause: str, after: State, lump: float, where: str
) -> InputError:
    """Return the error for an action or an event. A running tick has lost the state `before`."""
    what = f"{cause} costs {lump}. Make {where} keep it finite"
    if math.isfinite(lump):
        index = int(np.argmax((after < 0) | (after > dynamics.highs)))
        component = dynamics.components[index]
        bounds = "0 or more" if component.high is None else f"0 to {component.high}"
        what = f"{cause} sets {component.name} = {after[index]}, out of bounds {bounds}"
        what += f". Mend {where}"
    if before is None:
        return mistake(dynamics, after, what, "on the way to")
    return mistake(dynamics, before, what)


def mistake(dynamics: "Dynamics", state: State, what: str, where: str = "in") -> InputError:
    """Return the error for something wrong in a state."""
    return InputError(f"{dynamics.name}, {where} state ({dynamics.state_in_words(state)}): {what}.")
