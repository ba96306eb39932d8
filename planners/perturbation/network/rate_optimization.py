"""Choose a closed network's service rates: policy iteration, and gradient descent beside it."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from planners import checks
from planners.estimates import Estimate
from planners.perturbation.network.closed import ClosedNetwork, Cost
from planners.perturbation.network.propagation import EstimatedFactors, estimate_factors
from planners.perturbation.network.realization import Criterion, realization_factors
from qenvs.description import Floats
from qenvs.errors import InputError, shorten

_MAX_CHOICES = 20_000_000
_TIE = 1e-10


@dataclass(frozen=True)
class RateSearch:
    """Where a search over service rates ended.

    Attributes:
        network: The network with the final rates.
        averages: The average cost at the start and after each change. Exact ones have no error.
        converged: Whether the last evaluation found nothing to change.
    """

    network: ClosedNetwork
    averages: tuple[Estimate, ...]
    converged: bool


def iterate_rates(
    network: ClosedNetwork,
    cost: Cost,
    levels: ArrayLike | Sequence[ArrayLike],
    *,
    criterion: Criterion = "customer",
    steps: int | None = None,
    iterations: int = 50,
    seed: int = 0,
) -> RateSearch:
    """Find the best rate for every state and server by Xia and Cao's Algorithm 3.

    With exact factors a converged result is optimal. With estimated ones a rate changes only for
    a gain above two standard errors, so states that the paths seldom visit keep their rates.

    Args:
        network: The network with the starting rates, which must be among the levels.
        cost: `cost(queues, rates)`, as for `realization_factors`.
        levels: The rates that a server may choose: one list for all, or one for each.
        criterion: Cost per completion ("customer") or per unit of time ("time").
        steps: Estimate each iteration's factors from a fresh path of this length. By default they
            are exact.
        iterations: The most changes of policy.
        seed: Seeds the paths.

    Returns:
        The network with the last rates, the average cost by iteration, and whether it converged.
    """
    network = network.with_rates(network.rates_in(network.states))
    choices = _levels_by_server(levels, network)

    def improved(network: ClosedNetwork, found: EstimatedFactors) -> Floats:
        return _improve(network, cost, choices, found.factors)

    return _search(network, cost, improved, criterion, steps, iterations, seed)


def descend_rates(
    network: ClosedNetwork,
    cost: Cost,
    bounds: tuple[ArrayLike, ArrayLike],
    *,
    step_size: float,
    criterion: Criterion = "customer",
    steps: int | None = None,
    iterations: int = 50,
    seed: int = 0,
) -> RateSearch:
    """Improve the rates by projected gradient descent with a fixed step size.

    Constant rates stay constant, and rates given by state move separately.

    Args:
        network: The network with the starting rates.
        cost: `cost(queues, rates)`, as for `realization_factors`.
        bounds: The least and greatest rate, for all servers or for each.
        step_size: The multiple of the gradient that is subtracted.
        criterion: Cost per completion ("customer") or per unit of time ("time").
        steps: Estimate each gradient from a fresh path of this length. By default it is exact.
        iterations: The most updates.
        seed: Seeds the paths.

    Returns:
        The network with the last rates, the average cost by iteration, and whether it converged.
    """
    step_size = checks.number("step_size", step_size, above=0)
    low, high = (
        checks.one_each("bounds", end, network.stations, "server", above=0)
        for end in checks.pair("bounds", bounds)
    )
    inside = (low <= network.rates) & (network.rates <= high)
    checks.require("rates", network.rates, inside, "within bounds")

    def moved(network: ClosedNetwork, found: EstimatedFactors) -> Floats:
        return np.clip(network.rates - step_size * np.nan_to_num(found.gradient.value), low, high)

    return _search(network, cost, moved, criterion, steps, iterations, seed)


def _search(
    network: ClosedNetwork,
    cost: Cost,
    next_rates: Callable[[ClosedNetwork, EstimatedFactors], Floats],
    criterion: Criterion,
    steps: int | None,
    iterations: int,
    seed: int,
) -> RateSearch:
    """Evaluate the rates and change them, until they stay."""
    iterations = checks.count("iterations", iterations)
    random, averages = np.random.default_rng(checks.seed(seed)), []
    while True:
        if steps is None:
            exact = realization_factors(network, cost)
            values = [
                each(criterion) for each in (exact.average, exact.factors_for, exact.gradient)
            ]
            found = EstimatedFactors(*(Estimate(value, np.zeros_like(value)) for value in values))
        else:
            path = network.simulate(steps, seed=int(random.integers(2**62)))
            found = estimate_factors(path, network, cost, criterion=criterion)
        averages.append(found.average)
        rates = next_rates(network, found)
        converged = np.allclose(rates, network.rates, rtol=_TIE, atol=0)
        if converged or len(averages) > iterations:
            return RateSearch(network, tuple(averages), converged)
        network = network.with_rates(rates)


def _levels_by_server(levels: Any, network: ClosedNetwork) -> list[Floats]:
    if not isinstance(levels, Sequence | np.ndarray) or not len(levels):
        raise InputError(f"levels must be a list of rates, or of lists; got {shorten(levels)}.")
    lists = [levels] * network.stations if np.isscalar(levels[0]) else levels
    if len(lists) != network.stations:
        raise InputError(
            f"levels needs one list per server ({network.stations}); got {len(lists)}."
        )
    choices = [np.unique(checks.numbers("levels", each, above=0)) for each in lists]
    if math.prod(map(len, choices)) * max(len(network.states), 200) > _MAX_CHOICES:
        raise InputError(
            f"levels allow {shorten(math.prod(map(len, choices)))} combinations in each of "
            f"{len(network.states):,} states, which is too many to compare. Use fewer; if the cost "
            "is linear in the rates, the least and greatest are enough."
        )
    allowed = [np.isin(network.rates[:, server], each) for server, each in enumerate(choices)]
    checks.require("rates", network.rates, np.column_stack(allowed), "one of the levels")
    return choices


def _improve(
    network: ClosedNetwork, cost: Cost, choices: list[Floats], factors: Estimate
) -> Floats:
    """Return each state's best rates, by the gain that is left after allowing for error."""
    states, current = network.states, network.rates
    costs = network.cost_rates(cost, states)
    best, gains = current.copy(), _TIE * (np.abs(costs) + np.nansum(np.abs(factors.value), axis=1))
    for combination in itertools.product(*choices):
        rates = np.tile(combination, (len(states), 1))
        speedups = rates / current - 1
        savings = speedups * factors.value - 2 * np.abs(speedups) * factors.stderr
        # An unknown factor is NaN, which rules out a change to that server alone.
        gain = np.where(speedups == 0, 0, savings).sum(axis=1)
        gain += costs - network.cost_rates(cost, states, rates)
        better = gain > gains
        best[better], gains[better] = combination, gain[better]
    return best
