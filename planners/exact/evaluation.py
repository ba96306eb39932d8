"""The exact cost of any policy, in the long run or over an episode."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from planners import checks
from planners.errors import (
    OVERFLOW_WARNING,
    ConvergenceError,
    TrapWarning,
    TruncationWarning,
    ignoring,
    user_level,
    warn_of_overflow,
)
from planners.exact.chain import PolicyChain
from planners.exact.columns import Column, action_columns, by_state
from planners.exact.fates import fates_of
from planners.exact.flows import averages_of, completion_rates, is_completion, overflow
from planners.exact.tables import Tables, tables_of
from planners.exact.tabulation import option_weights
from planners.exact.traps import Trap, find_trap
from planners.exact.units import Criterion, check_criterion, ratio_bounds
from planners.frames import frame
from planners.markov.classes import recurrent_classes
from planners.markov.long_run import long_run
from planners.markov.precision import AIM
from planners.markov.transient import occupancy
from planners.policies.adapters import PolicyLike, as_policy
from planners.policies.table import split_actions
from planners.policies.wrappers import EnvLike
from qenvs import Averages, Model
from qenvs.description import Fates, Floats, Performance
from qenvs.model import calls_of, performance_of
from qenvs.reprs import described

if TYPE_CHECKING:
    import pandas

_LONGEST = 10**15  # horizon
_MOST_WORK = 3e11  # multiplications for one horizon: some minutes


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The behaviour of a policy from the env's initial state, in the long run or over `horizon`.

    Attributes:
        cost: The average cost per unit of time: minus the mean reward per step. Under the customer
            criterion it is per completion, and infinite if the policy completes nothing.
        bounds: A bracket on `cost`. Its ends coincide where the chain was solved directly.
        overflow_probability: The share of time that some queue is full.
        n_classes: The number of recurrent classes that the policy can end in.
        stationary: The share of steps at which the policy sees each of `observations`.
        trap: What the policy ends up caught in, if anything.
        horizon: The number of steps that the figures are means over; None for the long run.
        criterion: `"average"` or `"customer"`: what `cost` and `bounds` are counted per.
    """

    cost: float
    bounds: tuple[float, float]
    overflow_probability: float
    n_classes: int
    stationary: Floats = field(repr=False)
    model: Model = field(repr=False)
    _posts: Floats = field(repr=False)
    _tables: Tables = field(repr=False)
    trap: Trap | None = field(default=None, repr=False)
    horizon: int | None = field(default=None, repr=False)
    _law: Floats | None = field(default=None, repr=False)  # over the states of the policy's chain
    criterion: Criterion = field(default="average", repr=False)
    _average_cost: float | None = field(default=None, repr=False)  # where `cost` is not that
    _weights: Floats | None = field(default=None, repr=False)  # of the options; not in old pickles

    def __repr__(self) -> str:
        names = "cost", "bounds", "overflow_probability", "n_classes", "criterion", "horizon"
        trap = self.trap and self.trap.description
        return described(self, **{name: getattr(self, name) for name in names}, trap=trap)

    @property
    def average_cost(self) -> float:
        """The cost per unit of time, whatever the criterion."""
        return self.cost if self._average_cost is None else self._average_cost

    @property
    def observations(self) -> NDArray[np.float32]:
        """Every observation that the model can produce, in the order of `stationary`."""
        return self.model.dynamics.observe(self._tables.decisions())

    @cached_property
    def averages(self) -> Averages:
        """The time averages of the state, and the rates of the events."""
        return averages_of(self.model, self._tables, self._posts)

    @property
    def performance(self) -> Performance:
        """Queue lengths, waits, utilisation and losses, as `{measure: {place: value}}`.

        All are exact, but for a large centre's service level, which is then a `qenvs.Simulated`.
        """
        return performance_of(self.model, replace(self.averages, fates=self._fates))

    @cached_property
    def _fates(self) -> Fates | None:
        if (calls := calls_of(self.model)) is None or self._weights is None:
            return None
        return fates_of(calls, self._tables, self._weights, self._posts, self.horizon is None)

    @property
    def completion_rate(self) -> float:
        """Service completions per unit of time, at all servers together."""
        return float(self.averages.event_rates @ is_completion(self.model))

    @property
    def cost_per_customer(self) -> float:
        """The cost per service completion, which `criterion="customer"` minimises."""
        if self.criterion == "customer":
            return self.cost
        return self.cost / self.completion_rate if self.completion_rate else np.inf

    def to_frame(self) -> "pandas.DataFrame":
        """Return a pandas table with a row per observation.

        It has the components, the policy's likeliest `action` and its `probability`, and the
        `frequency` from `stationary`. A masked action counts as the one that the env takes.
        """
        return frame(by_state(self.model, self._tables, self._columns()))

    def _columns(self) -> Iterator[Column]:
        tables, weights = self._tables, self._weights
        if weights is not None:
            actions = split_actions(self.model, tables.top_actions(weights))
            yield from action_columns(self.model, actions)
            yield "probability", np.maximum.reduceat(weights, tables.first_option[:-1])
        yield "frequency", self.stationary


