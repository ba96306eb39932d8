"""The frame that both learners work in: one sample path, cut into rounds of equal length.

In each round the learner tries a policy, and the critic gathers evidence about its potentials. A
policy that costs far more than the one before has probably let a queue run away, which teaches
nothing about good policies. Such a round is *rejected*: the path and the evidence are put back.
"""

from collections import deque
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from planners import checks
from planners.approximation.corrections import corrected
from planners.approximation.features import NO_LIMIT
from planners.approximation.fitting import Transitions
from planners.approximation.potential import Potential
from planners.learning.pricing import GREEDY, priced_policy
from planners.policies.rule import Rule
from planners.policies.wrappers import EnvLike, model_of
from planners.simulation.critic import Critic, features_of
from planners.simulation.recording import Path
from qenvs.description import Floats, State

_LEAST_STEPS = 1000
_PROBE_SHARE, _LONGEST_PROBE = 0.1, 2000  # of the steps, to find out what actions do
_EXPLORATION = 0.03  # so that the states behind the other actions are visited too
_BATCHES = 8  # per round, for the standard error of its cost
_KEPT_STRETCHES, _KEPT_STATES = 16, 500  # of a round; these bound the memory
_TRUSTED_QUANTILE = 0.999  # of the queue lengths in a round
_REJECTED_SHARE, _REJECTED_ERRORS = 0.25, 6.0  # a rise in cost must exceed both to be rejected
_MOST_REJECTIONS = 3  # in a row; after that the round to compare with was just lucky


@dataclass(frozen=True, eq=False)
class Learned:
    """A policy learned from one sample path.

    Attributes:
        policy: The learned policy, which no longer explores. It is compiled, and pickles.
        samples: The steps that were simulated.
        history: Per round of learning, the steps simulated by its end and the average cost along
            it. That cost includes exploration; `evaluate` or `simulate` gives the cost of `policy`.
    """

    policy: Rule
    samples: int
    history: tuple[tuple[int, float], ...] = field(repr=False)


class _Round(NamedTuple):
    """What one round showed."""

    batch_costs: Floats
    long_queues: Floats  # per queue, a length that it seldom passed
    transitions: list[Transitions]
    states: State  # a sample of its decision states


class Rounds:
    """A path, its critic, and the record of the rounds so far.

    Args:
        env: An env, a vector env or a model.
        seed: Seeds the path.
        steps: The most steps to simulate in all.
        count: The number of rounds, unless the path is too short for that.
        memory: The share of the evidence that is carried into the next round.

    Attributes:
        count: The number of rounds.
        looks_ahead: How actions are priced; see `pricing`.
        exploration: The weight to give random actions while a policy is tried.
        seen: Some decision states of the last accepted round.
    """

    def __init__(
        self, env: EnvLike, seed: int | None, steps: int, count: int, memory: float
    ) -> None:
        self.model = model_of(env)
        steps = checks.count("steps", steps, _LEAST_STEPS)
        self._path, self._memory = Path(self.model, seed), memory
        self.features = features_of(self.model)
        has_controls = self.features.n_components < len(self.model.dynamics.components)
        probe = min(int(_PROBE_SHARE * steps), _LONGEST_PROBE)
        self.looks_ahead = has_controls or not self._actions_move_jobs(probe)
        # Controls get less: a fast rate picked at random would distort a slow one.
        self.exploration = _EXPLORATION / 6 if has_controls else _EXPLORATION
        steps -= self._path.steps
        self.critic = Critic(self._path, self.features, not self.looks_ahead, steps / count)
        self.count = max(min(count, steps // (_BATCHES * self.critic.stride)), 1)
        self._ticks = steps // self.count
        self.seen: State = self._path.state[None]
        self._transitions: list[Transitions] = []
        self._trusted_lengths = np.zeros(len(self.model.dynamics.queues), dtype=np.int64)
        self._history: list[tuple[int, float]] = []
        self._highest_accepted_cost, self._rejections = np.inf, 0

    def _actions_move_jobs(self, ticks: int) -> bool:
        """Return whether random actions change any count of the model."""
        dynamics, flat = self.model.dynamics, Potential(self.features, np.zeros(len(self.features)))
        self._path.follow(priced_policy(self.model, flat, False, cost_weight=0.0))
        stretch = self._path.run(ticks)
        self._path.state = dynamics.start.copy()
        is_count = [each.role != "label" for each in dynamics.components]
        return bool((stretch.posts != stretch.decisions)[:, is_count].any())

    def policy(
        self,
        potential: Potential,
        cost_weight: float,
        sharpness: float = GREEDY,
        exploration: float = 0.0,
    ) -> Rule:
        """Return `priced_policy` for this model."""
        settings = self.looks_ahead, cost_weight, sharpness, exploration
        return priced_policy(self.model, potential, *settings)

    def run(self, policy: Rule) -> bool:
        """Follow a policy for a round, and return whether the round is accepted."""
        before = self.critic.evidence, self._path.state.copy()
        found = self._follow(policy)
        cost, stderr = found.batch_costs.mean(), found.batch_costs.std() / _BATCHES**0.5
        self._history.append((self._path.steps, float(cost)))
        if cost > self._highest_accepted_cost and self._rejections < _MOST_REJECTIONS:
            self.critic.evidence, self._path.state = before
            self._rejections += 1
            return False
        margin = max(_REJECTED_SHARE * abs(cost), _REJECTED_ERRORS * stderr)
        self._highest_accepted_cost, self._rejections = cost + margin, 0
        # Trust shrinks slowly, since one round may happen to miss the long queues.
        self._trusted_lengths[:] = np.maximum(found.long_queues + 1, 0.9 * self._trusted_lengths)
        self.seen, self._transitions = found.states, found.transitions
        return True

    def _follow(self, policy: Rule) -> _Round:
        critic, queues = self.critic, self.model.dynamics.queues
        self._path.follow(policy)
        critic.evidence = critic.evidence.for_another_policy().faded(self._memory)
        transitions: deque[Transitions] = deque(maxlen=_KEPT_STRETCHES)
        rows, done = self._ticks // critic.stride, 0
        sums, long_queues = np.zeros(_BATCHES), np.zeros(len(queues))
        for stretch in critic.stretches(self._ticks):
            transitions.append(critic.add(stretch))
            size = len(stretch.costs)
            batches = (done + np.arange(size)) * _BATCHES // rows
            sums += np.bincount(batches, stretch.costs, _BATCHES)
            reached = np.quantile(stretch.posts[:, queues], _TRUSTED_QUANTILE, axis=0)
            long_queues, done = np.maximum(long_queues, reached), done + size
        states = stretch.decisions[:: -(-size // _KEPT_STATES)]
        batch_costs = sums * _BATCHES / (rows * critic.stride)
        return _Round(batch_costs, long_queues, list(transitions), states)

    def potential(self, prior_share: float) -> Potential:
        """Return the estimated potentials of the last accepted policy; see `corrected`."""
        trusted = np.full(self.features.n_components, NO_LIMIT)
        trusted[self.model.dynamics.queues] = self._trusted_lengths
        found = corrected(self.critic.fit(), self._transitions, prior_share)
        return replace(found, trusted=trusted)

    def result(self, policy: Rule) -> Learned:
        """Return `policy` with the record of the rounds."""
        return Learned(policy, self._path.steps, tuple(self._history))
