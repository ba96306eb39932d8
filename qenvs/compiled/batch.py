"""One tick of many states at once, with the same result as `kernels.tick` on each.

Which event comes next cannot be predicted, and wrong guesses cost the processor more than the
work does. So the rows are sorted by clock, and each event is tried on all its rows in one loop.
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
    clear_controls,
    copy_into,
    cost,
    event_rate,
    happen,
    refuse_state,
    unpack,
)
from qenvs.description import Floats, Parameters, State

Rows = NDArray[np.uint32]  # unsigned, which spares numba the test for negative indices


class Batch(NamedTuple):
    """The states of a vector env, and the working space to step them."""

    states: State
    masks: NDArray[np.int8]  # of these states
    lumps: Floats
    clocks: Rows
    starts: Rows  # of each clock's rows in `order`
    order: Rows
    fired: Rows


def new_batch(layout: Layout, states: State) -> Batch:
    """Return a batch around `states`. Its masks remain to be filled in."""
    masks = np.empty((len(states), layout.first_action[-1]), dtype=np.int8)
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
) -> int:
    """Return -1, or without stepping the first row whose option is no action."""
    p, states = unpack(*values), batch.states
    for choice in range(options.shape[1]):
        count = layout.first_action[choice + 1] - layout.first_action[choice]
        for row in range(len(states)):
            if not 0 <= options[row, choice] < count:
                return row
    for row in range(len(states)):
        batch.lumps[row] = 0.0
    for choice in range(options.shape[1]):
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
    for action in range(batch.masks.shape[1]):
        for row in range(len(states)):
            batch.masks[row, action] = allowed(p, states[row], action)
    return -1


def _observe(layout: Layout, states: State, observations: NDArray[np.float32]) -> None:
    if layout.observed == states.shape[1]:
        copy_into(states.reshape(-1), observations.reshape(-1))
        return
    for row in range(len(states)):
        copy_into(states[row], observations[row])
        clear_controls(layout, states[row])


def _decide(p: Parameters, layout: Layout, batch: Batch, options: State, choice: int) -> None:
    first, end = layout.first_action[choice], layout.first_action[choice + 1]
    masks, actions, masked, count = batch.masks, batch.clocks, batch.order, 0
    for row in range(len(actions)):
        actions[row] = first + options[row, choice]
        masked[count] = row
        count += masks[row, actions[row]] == 0
    for action in range(first, end):
        left = 0
        for place in range(count):
            row = masked[place]
            actions[row], masked[left] = action, row
            left += masks[row, action] == 0
        count = left
    if count:
        refuse_state(batch.states[masked[0]])
    for row in range(len(actions)):
        batch.lumps[row] += act(p, batch.states[row], np.int64(actions[row]))  # type: ignore[arg-type]


def _sort_by_clock(layout: Layout, batch: Batch, uniforms: Floats) -> None:
    """Also turn each uniform into its point within the clock's slice."""
    starts = batch.starts
    for clock in range(len(starts)):
        starts[clock] = 0
    for row in range(len(uniforms)):
        batch.clocks[row] = 0
        uniforms[row] *= layout.rate
    for edge in layout.edges[1:-1]:
        for row in range(len(uniforms)):
            batch.clocks[row] += uniforms[row] >= edge
    for row in range(len(uniforms)):
        uniforms[row] -= layout.edges[batch.clocks[row]]
        starts[batch.clocks[row]] += 1
    for clock in range(1, len(starts)):
        starts[clock] += starts[clock - 1]
    for row in range(len(uniforms)):
        starts[batch.clocks[row]] -= 1
        batch.order[starts[batch.clocks[row]]] = row


def _run_clock(p: Parameters, layout: Layout, batch: Batch, points: Floats, clock: int) -> None:
    rows = batch.order[batch.starts[clock] : batch.starts[clock + 1]]
    waiting = len(rows)
    for event in range(layout.first_event[clock], layout.first_event[clock + 1]):
        left, fired = 0, 0
        for place in range(waiting):
            row = rows[place]
            point = points[row] - event_rate(p, layout, batch.states[row], event)
            points[row], rows[left], batch.fired[fired] = point, row, row
            fired += point < 0.0
            left = place + 1 - fired
        waiting = left
        for place in range(fired):
            row = batch.fired[place]
            lump = happen(p, layout, batch.states[row], event)
            check_successor(layout, batch.states[row], event, lump)
            batch.lumps[row] += lump
