"""A model's reachable states and transitions, as arrays.

A *decision* state is one that the agent observes. Each of its *options*, an allowed action, leads
at a lump cost to a *post*-decision state. That accrues cost until an *event* leads to the next
decision state. The tick without an event is listed as an event too, so the rates of every post
add up to the uniformization rate. Both kinds of state are numbered in order of their keys.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from planners.exact import transitions
from planners.exact.limits import memory_limit, memory_needed, refuse_over, refuse_unlisted
from planners.markov.blocks import Blocks, share
from planners.markov.coarsening import Grid
from planners.markov.kernels import Indices
from planners.progress import progress_bar
from qenvs import Model
from qenvs.compiled.dynamics import Dynamics
from qenvs.compiled.jit import jit
from qenvs.compiled.small_jobs import is_early, small_job
from qenvs.description import Floats, State
from qenvs.reachable import SMALL, Counts, Search, batch_starts, scratch

BATCH = 2**16  # states per call, so that memory stays small and Ctrl-C is heard

_CACHE: "WeakKeyDictionary[Dynamics, Tables]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Tables:
    """Row `i` of the options runs from `first_option[i]` to `first_option[i + 1]`; events alike."""

    rate: float
    radices: State
    observed: int
    start: int
    decision_keys: State
    decision_set: State
    first_option: Indices
    option_posts: Indices
    option_actions: Indices  # joint actions, numbered in mixed radix
    option_lumps: Floats
    post_keys: State
    first_event: Indices
    event_decisions: Indices
    event_rates: Floats
    costs: Floats  # per post and unit of time, with the events' expected lump costs

    @cached_property
    def n_states(self) -> int:
        """The number of post-decision states that differ in more than their controls."""
        observed = self.post_keys // np.prod(self.radices[self.observed :])
        return int(np.count_nonzero(np.diff(observed))) + 1

    @property
    def is_small(self) -> bool:
        """Whether work on these tables is a `small_job`."""
        return len(self.decision_keys) + len(self.post_keys) <= SMALL

    def decisions(self, rows: Any = slice(None)) -> State:
        """Return decision states, by number."""
        return decode(self.radices, self.decision_keys[rows])

    def posts(self, rows: Any = slice(None)) -> State:
        """Return post-decision states, by number."""
        return decode(self.radices, self.post_keys[rows])

    def levels(self, keys: State, component: int) -> State:
        """Return one component of the states that have these keys."""
        stride, radix = np.prod(self.radices[component + 1 :]), self.radices[component]
        return keys // stride - keys // (stride * radix) * radix

    def grid(self, keys: State) -> Grid | None:
        """Return the observed coordinates of states for the multigrid, if they fit in 63 bits."""
        widths = tuple(int(radix - 1).bit_length() for radix in self.radices[: self.observed])
        if sum(widths) > 63:
            return None
        codes, controls = np.empty_like(keys), int(np.prod(self.radices[self.observed :]))
        arguments = keys, controls, self.radices, np.array(widths), codes
        Blocks(len(keys)).each(_pack, *arguments)
        return Grid(codes, widths)

    def option_matrix(self, entries: Floats) -> Any:
        """Return one number per option as a sparse matrix from decisions to posts."""
        return sparse_matrix(self.first_option, self.option_posts, entries, len(self.post_keys))

    def event_matrix(self) -> Any:
        """Return the rates as a sparse matrix from posts to decisions."""
        columns = len(self.decision_keys)
        return sparse_matrix(self.first_event, self.event_decisions, self.event_rates, columns)

    def owners(self) -> NDArray[np.int32]:
        """Return the decision state of each option."""
        numbers = np.arange(len(self.decision_keys), dtype=np.int32)
        return np.repeat(numbers, np.diff(self.first_option))

    def top_actions(self, scores: Floats) -> Indices:
        """Return the joint action of each decision state's first option with the highest score."""
        starts = self.first_option[:-1]
        tops = np.flatnonzero(scores == np.maximum.reduceat(scores, starts)[self.owners()])
        return self.option_actions[tops[np.searchsorted(tops, starts)]]


