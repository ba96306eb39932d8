"""Long paths of a deterministic policy, which remember each tick that they have worked out.

A path that keeps to few states, as with two or three queues of any capacity, then mostly looks its
ticks up. It is the path that `Paths` would take on the same seed, with the same sums.
"""

from typing import Any, NamedTuple

import numpy as np

from planners.simulation.paths import Chooser, Paths
from planners.simulation.ticks import Samples, Totals, Work, choose, draw_options
from qenvs.compiled.kernels import (
    NO_EVENT,
    Layout,
    check_post,
    check_successor,
    copy_into,
    cost,
    decide,
    end_tick,
    event_rate,
    unpack,
)
from qenvs.compiled.numbering import UNKNOWN, Numbering, add, new_numbering, room, slot_of
from qenvs.description import Floats, Parameters, State

TIGHT = True  # see qenvs/compiled/tight.py
_LEAST_STEPS = 2**22  # a shorter run would not repay compiling
_STEPS_PER_NUMBER, _MOST_NUMBERS = 2, 2**22  # that are remembered
_MOST_EVENTS = 32  # a look-up tries them all


class Moves(NamedTuple):
    """By decision state and event. The last event is the tick without one."""

    decisions: Numbering
    options: State  # by state alone, as are the next two
    posts: State
    lumps: Floats  # of the action
    openings: Floats  # by event alone: the uniform at which its clock's slice starts
    ends: Floats  # the uniform below which it happens, unless an earlier one does
    costs: Floats
    successors: State


def pays_to_remember(chooser: Chooser, steps: int, events: int) -> bool:
    """Return whether `ListedPaths` may be quicker than `Paths`."""
    is_steady = chooser.data is not None and not chooser.randomized
    return is_steady and steps >= _LEAST_STEPS and events <= _MOST_EVENTS


class ListedPaths(Paths):
    """Paths that look their ticks up, until they have met more states than they can remember."""

    def __init__(self, steps: int, *arguments: Any) -> None:
        super().__init__(*arguments)
        layout, events = self.dynamics.layout, len(self.dynamics.events)
        components, choices = self.states.shape[1], len(self.dynamics.actions)
        numbers = min(steps // _STEPS_PER_NUMBER, _MOST_NUMBERS)
        most = numbers // (3 * events + 2 * components + choices) + 2
        openings = np.repeat(layout.edges[:-1], np.diff(layout.first_event)) / layout.rate
        self._moves: Moves | None = Moves(
            new_numbering(most, components),
            np.empty((most, choices), np.int64),
            np.empty((most, components), np.int64),
            np.empty(most),
            np.append(openings, 0.0),
            np.empty((most, events)),
            np.empty((most, events + 1)),
            np.zeros((most, events + 1), np.int64),
        )

    def _advance(self, uniforms: Floats, draws: Floats, totals: Totals, samples: Samples) -> None:
        if self._moves is not None:
            dynamics, states = self.dynamics, self.states.copy()
            arguments = (
                self.chooser.data,
                states,
                uniforms,
                self._work,
                self._moves,
                totals,
                samples,
            )
            extra = *self.chooser.bindings, *self._bindings
            if dynamics.run(_walk, dynamics.layout, *arguments, extra=extra):
                self.states[:] = states
                return
            self._moves = None
            for sums in totals:
                sums.fill(0)
        super()._advance(uniforms, draws, totals, samples)


def _walk(
    values: tuple[Any, ...],
    layout: Layout,
    data: Any,
    states: State,
    uniforms: Floats,
    work: Work,
    moves: Moves,
    totals: Totals,
    samples: Samples,
) -> bool:
    """Advance each path by one tick per uniform. Return False if there is no room for a state."""
    p, none = unpack(*values), moves.ends.shape[1]
    for path in range(len(states)):
        levels, occupied, events = totals.levels[path], totals.occupied[path], totals.events[path]
        place, total, full = _place_of(p, layout, data, states[path], work, moves), 0.0, 0
        for tick in range(uniforms.shape[1]):
            if place == UNKNOWN:
                return False
            if samples.places[tick] >= 0:
                copy_into(moves.decisions.states[place], samples.states[path, samples.places[tick]])
                copy_into(moves.options[place], samples.actions[path, samples.places[tick]])
            uniform, is_full, event = uniforms[path, tick], False, 0
            for earlier in range(none):
                event += uniform >= moves.ends[place, earlier]
            event += (none - event) * (uniform < moves.openings[event])
            for component in range(len(levels)):
                level = moves.posts[place, component]
                levels[component] += level
                occupied[component] += level > 0
                is_full |= level >= work.limits[component]
            if moves.successors[place, event] == UNKNOWN:
                state, happening = states[path], NO_EVENT if event == none else event
                copy_into(moves.posts[place], state)
                running, more = cost(p, state), end_tick(p, layout, state, happening)
                check_successor(layout, state, happening, more)
                moves.costs[place, event] = running + layout.rate * (moves.lumps[place] + more)
                moves.successors[place, event] = _place_of(p, layout, data, state, work, moves)
            total, full = total + moves.costs[place, event], full + is_full
            place = moves.successors[place, event]
            events[event] += 1
        if place == UNKNOWN:
            return False
        copy_into(moves.decisions.states[place], states[path])
        for component in range(len(levels)):
            total += work.holding_costs[component] * levels[component]
        totals.costs[path], totals.full[path] = total, full
    return True


def _place_of(
    p: Parameters, layout: Layout, data: Any, state: State, work: Work, moves: Moves
) -> int:
    """Return a state's number. A new one is added, if there is room."""
    slot = slot_of(moves.decisions, state)
    if moves.decisions.slots[slot] != UNKNOWN or room(moves.decisions) == 0:
        return int(np.int64(moves.decisions.slots[slot]))
    add(moves.decisions, slot, state)
    place = moves.decisions.latest[0]
    post = moves.posts[place]
    copy_into(state, post)
    choose(p, layout, data, 0, state, work.row)
    draw_options(layout, work.row, work.holding_costs[:0], work.options)
    copy_into(work.options, moves.options[place])
    moves.lumps[place] = decide(p, layout, post, work.options)
    check_post(p, layout, post, moves.lumps[place])
    for clock in range(len(layout.edges) - 1):
        point = layout.edges[clock]
        for event in range(layout.first_event[clock], layout.first_event[clock + 1]):
            point += event_rate(p, layout, post, event)
            moves.ends[place, event] = point / layout.rate
    return place
