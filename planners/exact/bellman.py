"""The optimality equation over the tables: what its two forms have in common.

Its unknowns are the values of the posts, or those of the decision states. Either gives the other,
and the residuals of either bracket the optimum, so a solver takes the form that has fewer.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from planners.exact.tables import Tables
from planners.markov.blocks import Blocks
from planners.markov.kernels import Indices, Rates
from planners.markov.precision import rounding
from qenvs.compiled.jit import jit
from qenvs.description import Floats, State

TIGHT = True  # see qenvs/compiled/tight.py
RUN_BITS, RUN_END = 4, 15  # `relax` wakes states in runs of 16
_MOST_RELAXATIONS = 30
_OVERHEAD = 0.03  # of a relaxation that wakes no state


class Options(NamedTuple):
    """The options of the decision states."""

    first: Indices
    posts: Indices
    lumps: Floats


class Bellman(ABC):
    """Values of some states, the options that are greedy for them, and the residuals.

    Attributes:
        events: The rates from posts to decision states.
        costs: Per post.
        leak: The rate at which the future is forgotten, with a `discount` per tick.
        picks: The option that each decision state takes.
        blocks: In which threads can work on the states, whatever the picks.
        is_warm: Whether the values come from a solution that is probably near this one.
        narrowing: The share of their distance to which the bounds must still shrink, if known.
        most_work: What `relax` may spend, in relaxations of all states.
    """

    blocks: Blocks
    is_warm, narrowing, most_work = False, 0.0, 4.0

    def __init__(self, tables: Tables, keys: State, costs: Floats, discount: float) -> None:
        self.tables, self.costs, self.grid = tables, costs, tables.grid(keys)
        self.options = Options(tables.first_option, tables.option_posts, tables.option_lumps)
        self.events = Rates(tables.first_event, tables.event_decisions, tables.event_rates)
        self.rate, self.discount = tables.rate, float(discount)
        self.leak = (1 - discount) * tables.rate
        self.values, self.residuals = np.zeros(len(keys)), np.empty(len(keys))
        self.picks = tables.first_option[:-1].copy()

    def noise(self) -> float:
        """Return how far apart rounding alone keeps the residuals."""
        return rounding(self.rate, self.values)

    def pick_for(self, post_values: Floats, improves: bool = True) -> tuple[Floats, int]:
        """Pick greedy options. Return the decision states' values, and how many picks changed."""
        best = np.empty(len(self.picks))
        arguments = self.options, post_values, improves, self.picks, best
        return best, sum(Blocks(len(best)).each(_pick, *arguments))

    def relax(self, gains: Floats, notable: float) -> None:
        """Improve actions and values together, by Gauss-Seidel sweeps.

        `gains` are the residuals that the states would have if no action changed. The first sweep
        takes all states. Later ones follow the front where a better action has lowered a residual
        by more than `notable`, and so move a switching curve far at little cost.
        """
        awake = np.zeros((len(gains) >> RUN_BITS) + 1, np.uint32)  # the last sweep that takes a run
        work = 0.0
        for sweep in range(_MOST_RELAXATIONS):
            share = np.count_nonzero(awake >= sweep) / len(awake)
            if share == 0 or work + share > self.most_work:
                return
            self._relax(gains, notable, awake, sweep, self.values)
            work += share + _OVERHEAD

    @abstractmethod
    def sweep(self, improves: bool = True) -> tuple[float, float, int]:
        """Pick greedy options if it `improves`. Return the residuals' range, and the changes."""

    @abstractmethod
    def _relax(self, *arguments: Any) -> None:
        """Run the form's Gauss-Seidel sweep each way. It takes the arguments of its kernel."""

    @abstractmethod
    def chain(self) -> Rates:
        """Return the picks' chain, without the discount. The next call may overwrite it."""

    @abstractmethod
    def start(self) -> tuple[int, float]:
        """Return the chain's first state, and the value of the initial decision state."""

    @abstractmethod
    def posts(self, law: Floats) -> Floats:
        """Turn a distribution over the chain's states into one over the posts."""

    @abstractmethod
    def post_values(self) -> Floats:
        """Return the values of the posts. After a sweep, the picks are then greedy for them."""

    @abstractmethod
    def take_post_values(self, values: Floats) -> None:
        """Go on from these values of the posts."""


def joined(found: list[tuple[float, float, int]]) -> tuple[float, float, int]:
    """Return what a sweep found in all blocks together. A NaN in one shows."""
    lowers, uppers, changes = zip(*found, strict=True)
    return float(np.min(lowers)), float(np.max(uppers)), int(sum(changes))


@jit
def _pick(
    options: Options,
    values: Floats,
    improves: bool,
    picks: Indices,
    best: Floats,
    start: int,
    end: int,
) -> int:
    first, posts, lumps = options
    changes = 0
    for decision in range(start, end):
        pick = picks[decision]  # a tie changes nothing
        least = lumps[pick] + values[posts[pick]]
        if improves and first[decision + 1] - first[decision] > 1:
            for option in range(first[decision], first[decision + 1]):
                value = lumps[option] + values[posts[option]]
                if value < least:
                    least, pick = value, np.uint32(option)
            changes += pick != picks[decision]
        picks[decision], best[decision] = pick, least
    return changes
