"""One tick of many states at once, with the same result as `kernels.tick` on each.

Which event comes next cannot be predicted, and wrong guesses cost the processor more than the
work does. So the rows are sorted by clock, and each event is tried on all its rows in one loop.
Many processors also read nothing until they know where all earlier writes go. So a loop that works
out such a place is kept apart from the loop that writes there.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qenvs.compiled.kernels import (
    Layout,
    act,
    allowed,
    check_post,
    check_successor,
    copy_into,
    cost,
    event_rate,
    happen,
    refuse_state,
    unpack,
)
from qenvs.description import Floats, Parameters, State

TIGHT = True  # see tight.py
Rows = NDArray[np.uint32]


class Batch(NamedTuple):
    """The states of a vector env, and the working space to step them."""

    states: State
    masks: NDArray[np.int8]  # of these states, stored action by action
    lumps: Floats
    clocks: Rows
    starts: Rows  # of each clock's rows in `order`, and once they are sorted, their ends
    order: Rows
    fired: Rows


def new_batch(layout: Layout, states: State) -> Batch:
    """Return a batch around `states`. Its masks remain to be filled in."""
    masks = np.empty((len(states), layout.first_action[-1]), dtype=np.int8, order="F")
    clocks, order, fired = (np.empty(len(states), dtype=np.uint32) for _ in range(3))
    starts = np.empty(len(layout.edges), dtype=np.uint32)
    return Batch(states, masks, np.empty(len(states)), clocks, starts, order, fired)


def step_batch(
    values: tuple[Any, ...],
    layout: Layout,
    batch: Batch,
    options: State,
    uniforms: Floats,
    rewards: Floats,
    observations: NDArray[np.float32],
    masks: NDArray[np.int8],
) -> int:
    """Return -1, or without stepping the first row whose option is no action.

    `options` is flat, with one row after the other.
    """
    p, states, choices = unpack(*values), batch.states, len(layout.first_action) - 1
    refused = first_refused(layout, options)
    if refused >= 0:
        return refused
    for row in range(len(states)):
        batch.lumps[row] = 0.0
    for choice in range(choices):
        _decide(p, layout, batch, options, choice)
    for row in range(len(states)):
        check_post(p, layout, states[row], batch.lumps[row])
        rewards[row] = cost(p, states[row])
    _sort_by_clock(layout, batch, uniforms)
    for clock in range(len(layout.edges) - 1):
        _run_clock(p, layout, batch, uniforms, clock)
    for row in range(len(states)):
        rewards[row] = -(rewards[row] + layout.rate * batch.lumps[row])
    _observe(layout, states, observations)
    for action in range(masks.shape[1]):
        for row in range(len(states)):
            batch.masks[row, action] = allowed(p, states[row], action)
        for row in range(len(states)):
            masks[row, action] = batch.masks[row, action]
    return -1


def first_refused(layout: Layout, options: State) -> int:
    choices, least, greatest = len(layout.first_action) - 1, 0, 0
    for place in range(len(options)):
        least, greatest = min(least, options[place]), max(greatest, options[place])
    refused = -1
    for choice in range(choices):
        count = layout.first_action[choice + 1] - layout.first_action[choice]
        if least < 0 or greatest >= count:
            for row in range(len(options) // choices if refused < 0 else refused):
                if not 0 <= options[row * choices + choice] < count:
                    refused = row
                    break
    return refused


def _observe(layout: Layout, states: State, observations: NDArray[np.float32]) -> None:
    """The long loop is the inner one."""
    if layout.observed == states.shape[1]:
        copy_into(states.reshape(-1), observations.reshape(-1))
        return
    for component in range(layout.observed):
        for row in range(len(states)):
            observations[row, component] = states[row, component]
    for component in range(layout.observed, states.shape[1]):
        for row in range(len(states)):
            states[row, component] = 0


def _decide(p: Parameters, layout: Layout, batch: Batch, options: State, choice: int) -> None:
    first, end = layout.first_action[choice], layout.first_action[choice + 1]
    actions, choices, last = batch.clocks, len(layout.first_action) - 1, 0
    for row in range(len(actions)):
        actions[row] = end
    for action in range(first, end):  # find the first allowed one; a masked one counts as huge
        for row in range(len(actions)):
            place = np.int64(action) | (np.int64(batch.masks[row, action]) - 1)
            actions[row] = min(actions[row], np.uint32(place))
    for row in range(len(actions)):
        wanted, fallback = first + options[row * choices + choice], np.int64(actions[row])
        actions[row] = fallback + (wanted - fallback) * batch.masks[row, wanted]
        last = max(last, int(fallback))
    for row in range(len(actions) if last == end else 0):
        if actions[row] == end:
            refuse_state(batch.states[row])
    for row in range(len(actions)):
        batch.lumps[row] += act(p, batch.states[row], np.int64(actions[row]))  # type: ignore[arg-type]


def _sort_by_clock(layout: Layout, batch: Batch, uniforms: Floats) -> None:
    """Also turn each uniform into its point within the clock's slice."""
    starts = batch.starts
    for row in range(len(uniforms)):
        batch.clocks[row] = 0
        uniforms[row] *= layout.rate
    starts[0], starts[len(starts) - 1] = 0, len(uniforms)
    for clock in range(1, len(starts) - 1):
        edge, later = layout.edges[clock], 0
        for row in range(len(uniforms)):
            batch.clocks[row] += uniforms[row] >= edge
            later += uniforms[row] >= edge
        starts[clock] = len(uniforms) - later
    for row in range(len(uniforms)):
        uniforms[row] -= layout.edges[batch.clocks[row]]
    for row in range(len(uniforms)):
        batch.fired[row] = starts[batch.clocks[row]]
        starts[batch.clocks[row]] += 1
    for row in range(len(uniforms)):
        batch.order[batch.fired[row]] = row


def _run_clock(p: Parameters, layout: Layout, batch: Batch, points: Floats, clock: int) -> None:
    rows = batch.order[batch.starts[clock - 1] if clock else 0 : batch.starts[clock]]
    waiting, fires = len(rows), batch.clocks
    for event in range(layout.first_event[clock], layout.first_event[clock + 1]):
        count = 0
        for place in range(waiting):
            row = rows[place]
            point = points[row] - event_rate(p, layout, batch.states[row], event)
            points[row], fires[place] = point, point < 0.0
            count += point < 0.0
        if 0 < count < waiting:
            fired = 0
            for place in range(waiting):
                row, is_fired = rows[place], fires[place]
                rows[place - fired] = batch.fired[fired] = row
                fired += is_fired
        chosen = rows if count == waiting else batch.fired
        for place in range(count):
            row = chosen[place]
            lump = happen(p, layout, batch.states[row], event)
            check_successor(layout, batch.states[row], event, lump)
            batch.lumps[row] += lump
        waiting -= count
