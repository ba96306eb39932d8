"""Choose a closed network's service rates: policy iteration, and gradient descent beside it."""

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
from planners.perturbation.network.rate_control import RateControl, RatePolicy
from planners.perturbation.network.rate_steps import (
    TIE,
    Descent,
    improve_by_load,
    improve_by_state,
    rates_by_load,
)
from planners.perturbation.network.realization import Criterion, per_customer, realization_factors
from planners.policies.wrappers import EnvLike
from qenvs.description import Floats
from qenvs.errors import InputError, shorten
from qenvs.reprs import described

_MAX_CHOICES = 20_000_000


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

    def __repr__(self) -> str:
        cost = self.averages[-1]
        return described(self, network=self.network, cost=cost, converged=self.converged)


def iterate_rates(
    network: ClosedNetwork | EnvLike,
    cost: Cost | None = None,
    levels: ArrayLike | Sequence[ArrayLike] | None = None,
    *,
    criterion: Criterion = "customer",
    load_dependent: bool = False,
    steps: int | None = None,
    iterations: int = 50,
    seed: int = 0,
) -> RateSearch | RatePolicy:
    """Find the best rate for every state and server by Xia and Cao's Algorithm 3.

    With exact factors a converged result is optimal. With estimated ones a rate changes only for
    a gain above two standard errors, so states that the paths seldom visit keep their rates.

    Args:
        network: A closed `ServiceRateControl` env or model, which starts at its lowest positive
            rates. Or a network with the starting rates, which must be among the levels.
        cost: For a network: `cost(queues, rates)`, as for `realization_factors`.
        levels: For a network: the rates that a server may choose, one list for all or for each.
        criterion: Cost per completion ("customer"), or per unit of time ("average" or "time").
            Note that `evaluate` and `gap` count per unit of time unless they are told otherwise.
        load_dependent: Let each rate depend on its server's own queue alone. An iteration then
            changes one server, and no change to a single server improves a converged result. That
            is a local optimum, so with exact factors an env is searched from its highest rates
            too, and the better search is returned.
        steps: Estimate each iteration's factors from a fresh path of this length. By default they
            are exact.
        iterations: The most changes of policy.
        seed: Seeds the paths.

    Returns:
        The network with the last rates, the average cost by iteration, and whether it converged.
        For an env, these are the attributes of a policy.

    Raises:
        InputError: If the env is of another family, is open, or has over 20,000 states.

    Examples:
        >>> env = gym.make("qenvs/ServiceRateControl-v0", instance="xia-cao")
        >>> round(planners.evaluate(env, iterate_rates(env), criterion="customer").cost, 6)
        1.143719
    """
    control = None
    if not isinstance(network, ClosedNetwork):
        control = RateControl(network, cost=cost, levels=levels)
        network, cost, levels = control.slowest, control.cost, control.levels
    network = network.with_rates(network.rates_in(network.states))
    choices = _levels_by_server(levels, network, load_dependent)
    improve = improve_by_load if load_dependent else improve_by_state

    def improved(network: ClosedNetwork, cost: Cost, found: EstimatedFactors) -> Floats:
        return improve(network, cost, choices, found.factors)

    starts = [network]
    if control and load_dependent and steps is None:
        starts.append(network.with_rates(np.broadcast_to(control.edges[-1], network.rates.shape)))
    endings = [_search(each, cost, improved, criterion, steps, iterations, seed) for each in starts]
    ending = min(endings, key=lambda each: each[1][-1].value)
    return RatePolicy(control, *ending) if control else RateSearch(*ending)


