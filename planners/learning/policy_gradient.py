"""Natural policy gradient, with potentials estimated from the path.

The policy draws an action with probability proportional to `exp(-price)`, where the price is a
weight times the action's cost, plus weighted features of the state that it leads to. The derivative
of the average cost is the stationary mean of the change in the probabilities times the potentials.
If those are sums of the same features, the natural gradient is simply their own weights, with 1 for
the cost. So each round fits the potentials and adds a multiple of them to the parameters.
"""

from dataclasses import dataclass

import numpy as np

from planners.approximation.corrections import combined
from planners.approximation.potential import Potential
from planners.learning.pricing import GREEDY
from planners.learning.rounds import Learned, Rounds
from planners.policies.rule import Rule
from planners.policies.wrappers import EnvLike
from planners.progress import progress_bar

_ROUNDS = 30
_MEMORY = 0.7  # the share of its evidence that the critic carries into the next round
_PRIOR_SHARE = 0.001  # see `corrected`; slight, since the steps average out the noise
_TRUST = 0.05  # the most that a step may change the policy, as a mean divergence per choice
_GROWTH = 4  # the sharpness of the policy grows as this power of the rounds


def policy_gradient(
    env: EnvLike, seed: int | None = 0, steps: int = 2_000_000, *, progress: bool | None = None
) -> Learned:
    """Learn a policy from one sample path by natural policy gradient.

    No states are listed, so the model may be of any size. Potentials come from the path alone. To
    price an action, the policy asks the model where that action leads.

    Args:
        env: An env, a vector env or a model.
        seed: Seeds the path.
        steps: The most steps to simulate.
        progress: As in `solve`.

    Returns:
        The greedy policy, the number of steps used, and the cost in each round.

    Examples:
        >>> env = gym.make("qenvs/Polling-v0")
        >>> learned = policy_gradient(env, seed=0, steps=500_000)
        >>> planners.gap(env, learned.policy) < 0.02
        True
    """
    rounds = Rounds(env, seed, steps, _ROUNDS, _MEMORY)
    accepted = trial = _initial(rounds)
    caution = 1.0
    with progress_bar("Learning", progress, rounds.count, unit=" rounds") as bar:
        for number in range(1, rounds.count):
            if rounds.run(trial.policy(exploration=rounds.exploration)):
                accepted, caution = trial, min(1.5 * caution, 1.0)
            else:
                caution /= 3
            trial = _step(accepted, number, caution)
            bar.update()
        greedy = trial.policy(GREEDY)
        return rounds.result(greedy if rounds.run(greedy) else accepted.policy())


@dataclass(frozen=True, eq=False)
class _Point:
    """The parameters of a policy."""

    rounds: Rounds
    potential: Potential
    cost_weight: float

    def policy(self, sharpness: float = 1.0, exploration: float = 0.0) -> Rule:
        return self.rounds.policy(self.potential, self.cost_weight, sharpness, exploration)

    def moved(self, direction: Potential, size: float) -> "_Point":
        potential = combined(self.potential, size, direction)
        return _Point(self.rounds, potential, self.cost_weight + size)


def _initial(rounds: Rounds) -> _Point:
    """Start near max-weight, which ignores costs but tends to keep the queues stable."""
    # Looking ahead, an action changes only one clock's share of a tick.
    scale = len(rounds.model.dynamics.clocks) if rounds.looks_ahead else 1
    squares = Potential(rounds.features, 0.5 * scale * rounds.features.squared_queues())
    return _Point(rounds, squares, 0.0)


def _step(point: _Point, number: int, caution: float) -> _Point:
    """Take the longest step along the natural gradient that the trust region allows."""
    rounds, dynamics = point.rounds, point.rounds.model.dynamics
    direction = rounds.potential(_PRIOR_SHARE)
    observations = dynamics.observe(rounds.seen)
    allowed = np.add.reduceat(
        dynamics.masks(rounds.seen), dynamics.layout.first_action[:-1], axis=1, dtype=np.int64
    )
    before = np.sqrt(point.moved(direction, 0.0).policy().probabilities(observations))
    # Once the policy hardly changes, slowly growing steps average out the critic's noise.
    size = point.cost_weight * caution * _GROWTH / number
    size = size or 1e3 / (np.abs(direction.weights).max(initial=0) or 1.0)
    for _ in range(60):
        trial = point.moved(direction, size)
        after = np.sqrt(trial.policy().probabilities(observations))
        if 2 * ((after - before) ** 2).sum() <= _TRUST * caution * (allowed > 1).sum():
            break
        size *= 0.6
    return trial
