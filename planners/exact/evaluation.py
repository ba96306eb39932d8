"""The exact long-run cost of any policy."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from planners import checks
from planners.errors import warn_of_overflow
from planners.exact.chain import PolicyChain
from planners.exact.tables import BATCH, Tables, batches, tables_of
from planners.exact.tabulation import option_weights
from planners.markov.long_run import long_run
from planners.policies.adapters import PolicyLike, as_policy
from planners.policies.wrappers import EnvLike
from qenvs import Averages, Model
from qenvs.description import Floats, Performance, State


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The long-run behaviour of a policy from the env's initial state.

    Attributes:
        cost: The average cost per unit of time: minus the mean reward per step.
        bounds: A bracket on `cost`. Its ends coincide where the chain was solved directly.
        overflow_probability: The share of time that some queue is full.
        n_classes: The number of recurrent classes that the policy can end in.
        stationary: The share of steps at which the policy sees each of `observations`.
    """

    cost: float
    bounds: tuple[float, float]
    overflow_probability: float
    n_classes: int
    stationary: Floats = field(repr=False)
    model: Model = field(repr=False)
    _posts: Floats = field(repr=False)
    _tables: Tables = field(repr=False)

    @property
    def observations(self) -> NDArray[np.float32]:
        """Every observation that the model can produce, in the order of `stationary`."""
        return self.model.dynamics.observe(self._tables.decisions())

    @cached_property
    def averages(self) -> Averages:
        """The time averages of the state, and the rates of the events."""
        dynamics = self.model.dynamics
        mean, occupied = np.zeros((2, len(dynamics.components)))
        flows = np.zeros(len(dynamics.events))
        visited = np.flatnonzero(self._posts)
        for rows, states, rates in _event_rates(self.model, self._tables, visited):
            shares = self._posts[rows]
            mean += shares @ states
            occupied += shares @ (states > 0)
            flows += shares @ rates
        return Averages(mean, occupied, flows, dynamics.events)

    @property
    def performance(self) -> Performance:
        """Queue lengths, waits, utilisation and losses, as `{measure: {place: value}}`."""
        return self.model.performance(self.averages)

    @property
    def completion_rate(self) -> float:
        """Service completions per unit of time, at all servers together."""
        return float(self.averages.event_rates @ _is_completion(self.model))

    @property
    def cost_per_customer(self) -> float:
        """The cost per service completion, which `criterion="customer"` minimises."""
        return self.cost / self.completion_rate if self.completion_rate else np.inf


def evaluate(
    env: EnvLike,
    policy: PolicyLike,
    *,
    deterministic: bool = True,
    tolerance: float | None = None,
    max_memory: float | None = None,
    progress: bool | None = None,
) -> Evaluation:
    """Compute a policy's average cost exactly, without simulation.

    Args:
        env: An env, a vector env or a model. Wrappers that change observations or actions are
            applied, or refused by name.
        policy: A trained Stable-Baselines3 model, a planner's policy, or a function from one
            observation to an action or to the probabilities of all actions.
        deterministic: Whether a trained model takes its likeliest action, or samples.
        tolerance: As in `solve`.
        max_memory: As in `solve`.
        progress: As in `solve`.

    Returns:
        The cost with its bounds, the stationary distribution and the performance measures.

    Examples:
        >>> env = gym.make("qenvs/ParallelRouting-v0", arrival_rate=1, service_rates=[1, 1])
        >>> round(evaluate(env, lambda seen: [0.5, 0.5]).cost, 6)  # two M/M/1 queues at load 0.5
        2.0
    """
    checks.tolerance(tolerance)
    model, policy = as_policy(env, policy, deterministic)
    tables = tables_of(model, max_memory, progress)
    weights = option_weights(model, tables, policy, progress)
    evaluation = evaluate_weights(model, tables, weights, tolerance)
    warn_of_overflow(model, evaluation.overflow_probability, "this policy")
    return evaluation


def evaluate_weights(
    model: Model, tables: Tables, weights: Floats, tolerance: float | None = None
) -> Evaluation:
    """Evaluate the policy that takes each option of the tables with these probabilities."""
    chain = PolicyChain(tables, weights)
    found = long_run(chain.rates, chain.costs, chain.start, tolerance, chain.grid)
    decisions, posts = chain.distributions(found.distribution)
    full = overflow(model, tables, posts)
    return Evaluation(
        found.cost, found.bounds, full, found.n_classes, decisions, model, posts, tables
    )


def overflow(model: Model, tables: Tables, posts: Floats) -> float:
    """Return the probability, under a distribution over the posts, that some queue is full."""
    visited = np.flatnonzero(posts)
    keys, is_full = tables.post_keys[visited], np.zeros(len(visited), dtype=bool)
    for queue in model.dynamics.queues:
        stride, radix = np.prod(tables.radices[queue + 1 :]), tables.radices[queue]
        is_full |= keys // stride - keys // (stride * radix) * radix == radix - 1
    return min(float(posts[visited[is_full]].sum()), 1.0)


def completion_rates(model: Model, tables: Tables) -> Floats:
    """Return the rate of service completions in each post."""
    parts = _event_rates(model, tables, np.arange(len(tables.costs)))
    return np.concatenate([rates @ _is_completion(model) for _, _, rates in parts])


def _is_completion(model: Model) -> Floats:
    return np.array([event.completion for event in model.dynamics.events], dtype=float)


def _event_rates(
    model: Model, tables: Tables, rows: State
) -> Iterator[tuple[State, State, Floats]]:
    for part in batches(len(rows), BATCH // len(model.dynamics.events) + 1):
        states = tables.posts(rows[part])
        yield rows[part], states, model.dynamics.branches(states).rates[:, :-1]
