"""A policy that looks its actions up."""

import numpy as np
from numpy.typing import ArrayLike

from planners.markov.kernels import Indices
from planners.policies.policy import Policy, one_hot
from qenvs import InputError, Model
from qenvs.description import Floats, State
from qenvs.reachable import encode, find


class TablePolicy(Policy):
    """One action for each state that the model can reach.

    Args:
        model: The model.
        keys: The keys of its decision states, in order.
        actions: The joint action in each, numbered in mixed radix.
    """

    __slots__ = ("_shown_name",)
    _radices: State | None = None  # that the keys were made with; a model's constants may change

    def __init__(self, model: Model, keys: State, actions: Indices) -> None:
        super().__init__(model)
        self.keys, self.actions = keys, actions
        self._radices = model.dynamics.highs + 1

    @property
    def radices(self) -> State:
        """The number of values of each component, as the keys count them."""
        return self.model.dynamics.highs + 1 if self._radices is None else self._radices

    def probabilities(self, observations: ArrayLike) -> Floats:
        dynamics = self.model.dynamics
        states = dynamics.states(observations)
        radices = self.radices
        rows = find(self.keys, encode(radices, states))
        for row in np.flatnonzero((rows < 0) | (states >= radices).any(axis=1))[:1]:
            raise InputError(
                f"The policy has no action for ({dynamics.state_in_words(states[row])}), which its "
                "model never reaches. Use it on an env with the keywords that it was planned for."
            )
        return one_hot(self.model, split_actions(self.model, self.actions[rows]))


def split_actions(model: Model, joint: Indices) -> State:
    """Return joint actions with one column per choice."""
    counts = tuple(map(len, model.dynamics.actions))
    return np.column_stack(np.unravel_index(joint, counts))
