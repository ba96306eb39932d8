"""Let a large batch remember the ticks that it has worked out, and look them up from then on.

The copies of a small system keep coming back to some thousands of states. A look-up is the same few
reads for every model, and has no branch that the processor could guess wrong.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qenvs.compiled.batch import Batch, Rows, first_refused
from qenvs.compiled.dynamics import Dynamics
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
    write_mask,
)
from qenvs.compiled.numbering import UNKNOWN, Numbering, add, new_numbering, room, slot_of
from qenvs.description import Floats, Parameters, State

TIGHT = True  # see tight.py
_LEAST_COPIES, _MOST_COPIES = 1000, 2**16  # fewer would seldom repay compiling a second kernel
_MOST_WIDTH = 32  # components, joint options or outcomes: a wider model has too many states
# Beyond these, the tables leave the processor's cache, and working a tick out is quicker.
_MOST_DECISIONS, _MOST_POST_BYTES = 2**15, 2**25
_COMMON_LUMPS = 32  # the first so many lump costs are stored only once
_NO_ROOM = -2
_MOVE = np.dtype([("post", np.uint32), ("lump", np.uint32)])
_OUTCOME = np.dtype([("end", float), ("successor", np.uint32), ("lump", np.uint32)], align=True)


class Known(NamedTuple):
    """The ticks so far. A post's outcomes are each clock's events, then its tick without one."""

    decisions: Numbering
    observations: NDArray[np.float32]  # by decision state, as are the next two
    masks: NDArray[np.int8]
    moves: Any  # and by joint option
    posts: Numbering
    costs: Floats  # by post, as are the outcomes
    outcomes: Any  # one happens if the uniform times the tick's rate is below its end
    lumps: Floats  # moves and outcomes hold a place in here, which keeps them small
    latest_lump: State
    places: Rows  # per copy, its decision state; if that is unknown, the batch holds the state
    state: State  # working space, as are the options
    options: State


def pays_to_remember(dynamics: Dynamics, copies: int) -> bool:
    """Return whether `Remembering` may be quicker than `step_batch` alone."""
    return _LEAST_COPIES <= copies <= _MOST_COPIES and max(_widths(dynamics)) <= _MOST_WIDTH


class Remembering:
    """Stands in for the kernel `work_out`, and hands over to it if the states are too many."""

    def __init__(self, dynamics: Dynamics, work_out: Callable[..., int], *arguments: Any) -> None:
        values, layout, batch, *arrays = arguments
        self._known: Known | None = _nothing_known(dynamics, len(batch.states))
        self._look_up = dynamics.kernel(_look_up, values, layout, batch, self._known, *arrays)
        self._work_out = work_out

    def __call__(self, values: Any, layout: Layout, batch: Batch, *arrays: Any) -> int:
        if self._known is not None:
            status: int = self._look_up(values, layout, batch, self._known, *arrays)
            if status != _NO_ROOM:
                return status
            self.write_back(batch)
            self._known = None
        return self._work_out(values, layout, batch, *arrays)

    def write_back(self, batch: Batch, released: NDArray[np.bool_] | None = None) -> None:
        """Bring the batch's states and masks up to date. Those `released` may then be changed."""
        if (known := self._known) is not None:
            rows = slice(None) if known.places.all() else np.flatnonzero(known.places)
            batch.states[rows] = known.decisions.states.take(known.places[rows], axis=0)
            batch.masks[rows] = known.masks.take(known.places[rows], axis=0)
            if released is not None:
                known.places[released] = UNKNOWN


def _widths(dynamics: Dynamics) -> tuple[int, int, int]:
    options = math.prod(map(len, dynamics.actions))
    return len(dynamics.start), options, len(dynamics.events) + len(dynamics.clocks)


def _nothing_known(dynamics: Dynamics, copies: int) -> Known:
    components, options, outcomes = _widths(dynamics)
    decisions = _MOST_DECISIONS + 2 * copies
    posts = _MOST_POST_BYTES // (8 * components + _OUTCOME.itemsize * outcomes) + 2 * copies
    return Known(
        decisions=new_numbering(decisions, components),
        observations=np.zeros((decisions, dynamics.observed), np.float32),
        masks=np.zeros((decisions, dynamics.n_actions), np.int8),
        moves=np.zeros((decisions, options), _MOVE),
        posts=new_numbering(posts, components),
        costs=np.zeros(posts),
        outcomes=np.zeros((posts, outcomes), _OUTCOME),
        lumps=np.zeros(posts),
        latest_lump=np.zeros(1, np.int64),
        places=np.zeros(copies, np.uint32),
        state=dynamics.start.copy(),
        options=np.zeros(len(dynamics.actions), np.int64),
    )


