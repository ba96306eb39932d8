"""The variance-reduced reward of an agent that starts from a rule, in a model of any size.

V is fitted as for `planners.simulate`'s control variate: first on a path of the rule, and then on
the agent's own. Where actions move jobs, V looks through a decision by the rule's action. So a
step's reward shows at once how much better or worse than the rule's the agent's action was.
"""

import numpy as np

from agents.potential import Ticks
from planners.policies.rule import Rule
from planners.simulation.control_variate import ControlVariate, decided
from planners.simulation.recording import Stretch
from qenvs.description import Floats

_FIT_EVERY, _FIT_ON = 2**16, 2500  # steps, and of those
_MEMORY = 0.95  # per fit


class SteadiedReward:
    """Gives the rewards of ticks, and refits V as it sees them."""

    def __init__(self, rule: Rule, path: Stretch) -> None:
        self._rule, self._generator = rule, np.random.default_rng(0)
        self._critic = ControlVariate(rule.model, rule, self._generator)
        self._critic.note(path.decisions, path.options)
        self._critic.refit()
        self._unfitted = 0

    def __call__(self, ticks: Ticks) -> Floats:
        """Return the rewards. V changes only between calls, and only on earlier states."""
        critic, dynamics = self._critic, self._rule.model.dynamics
        states, actions = ticks.states, ticks.actions
        costs = critic.steadied(states, actions)
        if critic.guide is not None and critic.potential is not None:
            posts, lumps = dynamics.decide(states, actions)
            usual, usual_lumps = decided(self._rule.model, states, self._rule, self._generator)
            costs += dynamics.rate * (lumps - usual_lumps) + critic.potential(posts, usual)
        is_kept = self._generator.random(len(states)) < _FIT_ON / _FIT_EVERY
        if is_kept.any():
            critic.note(states[is_kept], actions[is_kept])
            self._unfitted += int(is_kept.sum())
        if self._unfitted >= _FIT_ON:
            critic.refit(_MEMORY)
            self._unfitted = 0
        return -costs
