"""How long a chain takes to reach a set of states, however rarely it does."""

from typing import Any, NamedTuple

import numpy as np

from planners.markov.classes import reached_from, restarting
from planners.markov.elimination import stationary_by_elimination
from qenvs.compiled.jit import jit
from qenvs.description import Floats, Integers

_QUICK, _PATIENT = 2e8, 3e10  # multiplications in an elimination
_WALKED_STEPS = 2 * 10**7
_ENOUGH_WALKS = 400  # for a standard error of about 5%


class Passage(NamedTuple):
    """The way from a chain's start into a set.

    Attributes:
        steps: The expected number of steps.
        cost: The mean cost per step on the way.
        is_bound: Whether `steps` is only a lower bound, since the chain is too large to tell more.
    """

    steps: float
    cost: float
    is_bound: bool = False


def is_quick(rates: Any, start: Floats, is_target: Any, steps: float) -> bool:
    """Return whether a few seeded walks reach the set within about `steps` each.

    The rows of `rates`, here and below, have equal sums, and so stand for steps.
    """
    walks = 4
    budget = int(min(walks * steps, _WALKED_STEPS))
    return _walks(rates, start, is_target, np.zeros(len(start)), walks, budget)[0] == walks


def passage(rates: Any, costs: Floats, start: Floats, is_target: Any) -> Passage:
    """Return the way into a set that the chain is sure to reach.

    It is exact if elimination is affordable. Otherwise seeded walks estimate it, or bound it.
    """
    if not start[~is_target].any():
        return Passage(0.0, 0.0)
    if found := _by_elimination(rates, costs, start, is_target, _QUICK):
        return found
    ended, steps, cost = _walks(rates, start, is_target, costs, 25 * _ENOUGH_WALKS, _WALKED_STEPS)
    if ended >= _ENOUGH_WALKS:
        return Passage(steps / ended, cost / steps)
    # Three standard deviations more of the walks might have ended, by chance.
    bound = Passage(steps / (ended + 3 * np.sqrt(ended) + 5), cost / steps, is_bound=True)
    return _by_elimination(rates, costs, start, is_target, _PATIENT) or bound


def _by_elimination(
    rates: Any, costs: Floats, start: Floats, is_target: Any, most_work: float
) -> Passage | None:
    stopped = rates.multiply(~is_target[:, None]).tocsr()
    stopped.eliminate_zeros()
    reached = reached_from(stopped, start)
    before = reached[~is_target[reached]]
    restarted = restarting(rates, start, before, [np.flatnonzero(is_target)])[0]
    if (law := stationary_by_elimination(restarted, most_work)) is None:
        return None
    with np.errstate(divide="ignore", over="ignore"):
        stays = law[:-1].sum() / law[-1]  # in the set, which each last 1 / rates.max()
    steps = stays * rates[[0]].sum() / rates.max()
    return Passage(float(steps), float(law[:-1] @ costs[before] / law[:-1].sum()))


def _walks(
    rates: Any, start: Floats, is_target: Any, costs: Floats, walks: int, budget: int
) -> tuple[int, int, float]:
    generator, origins = np.random.default_rng(0), np.flatnonzero(start)
    starts = generator.choice(origins, walks, p=start[origins] / start.sum())
    matrix = rates.indptr.astype(np.int64), rates.indices, rates.data
    return _walk(*matrix, float(rates[[0]].sum()), starts, is_target, costs, budget, generator)


@jit
def _walk(
    first: Integers,
    targets: Integers,
    rates: Floats,
    total_rate: float,
    starts: Integers,
    is_target: Any,
    costs: Floats,
    budget: int,
    generator: Any,
) -> tuple[int, int, float]:
    """Return how many walks ended within `budget` steps in all, and their steps and cost."""
    steps, cost = 0, 0.0
    for walk in range(len(starts)):
        state = starts[walk]
        while not is_target[state]:
            if steps == budget:
                return walk, steps, cost
            steps, cost = steps + 1, cost + costs[state]
            entry, point = first[state], generator.random() * total_rate
            while point >= rates[entry] and entry + 1 < first[state + 1]:
                entry, point = entry + 1, point - rates[entry]
            state = targets[entry]
    return len(starts), steps, cost
