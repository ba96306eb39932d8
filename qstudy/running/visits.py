"""What a map is drawn from: the states, how often each is met, and whether it holds a decision.

A state is *routine* if the policy takes the same action in nearly all states with its mask, such as
serving the one queue that has jobs. Routine states would drown the decisions that share their cell.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array

from planners import Regret
from planners.approximation.features import key_factors
from planners.exact.tables import batches
from planners.policies.policy import choice_slices
from qenvs import Model
from qenvs.description import Floats, State

_UNVISITED = 1e-13  # the weight of a state that is never visited
_NEARLY_ALL = 0.99  # the rest may be the truncation's doing
_ROUTINE = 1e-4  # the weight of a routine visit, where any other has 1


@dataclass(frozen=True)
class Visits:
    """A row per state. Arrays with two axes have a column per choice.

    Attributes:
        states: The states.
        frequencies: The share of steps at which each is met.
        losses: What is lost there.
        actions: Equal where the policy's actions are, and the optimal ones too.
        masks: Equal where the masks are.
        weights: What the state counts for in a map's actions; 0 if it offers no choice.
    """

    states: State
    frequencies: Floats
    losses: Floats
    actions: State
    masks: State
    weights: Floats


def losses_of(regret: Regret) -> Floats:
    """Return what each state adds to the cost; per unit of time if that is infinite."""
    parts = regret.contributions if math.isfinite(regret.total) else regret._parts
    assert parts is not None
    return parts


def visits_of(regret: Regret, rows: Any = slice(None)) -> Visits:
    """Return a policy's visits to some of the states."""
    parts = losses_of(regret)
    columns = regret.observations, regret.frequencies, parts, regret.actions, regret.optimal_actions
    return weigh(regret.evaluation.model, *(each[rows] for each in columns))


def weigh(
    model: Model,
    observations: Any,
    frequencies: Floats,
    losses: Floats,
    actions: State,
    optimal: State,
) -> Visits:
    """Return visits with their weights. A mistake is never routine."""
    states = model.dynamics.states(observations)
    masks, is_open = _mask_keys(model, states)
    pairs = actions * model.dynamics.n_actions + optimal
    weights = np.where(is_open, np.maximum(frequencies, _UNVISITED)[:, None], 0.0)
    for choice in np.flatnonzero(is_open.any(axis=0)):
        kinds = masks[:, choice] = np.unique(masks[:, choice], return_inverse=True)[1]
        table = coo_array((weights[:, choice], (kinds, pairs[:, choice]))).tocsr()
        is_uniform = table.max(axis=1).toarray().ravel() >= _NEARLY_ALL * table.sum(axis=1)
        is_right = (actions[:, choice] == optimal[:, choice]) & (losses <= 0)
        weights[is_uniform[kinds] & is_right, choice] *= _ROUTINE
    return Visits(states, frequencies, losses, pairs, masks, weights)


def _mask_keys(model: Model, states: State) -> tuple[State, NDArray[np.bool_]]:
    """Return a key of each choice's mask, and whether it allows more than one option."""
    slices, factors = choice_slices(model), key_factors(model.dynamics.n_actions)
    keys, counts = np.zeros((2, len(states), len(slices)), dtype=np.int64)
    for rows in batches(len(states)):
        masks = model.dynamics.masks(states[rows])
        for choice, columns in enumerate(slices):
            keys[rows, choice] = masks[:, columns] @ factors[columns]
            counts[rows, choice] = masks[:, columns].sum(axis=1)
    return keys, counts > 1
