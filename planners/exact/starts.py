"""Start the solver from a policy, or from the solution of a similar model."""

import numpy as np

from planners.exact.bellman import Bellman
from planners.exact.chain import PolicyChain
from planners.exact.improvement import taken_options
from planners.exact.iteration import follow_picks
from planners.exact.solution import Solution
from planners.exact.tables import batches
from planners.exact.tabulation import option_weights
from planners.markov import kernels, multigrid
from planners.markov.potentials import Potentials
from planners.policies.policy import Policy
from qenvs import InputError, Model
from qenvs.description import State
from qenvs.errors import shorten
from qenvs.reachable import encode


def start_from_policy(bellman: Bellman, model: Model, policy: Policy) -> None:
    """Start from a policy's values over a long but finite horizon, which every policy has."""
    tables = bellman.tables
    weights = option_weights(model, tables, policy)
    chain, shift = PolicyChain(tables, weights), 1e-4 * tables.rate
    level = multigrid.build(kernels.from_sparse(chain.rates), shift, chain.grid)
    values = multigrid.solve(level, chain.costs, 1e-4, 60)[0]
    del level
    bellman.picks = taken_options(tables, weights)
    potentials, cost = Potentials.of(values - values[0]), shift * values[0]
    bellman.take_post_values(chain.post_values(potentials, cost).rounded())


def start_from_solution(bellman: Bellman, model: Model, earlier: Solution) -> None:
    """Start from a solution's actions, and from its values too if the states are the same."""
    _check_fit(model, earlier.model)
    tables, policy = bellman.tables, earlier.policy
    is_alike = np.array_equal(policy.radices, tables.radices)
    if is_alike and np.array_equal(policy.keys, tables.decision_keys):
        actions = policy.actions
        if len(earlier.values) == len(tables.costs):
            bellman.take_post_values(earlier.values - earlier.values.min())
    else:
        actions = np.empty(len(tables.decision_keys), np.uint32)
        for rows in batches(len(actions)):
            states = _stretched(tables.decisions(rows), tables.radices - 1, policy.radices - 1)
            places = np.searchsorted(policy.keys, encode(policy.radices, states))
            actions[rows] = policy.actions[np.minimum(places, len(policy.keys) - 1)]
    # Where an action is masked here, the first option stands in.
    bellman.picks = taken_options(tables, tables.option_actions == actions[tables.owners()])
    follow_picks(bellman)


def _check_fit(model: Model, earlier: Model) -> None:
    ours, theirs = (
        ([each.name for each in dynamics.components], list(map(len, dynamics.actions)))
        for dynamics in (model.dynamics, earlier.dynamics)
    )
    if ours != theirs:
        raise InputError(
            f"start is a solution with the components {shorten(theirs[0], 200)} and {theirs[1]} "
            f"actions, but this model has {shorten(ours[0], 200)} and {ours[1]}. Start from a "
            "model that differs only in its rates, costs or capacities, or leave start out."
        )


def _stretched(states: State, highs: State, earlier_highs: State) -> State:
    """Return the earlier model's states that stand for these.

    A state near either end of a component keeps its distance from that end, since that is what
    the best action there depends on. The places between are spread evenly.
    """
    found = np.empty_like(states)
    for component, (high, earlier) in enumerate(zip(highs, earlier_highs, strict=True)):
        end = min(high, earlier) // 5
        ours, theirs = ([0, end, each - end, each] for each in (high, earlier))
        levels = np.interp(np.arange(high + 1), ours, theirs)
        found[:, component] = np.rint(levels).astype(np.int64)[states[:, component]]
    return found