def _look_up(
    values: tuple[Any, ...],
    layout: Layout,
    batch: Batch,
    known: Known,
    options: State,
    uniforms: Floats,
    rewards: Floats,
    observations: NDArray[np.float32],
    masks: NDArray[np.int8],
) -> int:
    """Do what `step_batch` does, in short loops, so that many reads can wait for memory at once."""
    p, places, posts, picks = unpack(*values), known.places, batch.order, batch.clocks
    refused, spare_lumps = first_refused(layout, options), len(known.lumps) - known.latest_lump[0]
    if refused >= 0:
        return refused
    if min(room(known.decisions), room(known.posts), spare_lumps - 1) < 2 * len(places):
        return _NO_ROOM  # a copy adds at most two of each
    _join_options(layout, options, picks)
    for row in range(len(places)):
        if known.moves[places[row], picks[row]]["post"] == UNKNOWN:
            _learn_move(p, layout, known, batch.states[row], options, row, picks[row])
        move = known.moves[places[row], picks[row]]
        posts[row], batch.lumps[row] = move["post"], known.lumps[move["lump"]]
    _pick_outcomes(layout, known, posts, uniforms, picks)
    for row in range(len(places)):
        outcome = known.outcomes[posts[row], picks[row]]
        if outcome["successor"] == UNKNOWN:
            _learn_outcome(p, layout, known, posts[row], picks[row])
        places[row], lump = outcome["successor"], batch.lumps[row] + known.lumps[outcome["lump"]]
        rewards[row] = -(known.costs[posts[row]] + layout.rate * lump)
    _copy_rows(known.observations, places, observations)
    _copy_rows(known.masks, places, masks)
    return -1


def _join_options(layout: Layout, options: State, joint: Rows) -> None:
    choices = len(layout.first_action) - 1
    for row in range(len(joint)):
        joint[row] = options[row * choices]
    for choice in range(1, choices):
        count = layout.first_action[choice + 1] - layout.first_action[choice]
        for row in range(len(joint)):
            joint[row] = joint[row] * count + options[row * choices + choice]


def _pick_outcomes(layout: Layout, known: Known, posts: Rows, points: Floats, picks: Rows) -> None:
    """Go to the first outcome of each row's clock, and on past those that end before its point."""
    for row in range(len(points)):
        points[row], picks[row] = points[row] * layout.rate, 0
    for clock in range(1, len(layout.edges) - 1):
        edge, first = layout.edges[clock], np.uint32(layout.first_event[clock] + clock)
        for row in range(len(points)):
            picks[row] = first if points[row] >= edge else picks[row]
    most = 0
    for clock in range(len(layout.edges) - 1):
        most = max(most, layout.first_event[clock + 1] - layout.first_event[clock])
    for _ in range(most):
        for row in range(len(points)):
            picks[row] += points[row] >= known.outcomes[posts[row], picks[row]]["end"]


def _copy_rows(table: NDArray[Any], places: Rows, out: NDArray[Any]) -> None:
    """A loop along so short a row would be slow. Four neighbours are moved in one instruction."""
    width = out.shape[1]
    for column in range(width if width < 4 else 0):
        for row in range(len(places)):
            out[row, column] = table[places[row], column]
    for column in range(0, width if width >= 4 else 0, 4):
        at = min(column, width - 4)
        for row in range(len(places)):
            source, target = table[places[row]], out[row]
            four = source[at], source[at + 1], source[at + 2], source[at + 3]
            target[at], target[at + 1], target[at + 2], target[at + 3] = four


# What marks an entry as known is written last, so that a fault in a model leaves it unknown.


def _learn_move(
    p: Parameters, layout: Layout, known: Known, given: State, options: State, row: int, joint: int
) -> None:
    if known.places[row] == UNKNOWN:
        known.places[row] = _decision_of(p, known, given)
    state, move = known.state, known.moves[known.places[row], joint]
    if move["post"] == UNKNOWN:
        copy_into(known.decisions.states[known.places[row]], state)
        copy_into(options[row * len(known.options) :], known.options)
        lump = decide(p, layout, state, known.options)
        check_post(p, layout, state, lump)
        move["lump"] = _lump_of(known, lump)
        move["post"] = _post_of(p, layout, known, state)


def _learn_outcome(p: Parameters, layout: Layout, known: Known, post: int, pick: int) -> None:
    state, outcome, clock = known.state, known.outcomes[post, pick], 0
    while pick > layout.first_event[clock + 1] + clock:
        clock += 1
    event = pick - clock if pick - clock < layout.first_event[clock + 1] else NO_EVENT
    copy_into(known.posts.states[post], state)
    lump = end_tick(p, layout, state, event)
    check_successor(layout, state, event, lump)
    outcome["lump"] = _lump_of(known, lump)
    outcome["successor"] = _decision_of(p, known, state)


def _decision_of(p: Parameters, known: Known, state: State) -> Any:
    slot, new = slot_of(known.decisions, state), known.decisions.latest[0] + 1
    if known.decisions.slots[slot] == UNKNOWN:
        write_mask(p, state, known.masks[new])
        copy_into(state, known.observations[new])
        add(known.decisions, slot, state)
    return known.decisions.slots[slot]


def _post_of(p: Parameters, layout: Layout, known: Known, state: State) -> Any:
    slot, new = slot_of(known.posts, state), known.posts.latest[0] + 1
    if known.posts.slots[slot] == UNKNOWN:
        known.costs[new], outcomes = cost(p, state), known.outcomes[new]
        for clock in range(len(layout.edges) - 1):
            end = layout.edges[clock]
            for event in range(layout.first_event[clock], layout.first_event[clock + 1]):
                outcomes[event + clock]["end"] = end = end + event_rate(p, layout, state, event)
            outcomes[layout.first_event[clock + 1] + clock]["end"] = np.inf
        add(known.posts, slot, state)
    return known.posts.slots[slot]


def _lump_of(known: Known, lump: float) -> Any:
    for place in range(min(known.latest_lump[0] + 1, _COMMON_LUMPS)):
        if known.lumps[place] == lump:
            return place
    known.latest_lump[0] += 1
    known.lumps[known.latest_lump[0]] = lump
    return known.latest_lump[0]
