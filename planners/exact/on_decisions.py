"""The optimality equation with the values of the decision states as its unknowns.

Where actions set controls, there is a post for every state and action, and so far more of those.
"""

from typing import Any

import numpy as np

from planners.exact.bellman import RUN_BITS, RUN_END, Bellman, Options, joined
from planners.exact.tables import Tables
from planners.markov.blocks import Blocks
from planners.markov.kernels import Indices, Rates
from qenvs.compiled.jit import jit
from qenvs.description import Floats

TIGHT = True  # see qenvs/compiled/tight.py


class OnDecisions(Bellman):
    """A row of its chain has room for any option's events, so a new pick changes that row alone."""

    most_work = 2.1  # a relaxation goes through every option's events, and so is dear

    def __init__(self, tables: Tables, costs: Floats, discount: float = 1.0) -> None:
        super().__init__(tables, tables.decision_keys, costs, discount)
        first = np.zeros(len(self.picks) + 1, np.uint32)
        reaches = Blocks(len(self.picks)).each(_survey, self.options, self.events, first[1:])
        self.blocks = Blocks(len(self.picks), max(reaches))
        np.cumsum(first, out=first)
        self._chain = Rates(first, np.empty(first[-1], np.uint32), np.empty(first[-1]))
        self._written = tables.first_option[1:].copy()  # the picks in the chain: none so far

    def sweep(self, improves: bool = True) -> tuple[float, float, int]:
        model = self.options, self.events, self.costs, self.rate, self.discount, self.leak
        arguments = self.values, improves, self.picks, self.residuals
        return joined(self.blocks.each(_sweep, *model, *arguments))

    def _relax(self, *arguments: Any) -> None:
        model = self.options, self.events, self.costs, self.rate, self.discount, self.leak
        self.blocks.there_and_back(_relax, *model, *arguments)

    def chain(self) -> Rates:
        self.blocks.each(_gather, self.options, self.events, self.picks, self._written, self._chain)
        return self._chain

    def start(self) -> tuple[int, float]:
        return self.tables.start, float(self.values[self.tables.start])

    def posts(self, law: Floats) -> Floats:
        return np.bincount(self.options.posts[self.picks], law, len(self.costs))  # type: ignore[return-value]

    def post_values(self) -> Floats:
        values = np.empty(len(self.costs))
        arguments = self.events, self.costs, self.rate, self.discount, self.values, values
        Blocks(len(values)).each(_back_up, *arguments)
        self.pick_for(values)  # rounding may break a tie the other way
        return values

    def take_post_values(self, values: Floats) -> None:
        self.values = self.pick_for(values)[0]


@jit
def _survey(options: Options, events: Rates, longest: Indices, start: int, end: int) -> int:
    """Write the most events of any option of each state, and return how far they reach."""
    reach = 0
    for decision in range(start, end):
        for option in range(options.first[decision], options.first[decision + 1]):
            post = options.posts[option]
            longest[decision] = max(longest[decision], events.first[post + 1] - events.first[post])
            for event in range(events.first[post], events.first[post + 1]):
                reach = max(reach, abs(int(np.int64(events.targets[event]) - decision)))
    return reach


@jit
def _sweep(
    options: Options,
    events: Rates,
    costs: Floats,
    rate: float,
    discount: float,
    leak: float,
    values: Floats,
    improves: bool,
    picks: Indices,
    out: Floats,
    start: int,
    end: int,
) -> tuple[float, float, int]:
    lower, upper, check, changes = np.inf, -np.inf, 0.0, 0
    for decision in range(start, end):
        own, present = values[decision], np.int64(picks[decision])
        least, pick = np.inf, present
        for option in range(options.first[decision], options.first[decision + 1]):
            if improves or option == present:
                post, rise = options.posts[option], 0.0
                for event in range(events.first[post], events.first[post + 1]):
                    rise += events.rates[event] * (values[events.targets[event]] - own)
                total = costs[post] + rate * options.lumps[option] + discount * rise
                check += 0.0 * total
                if total < least or (total == least and option == present):
                    least, pick = total, np.int64(option)
        picks[decision], changes = pick, changes + (pick != present)
        out[decision] = least = least - leak * own
        lower, upper = min(lower, least), max(upper, least)
    return lower + check, upper + check, changes  # min and max alone would hide a NaN


@jit
def _relax(
    options: Options,
    events: Rates,
    costs: Floats,
    rate: float,
    discount: float,
    leak: float,
    gains: Floats,
    notable: float,
    awake: Indices,
    sweep: int,
    values: Floats,
    backward: bool,
    start: int,
    end: int,
) -> None:
    scale = 1 / rate
    decision, step = (end, -1) if backward else (start - 1, 1)
    while start <= decision + step < end:
        decision += step
        if awake[decision >> RUN_BITS] < sweep:
            decision = decision & ~RUN_END if backward else decision | RUN_END
            continue
        own, least = values[decision], np.inf
        for option in range(options.first[decision], options.first[decision + 1]):
            post, rise = options.posts[option], 0.0
            for event in range(events.first[post], events.first[post + 1]):
                rise += events.rates[event] * (values[events.targets[event]] - own)
            total = costs[post] + rate * options.lumps[option] + discount * rise
            least = total if total < least else least
        excess = least - (gains[decision] + leak * own)
        values[decision] = own + excess * scale
        if excess < -notable:
            awake[decision >> RUN_BITS] = sweep + 1
            for option in range(options.first[decision], options.first[decision + 1]):
                post = options.posts[option]
                for event in range(events.first[post], events.first[post + 1]):
                    awake[events.targets[event] >> RUN_BITS] = sweep + 1


@jit
def _gather(
    options: Options,
    events: Rates,
    picks: Indices,
    written: Indices,
    chain: Rates,
    start: int,
    end: int,
) -> None:
    for decision in range(start, end):
        if written[decision] != picks[decision]:
            written[decision], post = picks[decision], options.posts[picks[decision]]
            event = np.int64(events.first[post])
            for entry in range(chain.first[decision], chain.first[decision + 1]):
                is_event = event < events.first[post + 1]
                chain.targets[entry] = events.targets[event] if is_event else decision
                chain.rates[entry] = events.rates[event] if is_event else 0.0
                event += 1


@jit
def _back_up(
    events: Rates,
    costs: Floats,
    rate: float,
    discount: float,
    values: Floats,
    out: Floats,
    start: int,
    end: int,
) -> None:
    """Write each post's value, by differences, which large values do not spoil."""
    first, decisions, rates = events
    for post in range(start, end):
        base, rise = values[decisions[first[post]]], 0.0
        for event in range(first[post], first[post + 1]):
            rise += rates[event] * (values[decisions[event]] - base)
        out[post] = discount * base + (costs[post] + discount * rise) / rate
