"""The compiled loop of a simulation. Its time per tick hardly grows with the size of the model.

A tick changes few components, so the totals follow the changes, and a table finds the clock.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from qenvs.compiled.dynamics import Dynamics
from qenvs.compiled.kernels import NO_EVENT, Layout, copy_into, cost, decide, run_clock, unpack
from qenvs.compiled.specialise import Bindings
from qenvs.description import Floats, Parameters, State
from qenvs.reachable import padded

TIGHT = True  # see qenvs/compiled/tight.py
_BINS_PER_CLOCK = 32


class Totals(NamedTuple):
    """Sums over ticks, with one row per path."""

    costs: Floats
    full: State  # ticks with a queue at its limit
    levels: State  # per component
    occupied: State  # per component
    events: State  # per event, and last the ticks without one


class Samples(NamedTuple):
    """Some ticks of each path, to be filled in as it runs."""

    places: State  # per tick, its number among the samples, or -1
    states: State  # by path and sample
    actions: State


class Work(NamedTuple):
    """What the loop looks up, and its working space. Each thread needs its own."""

    limits: State  # per component, the value at which it counts as full
    holding_costs: Floats  # per component; all 0 if the model's `cost` must be called
    clocks: NDArray[np.uint32]  # the first clock that each of some equal bins of uniforms can mean
    row: Floats  # per action
    keys: State  # per action, for a policy that remembers something between ticks
    options: State
    before: State  # the latest post-decision state
    levels: State


def work_for(dynamics: Dynamics, limits: State) -> tuple[Work, Bindings]:
    """Return the working space for a model, and the bindings that go with it."""
    layout, size, linear = dynamics.layout, len(limits), dynamics.holding_costs
    bins = 1 << (_BINS_PER_CLOCK * len(dynamics.clocks)).bit_length()
    clocks = np.searchsorted(layout.edges[1:-1], np.arange(bins) / bins * layout.rate, "right")
    costs = np.zeros(size) if linear is None else np.pad(linear, (0, size - len(linear)))
    counts = dynamics.n_actions, len(dynamics.actions), size, size
    room = padded(dynamics.n_actions, float), *map(padded, counts)
    work = Work(limits, costs, clocks.astype(np.uint32), *room)
    return work, () if linear is None else ((cost, _counted_at_the_end),)


def _counted_at_the_end(p: Parameters, state: State) -> float:
    return 0.0


def choose(p: Parameters, layout: Layout, data: Any, path: int, state: State, row: Floats) -> bool:
    """Placeholder: write the probabilities of the actions into `row`, if they are known."""
    raise NotImplementedError


def draw_options(layout: Layout, probabilities: Floats, uniforms: Floats, options: State) -> None:
    """In compiled code: invert each choice's distribution at its uniform, if there are any."""
    for choice in range(len(options)):
        uniform, option, reached = uniforms[choice] if len(uniforms) else 0.5, 0, 0.0
        for action in range(layout.first_action[choice], layout.first_action[choice + 1] - 1):
            reached += probabilities[action]
            option += reached <= uniform
        options[choice] = option


def pick(
    p: Parameters, layout: Layout, data: Any, path: int, state: State, draws: Floats, work: Work
) -> bool:
    """Write the policy's options into `work`, if they are known. A policy may replace this."""
    is_known = choose(p, layout, data, path, state, work.row)
    draw_options(layout, work.row, draws, work.options)
    return is_known


def notice(p: Parameters, data: Any, state: State, component: int, work: Work) -> None:
    """Placeholder: a component has changed. Every one is noticed before the first tick too."""


def run_paths(
    values: tuple[Any, ...],
    layout: Layout,
    data: Any,
    states: State,
    uniforms: Floats,
    draws: Floats,
    work: Work,
    done: State,
    totals: Totals,
    samples: Samples,
) -> None:
    """Advance each path by one tick per uniform, from tick `done` until its action is unknown.

    `draws` is empty unless the policy needs them. A sum over ticks is kept as the sum of each
    change times the ticks that follow it.
    """
    p, none = unpack(*values), totals.events.shape[1] - 1
    for path in range(len(states)):
        state, occupied, tick = states[path], totals.occupied[path], done[path]
        total, full, full_queues = 0.0, 0, 0
        for component in range(len(state)):
            work.before[component] = work.levels[component] = 0
            full_queues += work.limits[component] == 0
            notice(p, data, state, component, work)
        while tick < uniforms.shape[1]:
            uniform = uniforms[path, tick]
            clock = _clock_of(layout, work.clocks, uniform)  # early, as it waits for nothing
            if not pick(p, layout, data, path, state, draws[path, tick], work):
                break
            if samples.places[tick] >= 0:
                copy_into(state, samples.states[path, samples.places[tick]])
                copy_into(work.options, samples.actions[path, samples.places[tick]])
            lump = decide(p, layout, state, work.options)
            full_queues += _follow_changes(p, data, state, tick, occupied, work)
            tick_cost, event = run_clock(p, layout, state, lump, uniform, clock)
            totals.events[path, none if event == NO_EVENT else event] += 1
            total, full, tick = total + tick_cost, full + (full_queues > 0), tick + 1
        for component in range(len(state)):
            level = work.levels[component] + work.before[component] * tick
            totals.levels[path, component] += level
            occupied[component] += (work.before[component] > 0) * tick
            total += work.holding_costs[component] * level
        done[path] = tick
        totals.costs[path] += total
        totals.full[path] += full


def _follow_changes(
    p: Parameters, data: Any, state: State, tick: int, occupied: State, work: Work
) -> int:
    """Count what has changed since the last tick. Return how many more queues are full."""
    more, first = 0, 0
    while first < len(state):
        changed = 0  # a bit per component; the processor compares several at a time
        for place in range(min(len(state) - first, 64)):
            changed |= int(state[first + place] != work.before[first + place]) << place
        while changed:
            component, changed = first + trailing_zeros(changed), changed & (changed - 1)
            old, new, limit = work.before[component], state[component], work.limits[component]
            work.before[component] = new
            work.levels[component] -= (new - old) * tick
            occupied[component] -= (int(new > 0) - int(old > 0)) * tick
            more += int(new >= limit) - int(old >= limit)
            notice(p, data, state, component, work)
        first += 64
    return more


def _clock_of(layout: Layout, clocks: NDArray[np.uint32], uniform: float) -> int:
    """Return what `pick_clock` does."""
    clock, point = np.int64(clocks[int(uniform * len(clocks))]), uniform * layout.rate
    while clock < len(layout.edges) - 2 and point >= layout.edges[clock + 1]:
        clock += 1
    return clock  # type: ignore[return-value]
