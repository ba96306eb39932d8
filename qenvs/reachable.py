"""List the states that a model can reach, each by a key."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qenvs.checker import check_states
from qenvs.compiled import enumeration as walk
from qenvs.compiled.dynamics import Dynamics
from qenvs.compiled.faults import check_branches, mistake
from qenvs.compiled.small_jobs import is_small_job, small_job
from qenvs.compiled.specialise import specialise
from qenvs.description import State

SMALL = 4000  # states of both kinds, up to which solving is quicker than compiling
_OPTIONS_PER_CALL = 2**18  # so that Ctrl-C is heard


class Counts(NamedTuple):
    """What a search has found so far."""

    decisions: int
    posts: int
    options: int
    events: int


class Search:
    """A breadth-first search from the initial state, for a model whose states can be numbered.

    Attributes:
        work: The kernels' working space.
        start: The key of the initial state.
        decisions: The set of the decision states' keys.
        posts: Likewise for the post-decision states.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics, successors = dynamics, len(dynamics.events) + 1
        self.work = scratch(dynamics)
        self.start = int(encode(self.work.radices, dynamics.start))
        self._tally = np.zeros(7, dtype=np.int64)
        self._tally[walk.DECISIONS] = self._tally[walk.DECISION_BLOCKS] = 1
        first_block = np.array([[self.start >> 6, np.int64(1) << (self.start & 63), 0, 0]])
        self.decisions = _with_room(first_block, 1 + successors)
        self.posts = _with_room(first_block[:0], 1)

    @property
    def visited(self) -> int:
        """The number of decision states whose options have all been followed."""
        return int(self._tally[walk.VISITED])

    def run(self) -> Iterator[Counts]:
        """Search, and yield the counts now and then. The last are complete.

        In a `small_job`, it is one no longer once it has found more than `SMALL` states.
        """
        dynamics, tally, most = self._dynamics, self._tally, len(self.work.keys)
        queue = np.full(max(2 * dynamics.least_states, 2**16) + most, self.start)
        while tally[walk.VISITED] < tally[walk.DECISIONS]:
            is_small = is_small_job() and tally[walk.DECISIONS] + tally[walk.POSTS] <= SMALL
            budget = SMALL // 4 if is_small else _OPTIONS_PER_CALL
            arguments = self.work, self.decisions, self.posts, queue, tally, budget
            try:
                with small_job(is_small):
                    status = dynamics.run(walk.discover, dynamics.layout, *arguments)
            except IndexError:
                check_states(dynamics, self.work.decision[None])  # names the state
                raise
            if status in (walk.BAD_DECISION, walk.BAD_POST):
                self._explain(status)
            yield Counts(*tally[walk.DECISIONS : walk.EVENTS + 1].tolist())
            self.decisions = _with_room(self.decisions, tally[walk.DECISION_BLOCKS] + most)
            self.posts = _with_room(self.posts, tally[walk.POST_BLOCKS] + 1)
            if tally[walk.DECISIONS] + most > len(queue):
                queue = np.concatenate([queue, np.empty_like(queue)])

    def _explain(self, status: int) -> None:
        dynamics, work = self._dynamics, self.work
        if status == walk.BAD_POST:
            check_branches(dynamics, work.post[None], dynamics.branches(work.post[None]))
        check_states(dynamics, work.decision[None])
        raise mistake(dynamics, work.decision, "an action leads out of bounds. Mend act()")

    def decision_keys(self) -> State:
        """Return the decision states' keys in order, and give their set its ranks."""
        return _sorted_keys(self.decisions, self._tally[walk.DECISIONS])

    def post_keys(self) -> State:
        """Likewise for the post-decision states."""
        return _sorted_keys(self.posts, self._tally[walk.POSTS])


def padded(count: int, kind: type = np.int64) -> Any:
    """Return zeros for one thread to work in. They share no line of the cache with another's."""
    return np.zeros(count + 256, kind)[128:-128]


def scratch(dynamics: Dynamics) -> walk.Scratch:
    """Return working space for the kernels that list states."""
    states = (padded(len(dynamics.start)) for _ in range(3))
    choices = padded(dynamics.n_actions, np.int8), padded(len(dynamics.actions))
    successors = padded(len(dynamics.events) + 1, float), padded(len(dynamics.events) + 1)
    return walk.Scratch(dynamics.highs + 1, *states, *choices, *successors)  # type: ignore[call-arg]


def batch_starts(keys: State, size: int) -> State:
    """Cut a ranked set into batches of about `size` keys.

    A row has the number of keys before a batch, and that of their entries. The last is the end.
    """
    blocks = keys[_blocks_in_order(keys)]
    counts = np.column_stack(
        [np.bitwise_count(blocks[:, walk.BITS].view(np.uint64)), blocks[:, walk.ENTRIES]]
    )
    starts = np.vstack([[0, 0], np.cumsum(counts, axis=0)])
    return starts[np.append(np.unique(starts[:-1, 0] // size, return_index=True)[1], -1)]


def _blocks_in_order(keys: State) -> State:
    slots = np.flatnonzero(keys[:, walk.BLOCK] != walk.EMPTY)
    return slots[np.argsort(keys[slots, walk.BLOCK])]


def _with_room(keys: State, blocks: int) -> State:
    if 2 * blocks <= len(keys):
        return keys
    larger = np.zeros((max(1 << int(4 * blocks).bit_length(), 1024), 4), dtype=np.int64)
    larger[:, walk.BLOCK] = walk.EMPTY
    specialise(walk.rehash, ())(keys, larger)
    return larger


def _sorted_keys(keys: State, count: int) -> State:
    listed = np.empty(count, dtype=np.int64)
    specialise(walk.list_keys, ())(keys, _blocks_in_order(keys), listed)
    return listed


def encode(radices: State, states: State) -> State:
    """Return each state's key: its number in mixed radix, the first component leading."""
    return states @ np.append(np.cumprod(radices[:0:-1])[::-1], 1)


def find(listed: State, keys: State) -> State:
    """Return the place of each key in a sorted list, or -1."""
    rows = np.minimum(np.searchsorted(listed, keys), len(listed) - 1)
    return np.where(listed[rows] == keys, rows, -1)
