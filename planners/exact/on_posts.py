"""The optimality equation with the values of the post-decision states as its unknowns."""

from typing import Any

import numpy as np

from planners.exact.bellman import RUN_BITS, RUN_END, Bellman, Options, joined
from planners.exact.tables import Tables
from planners.markov.blocks import LEAST_STATES, Blocks
from planners.markov.kernels import Indices, Rates
from qenvs.compiled.jit import jit
from qenvs.description import Floats

TIGHT = True  # see qenvs/compiled/tight.py


class OnPosts(Bellman):
    """Its chain has the tables' own rates. A post that no pick leads to is a transient state."""

    def __init__(self, tables: Tables, costs: Floats, discount: float = 1.0) -> None:
        super().__init__(tables, tables.post_keys, costs, discount)
        self.blocks = Blocks(len(costs))
        if len(costs) >= LEAST_STATES:
            reach = max(self.blocks.each(_reach, self.options, self.events))
            self.blocks = Blocks(len(costs), reach)
        self._chain = self.events._replace(targets=np.empty_like(self.events.targets))

    def sweep(self, improves: bool = True) -> tuple[float, float, int]:
        best, changes = self.pick_for(self.values, improves)
        arguments = self.events, self.costs, self.discount, self.leak, self.values, best
        return *joined(self.blocks.each(_residuals, *arguments, self.residuals))[:2], changes

    def _relax(self, *arguments: Any) -> None:
        model = self.options, self.events, self.costs, self.rate, self.discount, self.leak
        self.blocks.there_and_back(_relax, *model, *arguments)

    def chain(self) -> Rates:
        self.blocks.each(_gather, self.options, self.events, self.picks, self._chain.targets)
        return self._chain

    def start(self) -> tuple[int, float]:
        pick = self.picks[self.tables.start]
        post = int(self.options.posts[pick])
        return post, float(self.options.lumps[pick] + self.values[post])

    def posts(self, law: Floats) -> Floats:
        return law

    def post_values(self) -> Floats:
        return self.values

    def take_post_values(self, values: Floats) -> None:
        self.values = values


@jit
def _reach(options: Options, events: Rates, start: int, end: int) -> int:
    reach = 0
    for post in range(start, end):
        for event in range(events.first[post], events.first[post + 1]):
            decision = events.targets[event]
            for option in range(options.first[decision], options.first[decision + 1]):
                reach = max(reach, abs(int(np.int64(options.posts[option]) - post)))
    return reach


@jit
def _residuals(
    events: Rates,
    costs: Floats,
    discount: float,
    leak: float,
    values: Floats,
    best: Floats,
    out: Floats,
    start: int,
    end: int,
) -> tuple[float, float, int]:
    first, decisions, rates = events
    lower, upper, check = np.inf, -np.inf, 0.0
    for post in range(start, end):
        own, rise = values[post], 0.0
        for event in range(first[post], first[post + 1]):
            rise += rates[event] * (best[decisions[event]] - own)
        out[post] = total = costs[post] - leak * own + discount * rise
        lower, upper, check = min(lower, total), max(upper, total), check + 0.0 * total
    return lower + check, upper + check, 0  # min and max alone would hide a NaN


@jit
def _gather(
    options: Options, events: Rates, picks: Indices, targets: Indices, start: int, end: int
) -> None:
    for event in range(events.first[start], events.first[end]):
        targets[event] = options.posts[picks[events.targets[event]]]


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
    (first, decisions, rates), scale = events, 1 / rate
    post, step = (end, -1) if backward else (start - 1, 1)
    while start <= post + step < end:
        post += step
        if awake[post >> RUN_BITS] < sweep:
            post = post & ~RUN_END if backward else post | RUN_END
            continue
        own, rise = values[post], 0.0
        for event in range(first[post], first[post + 1]):
            option, last = options.first[decisions[event]], options.first[decisions[event] + 1]
            least = options.lumps[option] + values[options.posts[option]]
            for other in range(option + 1, last):
                value = options.lumps[other] + values[options.posts[other]]
                least = value if value < least else least
            rise += rates[event] * (least - own)
        excess = costs[post] - gains[post] - leak * own + discount * rise
        values[post] = own + excess * scale
        if excess < -notable:
            awake[post >> RUN_BITS] = sweep + 1
            for event in range(first[post], first[post + 1]):
                awake[options.posts[options.first[decisions[event]]] >> RUN_BITS] = sweep + 1
