"""A trained policy as a table. Users' objects may not pickle, but this can always be stored."""

import io

import numpy as np
from numpy.typing import ArrayLike

from planners import Policy
from planners.exact.tables import tables_of
from planners.exact.tabulation import answers
from planners.policies.policy import one_hot
from qenvs import Model
from qenvs.description import Floats
from qenvs.reachable import encode, find


def record(model: Model, policy: Policy) -> bytes:
    """Return an `.npz` file with the `observations` that offer a choice, and `probabilities`."""
    dynamics, file = model.dynamics, io.BytesIO()
    states, chances = [dynamics.start[None][:0]], [np.empty((0, dynamics.n_actions))]
    for _, more_states, more_chances in answers(model, tables_of(model), policy, False):
        states.append(more_states)
        chances.append(more_chances)
    observations = dynamics.observe(np.concatenate(states))
    np.savez_compressed(file, observations=observations, probabilities=np.concatenate(chances))
    return file.getvalue()


class Recorded(Policy):
    """The policy in such a file. Where there is no choice, it takes the first action."""

    def __init__(self, model: Model, content: bytes) -> None:
        super().__init__(model)
        with np.load(io.BytesIO(content)) as arrays:
            self._keys, self._chances = (
                self._encode(arrays["observations"]),
                arrays["probabilities"],
            )

    def _encode(self, observations: ArrayLike) -> np.ndarray:
        dynamics = self.model.dynamics
        return encode(dynamics.highs + 1, dynamics.states(observations))

    def probabilities(self, observations: ArrayLike) -> Floats:
        """Return the stored rows."""
        keys, choices = self._encode(observations), len(self.model.dynamics.actions)
        found = one_hot(self.model, np.zeros((len(keys), choices), dtype=np.int64))
        if len(self._keys):
            rows = find(self._keys, keys)
            found[rows >= 0] = self._chances[rows[rows >= 0]]
        return found
