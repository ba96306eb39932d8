"""Long paths of a deterministic policy in a small model, with every tick worked out beforehand.

A tick is then a look-up. The events keep their slices of the clock, so the path is the one that
`Paths` would take on the same seed.
"""

from typing import Any, NamedTuple

import numpy as np

from planners.errors import TooLargeError
from planners.exact.tables import tables_of
from planners.policies.policy import Policy, draw
from planners.policies.rule import Rule
from planners.simulation.paths import (
    BYTES_PER_STATE,
    Chooser,
    Paths,
    Samples,
    Totals,
    probability_table,
)
from qenvs import Model
from qenvs.compiled.jit import jit
from qenvs.description import Floats, State
from qenvs.reachable import encode

_LEAST_STEPS = 2**22  # a shorter run would not repay listing the states
_STEPS_PER_MOVE = 8
_MOST_NUMBERS = 2**23  # in all the successors together


class Moves(NamedTuple):
    """By decision state and event. The last event is the tick without one."""

    start: int
    decisions: State  # by state alone, as are the next two
    options: State
    posts: State
    openings: Floats  # by event alone: the uniform at which its clock's slice starts
    ends: Floats  # the uniform below which it happens, unless an earlier one does
    costs: Floats
    successors: State


def moves_for(model: Model, policy: Policy, chooser: Chooser, steps: int) -> Moves | None:
    """Return the policy's moves, if it is deterministic and they are few enough to pay."""
    if chooser.data is None or chooser.randomized or steps < _LEAST_STEPS:
        return None
    dynamics, layout = model.dynamics, model.dynamics.layout
    most = min(steps // _STEPS_PER_MOVE, _MOST_NUMBERS // len(dynamics.components))
    most //= len(dynamics.events) + 1
    try:
        tables = tables_of(model, (most + 1) * BYTES_PER_STATE, progress=False)
    except TooLargeError:
        return None
    if len(tables.decision_keys) > most:
        return None
    table = (
        probability_table(model, tables, policy) if isinstance(policy, Rule) else chooser.data[-1]
    )
    options = draw(model, table, np.zeros((len(table), len(dynamics.actions))))
    decisions = tables.decisions()
    posts, lumps = dynamics.decide(decisions, options)
    branches = dynamics.branches(posts)
    openings = np.repeat(layout.edges[:-1], np.diff(layout.first_event))
    clocks = np.split(branches.rates[:, :-1], layout.first_event[1:-1], axis=1)
    ends = openings + np.hstack([each.cumsum(axis=1) for each in clocks])
    return Moves(
        tables.start,
        decisions,
        options,
        posts,
        np.append(openings / layout.rate, 0.0),
        ends / layout.rate,
        branches.costs[:, None] + layout.rate * (lumps[:, None] + branches.lumps),
        np.searchsorted(tables.decision_keys, encode(tables.radices, branches.successors)),
    )


class ListedPaths(Paths):
    """Paths that look their ticks up."""

    def __init__(self, moves: Moves, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._moves, self._places = moves, np.full(len(self.states), moves.start)

    def _advance(self, uniforms: Floats, draws: Floats, totals: Totals, samples: Samples) -> None:
        moves, kept = self._moves, samples.places >= 0
        trail = np.empty(uniforms.shape if kept.any() else (0, 0), dtype=np.int64)
        _walk(moves, self._places, self.limits, uniforms, totals, trail)
        if len(trail):
            np.take(moves.decisions, trail[:, kept], axis=0, out=samples.states)
            np.take(moves.options, trail[:, kept], axis=0, out=samples.actions)


@jit
def _walk(
    moves: Moves, places: State, limits: State, uniforms: Floats, totals: Totals, trail: State
) -> None:
    """`trail` gets each tick's decision state, unless it is empty."""
    none = moves.ends.shape[1]
    for path in range(len(places)):
        levels, occupied, events = totals.levels[path], totals.occupied[path], totals.events[path]
        place, total, full = places[path], 0.0, 0
        for tick, uniform in enumerate(uniforms[path]):
            if len(trail):
                trail[path, tick] = place
            is_full, event = False, 0
            for component in range(len(limits)):
                level = moves.posts[place, component]
                levels[component] += level
                occupied[component] += level > 0
                is_full |= level >= limits[component]
            for earlier in range(none):
                event += uniform >= moves.ends[place, earlier]
            event += (none - event) * (uniform < moves.openings[event])
            events[event] += 1
            total, full = total + moves.costs[place, event], full + is_full
            place = moves.successors[place, event]
        places[path] = place
        totals.costs[path] += total
        totals.full[path] += full
