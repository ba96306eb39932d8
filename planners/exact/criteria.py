"""The three things that `solve` can minimise, each reduced to the same iteration."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from planners.errors import ConvergenceError
from planners.exact.bellman import Bellman
from planners.exact.evaluation import evaluate_weights
from planners.exact.flows import completion_rates
from planners.exact.iteration import METHODS, Iteration, certify
from planners.exact.on_decisions import OnDecisions
from planners.exact.on_posts import OnPosts
from planners.exact.tables import Tables
from planners.markov.kernels import Indices
from planners.markov.krylov import dot
from planners.markov.long_run import long_run
from planners.markov.precision import allowed_width
from qenvs import Model
from qenvs.description import Floats

_RATIO_ROUNDS = 50


@dataclass(frozen=True)
class Search:
    """The user's settings for the iteration."""

    method: str
    tolerance: float | None
    max_iterations: int
    progress: bool | None

    def run(
        self,
        bellman: Bellman,
        width: Callable[[Iteration, bool], float],
        bounds: Callable[[Iteration], Iteration] = lambda step: step,
    ) -> list[Iteration]:
        def noted(step: Iteration, stalled: bool) -> float:
            allowed = width(step, stalled)
            bellman.narrowing = allowed / max(step.upper - step.lower, allowed, 1e-300)
            return allowed

        steps = map(bounds, METHODS[self.method][0](bellman))
        return certify(steps, noted, self.max_iterations, self.progress)

    def width(
        self, bellman: Bellman, largest_cost: float, horizon: float = 1.0
    ) -> Callable[[Iteration, bool], float]:
        return lambda step, stalled: allowed_width(
            self.tolerance,
            (step.lower, step.upper),
            horizon * largest_cost,
            np.inf if stalled else horizon * bellman.noise(),
        )


@dataclass(frozen=True)
class Optimum:
    """What a criterion found, besides the picks that it leaves in the `Bellman`."""

    cost: float
    history: list[Iteration]
    values: Floats  # of the posts
    average_cost: float
    posts: Floats  # the policy's long-run distribution


def _largest_cost(tables: Tables) -> float:
    running, lump = (
        float(max(each.max(), -each.min())) for each in (tables.costs, tables.option_lumps)
    )
    return running or tables.rate * lump


def floor_of(model: Model, tables: Tables, criterion: str, discount: float | None) -> float:
    """Return how far apart the default tolerance lets the bounds be, however small the cost."""
    largest = _largest_cost(tables)
    if criterion == "customer":
        largest /= completion_rates(model, tables).max() or 1.0
    return allowed_width(None, (0.0, 0.0), largest / (1 - (discount or 0.0)), np.inf)


def bellman_for(tables: Tables, costs: Floats, discount: float = 1.0) -> Bellman:
    """Return the form of the optimality equation that has fewer unknowns."""
    form = OnPosts if len(tables.post_keys) <= len(tables.decision_keys) else OnDecisions
    return form(tables, costs, discount)


def _long_run(bellman: Bellman, tolerance: float | None) -> tuple[float, Floats]:
    """Return the mean residual under the picks, and their distribution over the posts."""
    chain, start = bellman.chain(), np.zeros(len(bellman.values))
    start[bellman.start()[0]] = 1.0
    found = long_run(chain, bellman.residuals, start, tolerance, bellman.grid)
    return found.cost, bellman.posts(found.distribution)


def _evaluate(tables: Tables, picks: Indices) -> tuple[float, Floats]:
    """Return the average cost of some picks, and their distribution over the posts."""
    plain = bellman_for(tables, tables.costs)
    plain.picks = picks
    plain.sweep(improves=False)  # with values of 0, the residuals are the costs
    return _long_run(plain, None)


def _average(model: Model, tables: Tables, bellman: Bellman, search: Search) -> Optimum:
    history = search.run(bellman, search.width(bellman, _largest_cost(tables)))
    values = bellman.post_values()
    # The residuals have the same mean as the costs, and are level already: no Poisson solve.
    cost, posts = _long_run(bellman, np.inf)
    cost = min(max(cost, history[-1].lower), history[-1].upper)
    return Optimum(cost, history, values, cost, posts)


def discounted_bounds(bellman: Bellman, tables: Tables, step: Iteration) -> Iteration:
    """Turn the range of the residuals into bounds on the discounted cost from the start."""
    value = bellman.start()[1]
    lower, upper = tables.rate * (value + np.array([step.lower, step.upper]) / bellman.leak)
    return Iteration(float(lower), float(upper), step.changes)


def _discounted(model: Model, tables: Tables, bellman: Bellman, search: Search) -> Optimum:
    width = search.width(bellman, _largest_cost(tables), tables.rate / bellman.leak)
    history = search.run(bellman, width, partial(discounted_bounds, bellman, tables))
    cost = (history[-1].lower + history[-1].upper) / 2
    values = bellman.post_values()
    return Optimum(cost, history, values, *_evaluate(tables, bellman.picks))


def _per_customer(model: Model, tables: Tables, bellman: Bellman, search: Search) -> Optimum:
    """Dinkelbach's method: pay a price per completion, and lower it to the best policy's ratio.

    A price is a lower bound on every policy's ratio once no policy profits from it.
    """
    completions, largest = completion_rates(model, tables), _largest_cost(tables)
    history: list[Iteration] = []
    price = typical = largest / (completions.max() or 1.0)
    width, best = 1e-6 * largest, None
    for _ in range(_RATIO_ROUNDS if completions.any() else 0):
        bellman.costs = tables.costs - price * completions
        steps = search.run(bellman, partial(_constant, width))
        changes = sum(step.changes for step in steps)
        if best is not None and steps[-1].lower >= 0:
            values = bellman.post_values()
            ratio, bellman.picks, measures = best
            if tables.is_small:  # solved directly, so it can agree with `evaluate` to the last bit
                weights = np.bincount(bellman.picks, minlength=len(tables.option_posts))
                ratio = evaluate_weights(model, tables, weights.astype(float)).cost_per_customer
            history.append(Iteration(price, ratio, changes))
            return Optimum(ratio, history, values, *measures)
        cost, posts = _evaluate(tables, bellman.picks)
        if (completion_rate := dot(posts, completions)) <= 0:
            price = 10 * price if best is None else price
            continue
        best = (ratio := cost / completion_rate), bellman.picks.copy(), (cost, posts)
        history.append(Iteration(-np.inf, ratio, changes))
        noise = 10 * bellman.noise() / completion_rate
        margin = allowed_width(search.tolerance, (ratio, ratio), typical, noise)
        price, width = ratio - margin, margin * completion_rate / 2
    raise ConvergenceError(
        "criterion='customer' found no least cost per completion. It needs a model with events "
        "marked as completions, and a positive cost for a policy that stops them altogether."
    )


def _constant(width: float, step: Iteration, stalled: bool) -> float:
    return width


CRITERIA = {"average": _average, "customer": _per_customer, "discounted": _discounted}
