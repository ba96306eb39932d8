"""What keeps an agent from leaving a queue full for good.

At its `capacity` a queue costs nothing more, however many jobs arrive, and one job served is soon
replaced. So neglect is a local optimum, which an untrained agent soon finds. Training therefore
charges for a full queue. And since a good agent never sees one, some copies are put there.
"""

from itertools import pairwise

import numpy as np

from qenvs import Model
from qenvs.description import Floats, State

_NEAR = 0.75  # of a limit
_OFTEN = 0.01  # the share of time near a limit at which that counts as real
_FADING = 0.1, 0.25  # of the training
_MEMORY = 100  # ticks
_FARTHEST = 1000  # jobs in a queue, which a walk should reach in a second
_MOST_NUMBERS = 2e7  # in all the successors along the walks
_WALKS = 16, 2048


class LimitCharge:
    """Charges each full queue `factor` times what a tick with a full queue costs on average.

    Where a limit only truncates the model, a good policy stays far from it and pays nothing.
    Where the agent stays near it, the limit is part of the problem. The charge would then change
    the optimum, so it fades to 0 well before the last of `ticks`.
    """

    def __init__(self, model: Model, factor: float, ticks: int) -> None:
        self._queues = model.dynamics.queues
        self._limits = model.dynamics.highs[self._queues]
        self._factor, self._end = factor, max(ticks, 1)
        self._ticks = self._fulls = 0
        self._cost = 0.0
        self._near = np.zeros(len(self._queues))

    def __call__(self, states: State, rewards: Floats, regular: State) -> Floats:
        """Return one tick's charges. `regular` are the states that the agent came to by itself."""
        if not (self._factor and len(self._queues)):
            return np.zeros(len(states))
        self._ticks += 1
        near = (regular[:, self._queues] >= np.floor(_NEAR * self._limits)).mean(axis=0)
        self._near += (near - self._near) / min(self._ticks, _MEMORY)
        is_full = states[:, self._queues] == self._limits
        costs = np.abs(rewards[is_full.any(axis=1)])
        self._fulls, self._cost = self._fulls + len(costs), self._cost + costs.sum()
        fading = np.interp(self._ticks / self._end, _FADING, (0, 1))
        left = 1 - fading * np.minimum(self._near / _OFTEN, 1)
        return self._factor * self._cost / max(self._fulls, 1) * (is_full @ left)


def long_queues(model: Model, generator: np.random.Generator) -> State:
    """Return states from all over the limited queues' ranges, many with some empty or full.

    Each ends a walk of allowed actions and possible events, which favours those events that lead
    towards lengths drawn at random. So the model can be in it, whatever ties its components.
    """
    dynamics = model.dynamics
    queues = [queue for queue in dynamics.queues if dynamics.components[queue].high]
    limits = np.minimum(dynamics.highs[queues], _FARTHEST)
    ticks = int(2.5 * min(limits.sum(), _FARTHEST))
    numbers = ticks * len(dynamics.start) * (len(dynamics.events) + 1)
    count = int(np.clip(_MOST_NUMBERS / numbers, *_WALKS))
    aims = np.rint(generator.uniform(-0.25, 1.25, (count, 1, len(queues))).clip(0, 1) * limits)
    states, choices = np.tile(dynamics.start, (count, 1)), dynamics.layout.first_action
    for _ in range(ticks):
        draws = (1 - generator.random((count, dynamics.n_actions))) * dynamics.masks(states)
        actions = [draws[:, first:end].argmax(axis=1) for first, end in pairwise(choices)]
        branches = dynamics.branches(dynamics.decide(states, np.column_stack(actions))[0])
        distances = np.abs(branches.successors[:, :, queues] - aims).sum(axis=2)
        scores = generator.gumbel(size=distances.shape) - 3 * distances
        events = np.where(branches.rates > 0, scores, -np.inf).argmax(axis=1)
        states = branches.successors[np.arange(count), events]
    return states
