"""The exact derivative of a policy's average cost, from one Poisson solve per recurrent class.

A policy with several classes costs the mean of their costs, weighted by the chance of ending in
each. Those chances move too. Their part of the derivative has the same form as a class's, with the
expected time in each transient state as the distribution, and the eventual cost as the potential.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from planners.errors import warn_of_overflow
from planners.exact.chain import PolicyChain
from planners.exact.flows import overflow
from planners.exact.tables import batches, tables_of
from planners.exact.tabulation import option_weights
from planners.gradients.directions import Direction
from planners.gradients.ticks import ObstacleError, Ticks
from planners.markov.classes import recurrent_classes, restarting
from planners.markov.long_run import absorption
from planners.markov.poisson import solve_poisson, stationary_law
from planners.markov.potentials import Potentials, places_in
from planners.policies.policy import Policy
from planners.policies.table import split_actions
from qenvs import InputError, Model
from qenvs.description import Floats, State
from qenvs.reachable import encode, find

_TOLERANCE = 1e-9
_NUMBERS = 2**21  # in the successors of one batch


@dataclass(frozen=True)
class _Part:
    """One term of the derivative.

    An option counts for its probability, times a weight of its decision state and one of its post.
    """

    decisions: Floats
    posts: Floats
    values: Potentials  # per decision state
    has_costs: bool


@dataclass
class _Sums:
    """Long-run means, and the obstacles that were met, by direction."""

    slopes: Floats
    cost: float = 0.0
    overflow: float = 0.0
    obstacles: dict[int, str] = field(default_factory=dict)


def exact_gradient(
    model: Model, policy: Policy, directions: list[Direction], progress: bool | None
) -> tuple[Floats, dict[int, str]]:
    """Return the derivatives, and the obstacles to those that do not exist."""
    sums = _sums(model, policy, directions, progress)
    warn_of_overflow(model, sums.overflow, "this policy")
    for index in np.flatnonzero(np.isnan(sums.slopes)).tolist():
        try:
            sums.slopes[index] = _limit(policy, directions[index], sums.cost, progress)
        except (ObstacleError, InputError) as obstacle:
            sums.obstacles[index] = f"Changing it opens a way to new states. {obstacle}"
    return sums.slopes, sums.obstacles


def _limit(policy: Policy, direction: Direction, cost: float, progress: bool | None) -> float:
    """Extrapolate from two models just inside the range, whose tables hold the new states."""
    if direction.is_one_sided:
        coefficients, models = zip(*direction.stencil, strict=True)
        near, far = (_sums(each, policy, [direction], progress) for each in models[1:])
        slope = 2 * near.slopes[0] - far.slopes[0]
        noise = _TOLERANCE * abs(cost) * np.abs(coefficients).sum()
        secant = np.dot(coefficients, [cost, near.cost, far.cost])
        if not (near.obstacles or far.obstacles) and np.isclose(secant, slope, 1e-2, noise):
            return float(slope)
    raise ObstacleError("The policy may never return from them, so the cost jumps.")


def _sums(
    model: Model, policy: Policy, directions: list[Direction], progress: bool | None
) -> _Sums:
    tables = tables_of(model, None, progress)
    weights = option_weights(model, tables, policy, progress)
    chain, sums = PolicyChain(tables, weights), _Sums(np.zeros(len(directions)))
    for part in _parts(chain):
        if part.has_costs:
            sums.overflow += overflow(model, tables, part.decisions @ chain.choices)
        for shares, ticks in _ticks(model, policy, chain, weights, part):
            sums.cost += part.has_costs * float(shares @ ticks.costs)
            for index, direction in enumerate(directions):
                try:
                    slopes = ticks.slopes(direction)
                    sums.slopes[index] += shares @ (slopes.drifts + part.has_costs * slopes.costs)
                except ObstacleError as obstacle:
                    sums.obstacles[index] = str(obstacle)
    return sums


def _ticks(
    model: Model, policy: Policy, chain: PolicyChain, weights: Floats, part: _Part
) -> Iterator[tuple[Floats, Ticks]]:
    """Yield the options that have weight, a batch at a time."""
    tables = chain.tables

    def potential(means: Potentials, successors: State) -> Floats:
        """Potentials may be huge, so they are measured from their mean after the same tick."""
        rows = find(tables.decision_keys, encode(tables.radices, successors))
        return part.values.at(rows) - means[:, None]

    owners, means = tables.owners(), part.values.averaged(chain.events)
    shares = part.decisions[owners] * weights * part.posts[tables.option_posts]
    taken = np.flatnonzero(shares)
    width = (len(model.dynamics.events) + 1) * len(model.dynamics.components)
    for batch in batches(len(taken), _NUMBERS // width + 1):
        rows = taken[batch]
        options = split_actions(model, tables.option_actions[rows])
        look_up = partial(potential, means[tables.option_posts[rows]])
        yield shares[rows], Ticks(model, policy, tables.decisions(owners[rows]), options, look_up)


def _parts(chain: PolicyChain) -> Iterator[_Part]:
    """Yield a term for each recurrent class, and if there are several, one for their chances."""
    transient, classes = recurrent_classes(chain.rates, chain.start)
    if len(classes) == 1:
        yield _class_part(chain, classes[0], 1.0)[1]
        return
    restarted, numbers = restarting(chain.rates, chain.start, transient, classes)
    times, chances = absorption(restarted, len(transient))
    costs = np.empty(len(classes))
    for index, members in enumerate(classes):
        costs[index], part = _class_part(chain, members, chances[index])
        yield part
    # With each class's cost paid on entering it, a state's potential is its eventual cost.
    on_entry = np.append(np.zeros(len(transient)), costs - chances @ costs)
    eventual = solve_poisson(restarted, on_entry, _TOLERANCE)[1].at(numbers)
    # Only the post-decision state matters here, so its time is shared among the ways to it.
    time = np.zeros(len(chain.costs))
    time[transient] = times
    posts, ways = chain.distributions(time)[1], chain.choices.sum(axis=0)
    shares = np.divide(posts, ways, out=np.zeros(len(posts)), where=ways > 0)
    values = chain.decision_values(eventual, with_lumps=False)
    yield _Part(np.ones(len(chain.lumps)), shares, values, has_costs=False)


def _class_part(chain: PolicyChain, members: State, chance: float) -> tuple[float, _Part]:
    """Return a class's average cost, and its term of the derivative."""
    rates, size = chain.rates[members][:, members], len(chain.costs)
    grid = chain.grid and chain.grid.take(members)
    cost, potentials = solve_poisson(rates, chain.costs[members], _TOLERANCE, grid)
    law = np.zeros(size)
    law[members] = chance * stationary_law(rates, grid=grid)
    decisions, posts = chain.distributions(law)
    values = chain.decision_values(potentials.at(places_in(members, size)))
    return cost, _Part(decisions, np.ones(len(posts)), values, has_costs=True)
