"""One tick of the uniformized clock, written once for every model.

The env, the vector env, the simulator and the exact tables all run these functions. They are
plain Python here; `Dynamics.kernel` compiles them around a model's own functions.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qenvs.description import Floats, Parameters, State, Tag

TIGHT = True  # see tight.py
PERIOD_CHANGE = -1  # the kind of the events that modulation adds
NO_EVENT = -1
ROUNDING = 1e-8  # by this share, a clock's rates may exceed its slice


class Layout(NamedTuple):
    """A description as arrays."""

    rate: float  # of the uniformized clock
    edges: Floats  # where each clock's slice starts, and where the last one ends
    first_event: State  # per clock, and one past the end
    tags: State  # kind, source and target per event
    first_action: State  # per choice, and one past the end
    observed: int  # the components from here on are controls
    period: int  # the component that modulation adds, or -1
    modulation: Floats  # period by event: a factor on the rate, or the rate of a period change


def unpack(*values: Any) -> Parameters:
    """Placeholder for the record type of the model's parameters."""
    raise NotImplementedError


def cost(p: Parameters, state: State) -> float:
    """Placeholder for `Model.cost`."""
    raise NotImplementedError


def rate(p: Parameters, state: State, event: Tag) -> float:
    """Placeholder for `Model.rate`."""
    raise NotImplementedError


def fire(p: Parameters, state: State, event: Tag) -> float:
    """Placeholder for `Model.fire`."""
    raise NotImplementedError


def allowed(p: Parameters, state: State, action: int) -> bool:
    """Placeholder for `Model.allowed`."""
    raise NotImplementedError


def act(p: Parameters, state: State, action: int) -> float:
    """Placeholder for `Model.act`."""
    raise NotImplementedError


def refuse_state(state: State) -> None:
    """Placeholder for the error that a state allows no action."""
    raise ValueError("A state allows no action. qenvs.check_model(model) names it.")


def check_post(p: Parameters, layout: Layout, state: State, lump: float) -> None:
    """Placeholder for the check of what an action did. Built-in models go without."""


def check_successor(layout: Layout, state: State, event: int, lump: float) -> None:
    """Likewise for what an event did."""


def tag_of(layout: Layout, event: int) -> Tag:
    return Tag(layout.tags[event, 0], layout.tags[event, 1], layout.tags[event, 2])


def event_rate(p: Parameters, layout: Layout, state: State, event: int) -> float:
    tag = tag_of(layout, event)
    own = 1.0 if tag.kind == PERIOD_CHANGE else rate(p, state, tag)
    return own if layout.period < 0 else own * layout.modulation[state[layout.period], event]


def idle(layout: Layout, rest: float) -> float:
    """Return the rate of ticks without an event, which rounding alone must not make positive."""
    return rest if rest > 1e-14 * layout.rate else 0.0


def happen(p: Parameters, layout: Layout, state: State, event: int) -> float:
    tag = tag_of(layout, event)
    if tag.kind == PERIOD_CHANGE:
        state[layout.period] = tag.target
        return 0.0
    return fire(p, state, tag)


def end_tick(p: Parameters, layout: Layout, state: State, event: int) -> float:
    """Let `event` happen, clear the controls, and return the lump cost."""
    lump = 0.0 if event == NO_EVENT else happen(p, layout, state, event)
    clear_controls(layout, state)
    return lump


def clear_controls(layout: Layout, state: State) -> None:
    for component in range(layout.observed, len(state)):
        state[component] = 0


def pick_clock(layout: Layout, uniform: float) -> int:
    point, clock = uniform * layout.rate, 0
    for edge in range(1, len(layout.edges) - 1):
        clock += point >= layout.edges[edge]
    return clock


def pick_event(p: Parameters, layout: Layout, state: State, uniform: float, clock: int) -> int:
    point = uniform * layout.rate - layout.edges[clock]
    for event in range(layout.first_event[clock], layout.first_event[clock + 1]):
        point -= event_rate(p, layout, state, event)
        if point < 0.0:
            return event
    return NO_EVENT