def evaluate(
    env: EnvLike,
    policy: PolicyLike,
    *,
    criterion: Criterion = "average",
    deterministic: bool = True,
    horizon: int | None = None,
    tolerance: float | None = None,
    max_memory: float | None = None,
    progress: bool | None = None,
) -> Evaluation:
    """Compute a policy's average cost exactly, without simulation.

    Args:
        env: An env, a vector env or a model. Wrappers that change observations or actions are
            applied, or refused by name.
        policy: A trained Stable-Baselines3 model, a PyTorch module that gives logits, a planner's
            policy, or a function of `(observation)` or `(observation, mask)` that returns an
            action or the probabilities of all actions.
        criterion: Count the cost per unit of time, or per service completion (`"customer"`).
        deterministic: Whether a trained model takes its likeliest action, or samples.
        horizon: In place of the long run, take this many steps from the start. `cost` is then
            minus an episode's expected return, divided by its length. Per completion, it is the
            expected cost of those steps over their expected completions.
        tolerance: As in `solve`.
        max_memory: As in `solve`.
        progress: As in `solve`.

    Returns:
        The cost with its bounds, the stationary distribution and the performance measures.

    Warns:
        TrapWarning: If the policy stops serving for good, or is caught after a rare event.
        TruncationWarning: If a queue is often full otherwise.
        PolicyWarning: If an agent's normaliser is empty, or seems to be missing.

    Examples:
        >>> env = gym.make("qenvs/ParallelRouting-v0", arrival_rate=1, service_rates=[1, 1])
        >>> round(evaluate(env, lambda seen: [0.5, 0.5]).cost, 6)  # two M/M/1 queues at load 0.5
        2.0
        >>> round(evaluate(env, lambda seen: [0.5, 0.5], horizon=100).cost, 3)  # it starts empty
        1.762
    """
    checks.tolerance(tolerance)
    horizon = None if horizon is None else checks.count("horizon", horizon, most=_LONGEST)
    model, policy = as_policy(env, policy, deterministic)
    check_criterion(model, criterion)
    tables = tables_of(model, max_memory, progress)
    chain = PolicyChain(tables, option_weights(model, tables, policy, progress))
    if horizon is None:
        return judge(model, chain, tolerance, criterion)
    in_the_long_run = None
    with suppress(ConvergenceError), ignoring(TrapWarning, TruncationWarning):
        in_the_long_run = judge(model, chain)
    episode = over_episode(
        model,
        chain,
        horizon,
        in_the_long_run,
        tolerance or AIM,
        progress=progress,
        criterion=criterion,
    )
    if episode.overflow_probability > OVERFLOW_WARNING:
        _warn(episode)
    return episode


def evaluate_weights(
    model: Model, tables: Tables, weights: Floats, tolerance: float | None = None
) -> Evaluation:
    """Evaluate the policy that takes each option of the tables with these probabilities."""
    return _in_the_long_run(model, PolicyChain(tables, weights), tolerance)[0]