@jit
def _pack(
    keys: State, controls: int, radices: State, widths: State, codes: State, start: int, end: int
) -> None:
    for row in range(start, end):
        rest, code, place = np.uint64(keys[row]) // np.uint64(controls), 0, 0
        for component in range(len(widths) - 1, 0, -1):
            radix = np.uint64(radices[component])
            code |= int(np.int64(rest % radix) << place)
            rest, place = rest // radix, place + widths[component]
        codes[row] = code | np.int64(rest) << place


def sparse_matrix(first: Indices, columns: Indices, entries: Floats, width: int) -> Any:
    """Return a CSR matrix on read-only views of these arrays, so that scipy cannot sort them."""
    views = entries.view(), columns.view(np.int32), first.view(np.int32)
    for view in views:
        view.flags.writeable = False
    return csr_array(views, shape=(len(first) - 1, width))


def decode(radices: State, keys: State) -> State:
    """Return the states that have these keys."""
    states, rest = np.empty((len(radices), len(keys)), dtype=np.int64), keys
    for component in reversed(range(len(radices))):
        quotient = rest // radices[component]
        states[component], rest = rest - quotient * radices[component], quotient
    return np.ascontiguousarray(states.T)


def batches(count: int, size: int = BATCH) -> Iterator[slice]:
    """Split `range(count)` into slices."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def tables_of(
    model: Model, max_memory: float | None = None, progress: bool | None = None
) -> Tables:
    """Return the model's tables. They are kept for as long as its dynamics are."""
    limit, dynamics = memory_limit(max_memory), model.dynamics
    if (tables := _CACHE.get(dynamics)) is None:
        refuse_unlisted(model, limit)
        tables = _CACHE[dynamics] = _build(model, limit, progress)
    return tables


def _build(model: Model, limit: float, progress: bool | None) -> Tables:
    dynamics = model.dynamics
    is_small = 2 * dynamics.least_states <= SMALL and is_early("tables")
    with (
        small_job(is_small),
        progress_bar("Listing states", progress, unit="", unit_scale=True) as bar,
    ):
        search = Search(dynamics)
        for counts in search.run():
            refuse_over(model, limit, min(counts[:2]), memory_needed(*counts), max(counts))
            bar.update(search.visited - bar.n)
    with small_job(is_small and counts.decisions + counts.posts <= SMALL):
        return _filled(model, search, counts)


def _filled(model: Model, search: Search, counts: Counts) -> Tables:
    dynamics = model.dynamics
    decisions, posts, work = search.decision_keys(), search.post_keys(), search.work
    tables = Tables(
        rate=dynamics.rate,
        radices=work.radices,
        observed=dynamics.observed,
        start=int(np.searchsorted(decisions, search.start)),
        decision_keys=decisions,
        decision_set=search.decisions,
        first_option=np.zeros(len(decisions) + 1, dtype=np.uint32),
        option_posts=np.empty(counts.options, dtype=np.uint32),
        option_actions=np.empty(counts.options, dtype=np.uint32),
        option_lumps=np.zeros(counts.options),  # which takes no memory while they all stay 0
        post_keys=posts,
        first_event=np.zeros(len(posts) + 1, dtype=np.uint32),
        event_decisions=np.empty(counts.events, dtype=np.uint32),
        event_rates=np.empty(counts.events),
        costs=np.empty(len(posts)),
    )
    options = search.posts, tables.option_posts, tables.option_actions, tables.option_lumps
    events = search.decisions, tables.event_decisions, tables.event_rates, tables.costs
    cuts = batch_starts(search.decisions, BATCH // 4)
    _write(dynamics, transitions.write_options, decisions, tables.first_option, cuts, *options)
    cuts = batch_starts(search.posts, BATCH // 4)
    _write(dynamics, transitions.write_events, posts, tables.first_event, cuts, *events)
    return tables


def _write(
    dynamics: Dynamics, kernel: Any, keys: State, first: Indices, cuts: State, *out: Any
) -> None:
    """Write the rows of some states in batches. `cuts` has the first row and entry of each."""

    def write(batch: Any) -> None:
        (start, entry), (end, _) = batch
        dynamics.run(
            kernel, dynamics.layout, scratch(dynamics), keys, first, entry, *out, start, end
        )

    first_batch, *others = pairwise(cuts.tolist())
    write(first_batch)  # it may compile, which must be here, where Ctrl-C is heard
    share(write, others)
