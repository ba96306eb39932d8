"""From a policy to its relative values, and on to the better policy that is greedy for them."""

import numpy as np

from planners.exact.chain import PolicyChain
from planners.exact.tables import Tables, tables_of
from planners.exact.tabulation import option_weights
from planners.markov.kernels import Indices
from planners.markov.poisson import solve_poisson
from planners.policies.adapters import PolicyLike, as_policy
from planners.policies.table import TablePolicy
from planners.policies.wrappers import EnvLike
from qenvs.description import Floats


def improve(env: EnvLike, policy: PolicyLike, *, deterministic: bool = True) -> TablePolicy:
    """Return the policy after one exact step of policy iteration from `policy`.

    Args:
        env: An env, a vector env or a model.
        policy: Any policy that `evaluate` takes, with one recurrent class.
        deterministic: As in `evaluate`.

    Raises:
        ConvergenceError: If the policy's relative values cannot be certified.

    Examples:
        >>> env = gym.make("qenvs/Polling-v0")
        >>> better = improve(env, planners.baselines(env)["priority"])
        >>> round(planners.evaluate(env, better).cost, 5)
        3.09895
    """
    model, policy = as_policy(env, policy, deterministic)
    tables = tables_of(model)
    weights = option_weights(model, tables, policy)
    chain, taken = PolicyChain(tables, weights), taken_options(tables, weights)
    cost, potentials = solve_poisson(chain.rates, chain.costs, grid=chain.grid)
    values, lumps = chain.post_values(potentials, cost)[tables.option_posts], tables.option_lumps
    present = taken[tables.owners()]
    savings = (values[present] - values) + (lumps[present] - lumps)
    savings[taken] = np.finfo(float).tiny  # a tie changes nothing
    return TablePolicy(model, tables.decision_keys, tables.top_actions(savings))


def taken_options(tables: Tables, weights: Floats) -> Indices:
    """Return an option that the policy takes in each decision state."""
    taken, possible = tables.first_option[:-1].copy(), np.flatnonzero(weights)
    taken[tables.owners()[possible]] = possible
    return taken