def judge(
    model: Model,
    chain: PolicyChain,
    tolerance: float | None = None,
    criterion: Criterion = "average",
) -> Evaluation:
    """Evaluate a user's policy, and warn of a trap or of overflow."""
    if tolerance and criterion == "customer":
        tolerance /= 2  # the cost and the completions share it
    evaluation, law = _in_the_long_run(model, chain, tolerance)
    evaluation = replace(evaluation, trap=find_trap(model, chain, law), _law=law)
    if criterion == "customer":
        # The law is certified for the cost alone, so the completions need their own bounds.
        rates = chain.from_posts(completion_rates(model, chain.tables))
        completions = long_run(chain.rates, rates, chain.start, tolerance, chain.grid).bounds
        evaluation = _per_customer(evaluation, completions)
    _warn(evaluation)
    return _pinned(evaluation)


def _per_customer(evaluation: Evaluation, completions: tuple[float, float]) -> Evaluation:
    """Count the cost per completion, given bounds on the completions per unit of time."""
    rate, (fewest, most) = evaluation.completion_rate, completions
    if fewest == most:  # solved directly, so the two differ by rounding alone
        completions = rate, rate
    elif rate:
        rate = min(max(rate, fewest), most)
    return replace(
        evaluation,
        cost=evaluation.cost / rate if rate > 0 else np.inf,
        bounds=ratio_bounds(evaluation.bounds, completions),
        criterion="customer",
        _average_cost=evaluation.cost,
    )


def _in_the_long_run(
    model: Model, chain: PolicyChain, tolerance: float | None
) -> tuple[Evaluation, Floats]:
    found = long_run(chain.rates, chain.costs, chain.start, tolerance, chain.grid)
    decisions, posts = chain.distributions(found.distribution)
    figures = found.cost, found.bounds, overflow(model, chain.tables, posts), found.n_classes
    evaluation = Evaluation(*figures, decisions, model, posts, chain.tables, _weights=chain.weights)
    return evaluation, found.distribution


def _warn(evaluation: Evaluation) -> None:
    trap = evaluation.trap
    if trap:
        warnings.warn(str(trap), TrapWarning, stacklevel=user_level())
    if trap is None or trap.is_from_the_start:
        warn_of_overflow(evaluation.model, evaluation.overflow_probability, "this policy")


def _pinned(evaluation: Evaluation) -> Evaluation:
    """A user's model follows its constants, so its averages are taken before those can change."""
    if not evaluation.model.dynamics.is_built_in:
        _ = evaluation.averages
    return evaluation


def over_episode(
    model: Model,
    chain: PolicyChain,
    horizon: int,
    in_the_long_run: Evaluation | None,
    tolerance: float = AIM,
    most_work: float = _MOST_WORK,
    progress: bool | None = None,
    criterion: Criterion = "average",
) -> Evaluation:
    """Evaluate a policy's first `horizon` steps. Its long run, if known, may shorten the work."""
    tables, limit = chain.tables, in_the_long_run._law if in_the_long_run else None
    largest = np.abs(tables.costs).max() + tables.rate * np.abs(chain.lumps).max()
    typical = min(abs(in_the_long_run.average_cost) if in_the_long_run else 0.0, 0.01 * largest)
    allowed = tolerance * max(typical / (largest or 1.0), 1e-5)
    found = occupancy(
        chain.rates / tables.rate, chain.start, horizon, allowed, limit, most_work, progress
    )
    decisions, posts = chain.episode_distributions(found, horizon)
    cost = float(posts @ tables.costs + tables.rate * (decisions @ chain.lumps))
    error = float(found.error * largest)
    n_classes = len(recurrent_classes(chain.rates, chain.start)[1])
    figures = cost, (cost - error, cost + error), overflow(model, tables, posts), n_classes
    trap = in_the_long_run.trap if in_the_long_run else None
    episode = Evaluation(
        *figures, decisions, model, posts, tables, trap, horizon, _weights=chain.weights
    )
    if criterion == "customer":
        rate, error = episode.completion_rate, found.error * completion_rates(model, tables).max()
        episode = _per_customer(episode, (rate - float(error), rate + float(error)))
    return _pinned(episode)