def resolve(p: Parameters, layout: Layout, state: State, choice: int, option: int) -> int:
    """Return the action that `option` stands for: itself, or the first allowed one if masked."""
    first = layout.first_action[choice]
    if allowed(p, state, first + option):
        return first + option
    for action in range(first, layout.first_action[choice + 1]):
        if allowed(p, state, action):
            return action
    refuse_state(state)
    return first


def decide(p: Parameters, layout: Layout, state: State, options: State) -> float:
    """Apply one option per choice, and return the lump cost. `options` is overwritten."""
    if len(options) == 1:
        return act(p, state, resolve(p, layout, state, 0, options[0]))
    for choice in range(len(options)):
        options[choice] = resolve(p, layout, state, choice, options[choice])
    lump = 0.0
    for choice in range(len(options)):
        lump += act(p, state, options[choice])
    return lump


def tick(p: Parameters, layout: Layout, state: State, options: State, uniform: float) -> float:
    """Advance `state` by one tick, and return the tick's cost, which is minus its reward."""
    lump = decide(p, layout, state, options)
    return run_clock(p, layout, state, lump, uniform, pick_clock(layout, uniform))[0]


def run_clock(
    p: Parameters, layout: Layout, state: State, lump: float, uniform: float, clock: int
) -> tuple[float, int]:
    """Finish a tick whose action cost `lump`. Return the tick's cost and its event."""
    check_post(p, layout, state, lump)
    running = cost(p, state)
    event = pick_event(p, layout, state, uniform, clock)
    more = end_tick(p, layout, state, event)
    check_successor(layout, state, event, more)
    return running + layout.rate * (lump + more), event


def write_mask(p: Parameters, state: State, mask: NDArray[np.int8]) -> None:
    for action in range(len(mask)):
        mask[action] = allowed(p, state, action)


def copy_into(source: NDArray[Any], target: NDArray[Any]) -> None:
    for component in range(len(target)):
        target[component] = source[component]


def in_range(layout: Layout, options: State) -> bool:
    valid = True
    for choice in range(len(options)):
        count = layout.first_action[choice + 1] - layout.first_action[choice]
        valid &= (options[choice] >= 0) & (options[choice] < count)
    return valid


def step_one(
    values: tuple[Any, ...],
    layout: Layout,
    state: State,
    options: State,
    uniform: float,
    observation: NDArray[np.float32],
    mask: NDArray[np.int8],
) -> float | None:
    """Return the reward, or None if an option is out of range. `options` is overwritten."""
    p = unpack(*values)
    if not in_range(layout, options):
        return None
    reward = -tick(p, layout, state, options, uniform)
    copy_into(state, observation)
    write_mask(p, state, mask)
    return reward


def mask_many(values: tuple[Any, ...], states: State, masks: NDArray[np.int8]) -> None:
    p = unpack(*values)
    for row in range(len(states)):
        write_mask(p, states[row], masks[row])


def decide_many(
    values: tuple[Any, ...],
    layout: Layout,
    states: State,
    options: State,
    lumps: Floats,
) -> None:
    p = unpack(*values)
    for row in range(len(states)):
        lumps[row] = decide(p, layout, states[row], options[row])


def branch_many(
    values: tuple[Any, ...],
    layout: Layout,
    states: State,
    costs: Floats,
    rates: Floats,
    lumps: Floats,
    successors: State,
) -> None:
    """Fill in each state's cost rate, and each event's rate, lump cost and successor."""
    p = unpack(*values)
    events = len(layout.tags)
    for row in range(len(states)):
        state = states[row]
        costs[row] = cost(p, state)
        rest = layout.rate
        for event in range(events + 1):
            speed = event_rate(p, layout, state, event) if event < events else idle(layout, rest)
            rest -= speed
            rates[row, event] = speed
            copy_into(state, successors[row, event])
            happens = event if event < events and speed > 0.0 else NO_EVENT
            lumps[row, event] = end_tick(p, layout, successors[row, event], happens)