def descend_rates(
    network: ClosedNetwork | EnvLike,
    cost: Cost | None = None,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    *,
    step_size: float | None = None,
    criterion: Criterion = "customer",
    steps: int | None = None,
    iterations: int = 50,
    seed: int = 0,
) -> RateSearch | RatePolicy:
    """Improve the rates by projected gradient descent.

    Constant rates stay constant, and rates given by state move separately, as an env's do. Where
    a rate ends between two of an env's levels, the policy draws one of them at each step.

    Args:
        network: An env, as for `iterate_rates`, or a network with the starting rates.
        cost: For a network: `cost(queues, rates)`, as for `realization_factors`.
        bounds: For a network: the least and greatest rate, for all servers or for each.
        step_size: The multiple of the gradient that is subtracted. By default it adapts, so that
            the units of time and cost do not matter.
        criterion: As in `iterate_rates`.
        steps: Estimate each gradient from a fresh path of this length. By default it is exact.
        iterations: The most updates.
        seed: Seeds the paths.

    Returns:
        The network with the last rates, the average cost by iteration, and whether it converged.
        For an env, these are the attributes of a policy.
    """
    control = None
    if not isinstance(network, ClosedNetwork):
        control = RateControl(network, cost=cost, bounds=bounds)
        network, cost = control.slowest, control.cost
    if step_size is not None:
        step_size = checks.number("step_size", step_size, above=0)
    descent = Descent(control.edges if control else _ends(bounds, network), step_size, criterion)

    def moved(network: ClosedNetwork, cost: Cost, found: EstimatedFactors) -> Floats:
        exact_cost = found.average.value if steps is None else None
        pieces = control.gradients(network.rates, found) if control else found.gradient.value[None]
        return descent.step(network, cost, pieces, exact_cost)

    ending = _search(network, cost, moved, criterion, steps, iterations, seed)
    return RatePolicy(control, *ending) if control else RateSearch(*ending)


def _search(
    network: ClosedNetwork,
    cost: Any,
    next_rates: Callable[[ClosedNetwork, Cost, EstimatedFactors], Floats],
    criterion: Criterion,
    steps: int | None,
    iterations: int,
    seed: int,
) -> tuple[ClosedNetwork, tuple[Estimate, ...], bool]:
    """Evaluate the rates and change them, until they stay."""
    iterations = checks.count("iterations", iterations)
    random, averages = np.random.default_rng(checks.seed(seed)), []
    while True:
        if steps is None:
            exact = realization_factors(network, cost)
            values = [
                each(criterion) for each in (exact.average, exact.factors_for, exact.gradient)
            ]
            average, factors, gradient = (Estimate(each, np.zeros_like(each)) for each in values)
            pace = exact.throughput if per_customer(criterion) else 1.0
            found = EstimatedFactors(average, factors, gradient, exact.stationary / pace)
        else:
            path = network.simulate(steps, seed=int(random.integers(2**62)))
            found = estimate_factors(path, network, cost, criterion=criterion)
        averages.append(found.average)
        rates = next_rates(network, cost, found)
        converged = np.allclose(rates, network.rates, rtol=TIE, atol=0)
        if converged or len(averages) > iterations:
            return network, tuple(averages), converged
        network = network.with_rates(rates)


def _ends(bounds: Any, network: ClosedNetwork) -> Floats:
    low, high = (
        checks.one_each("bounds", end, network.stations, "server", above=0)
        for end in checks.pair("bounds", bounds)
    )
    inside = (low <= network.rates) & (network.rates <= high)
    checks.require("rates", network.rates, inside, "within bounds")
    return np.array([low, high])


def _levels_by_server(levels: Any, network: ClosedNetwork, load_dependent: bool) -> list[Floats]:
    if not isinstance(levels, Sequence | np.ndarray) or not len(levels):
        raise InputError(f"levels must be a list of rates, or of lists; got {shorten(levels)}.")
    lists = [levels] * network.stations if np.isscalar(levels[0]) else levels
    if len(lists) != network.stations:
        raise InputError(
            f"levels needs one list per server ({network.stations}); got {len(lists)}."
        )
    choices = [np.unique(checks.numbers("levels", each, above=0)) for each in lists]
    count = (sum if load_dependent else math.prod)(map(len, choices))
    if count * max(len(network.states), 200) > _MAX_CHOICES:
        raise InputError(
            f"levels allow {shorten(count)} combinations in each of "
            f"{len(network.states):,} states, which is too many to compare. Use fewer; if the cost "
            "is linear in the rates, the least and greatest are enough."
        )
    allowed = [np.isin(network.rates[:, server], each) for server, each in enumerate(choices)]
    checks.require("rates", network.rates, np.column_stack(allowed), "one of the levels")
    if load_dependent:
        alike = network.rates == np.take_along_axis(rates_by_load(network), network.states, axis=0)
        checks.require("rates", network.rates, alike, "the same wherever its own queue is as long")
    return choices
