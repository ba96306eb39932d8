"""Find the mistakes in a model, and name the state where they show."""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import gymnasium as gym
import numpy as np

from qenvs.compiled.dynamics import Dynamics
from qenvs.compiled.faults import bad_effect, check_branches, mistake, no_action, outside
from qenvs.compiled.strict import FractionError
from qenvs.description import State
from qenvs.errors import InputError, shorten
from qenvs.model import Model

_BATCH_NUMBERS = 1_000_000  # bounds the memory of one batch of successors
_MOST_JOINT_ACTIONS = 64  # past this, each choice is varied on its own


@dataclass(frozen=True)
class ModelCheck:
    """What `check_model` covered.

    Attributes:
        states: The number of states checked.
        complete: Whether those were all the states that can be reached, with all their actions.
    """

    states: int
    complete: bool


def check_model(
    model: Model | gym.Env | gym.vector.VectorEnv, max_states: int = 20_000
) -> ModelCheck:
    """Check the states that a model can reach, nearest first.

    It finds rates that are negative, not finite or above their clock's `max_rate`, costs that are
    not finite, states with no allowed action, states out of bounds or with fractions, indices out
    of range, and functions that draw at random. Envs and planners make the same checks in the
    states that they meet; this also looks where a policy does not go.

    Args:
        model: A model, or an env made from one.
        max_states: Where to stop in a large model.

    Returns:
        How many states were checked, and whether those were all.

    Raises:
        InputError: At the first mistake, naming the state.

    Examples:
        >>> check_model(qenvs.Polling(capacity=4))  # 5 * 5 queue lengths, and 2 positions
        ModelCheck(states=50, complete=True)
    """
    model = getattr(getattr(model, "unwrapped", model), "model", model)
    if not isinstance(model, Model):
        raise InputError(f"model = {shorten(model)}: give an instance of qenvs.Model, or its env.")
    dynamics = model.dynamics
    seen, pending, checked = {dynamics.start.tobytes()}, deque([dynamics.start]), 0
    joint_actions = math.prod(map(len, dynamics.actions))
    actions = min(joint_actions, max(dynamics.n_actions, _MOST_JOINT_ACTIONS))
    batch = max(_BATCH_NUMBERS // (actions * (len(dynamics.events) + 1) * len(dynamics.start)), 1)
    while pending and checked < max_states:
        count = min(len(pending), batch, max_states - checked)
        for state in check_states(dynamics, np.array([pending.popleft() for _ in range(count)])):
            if len(seen) <= max_states and state.tobytes() not in seen:
                seen.add(state.tobytes())
                pending.append(state.copy())
        checked += count
    all_actions = len(dynamics.actions) == 1 or joint_actions <= _MOST_JOINT_ACTIONS
    return ModelCheck(checked, complete=not pending and all_actions)


def check_states(dynamics: Dynamics, states: State) -> State:
    """Check one tick from each of `states`, and return the states that can follow."""
    try:
        return _check_tick(dynamics, states)
    except (IndexError, FractionError) as error:
        if len(states) > 1:
            return np.concatenate([check_states(dynamics, state[None]) for state in states])
        what = str(error) if isinstance(error, InputError) else "an index is out of range"
        raise mistake(dynamics, states[0], what.removesuffix(".")) from None


def _check_tick(dynamics: Dynamics, states: State) -> State:
    masks = dynamics.masks(states)
    has_action = np.logical_or.reduceat(masks, dynamics.layout.first_action[:-1], axis=1)
    for row, _ in np.argwhere(~has_action)[:1]:
        raise no_action(dynamics, states[row])
    tried = [(row, action) for row, mask in enumerate(masks) for action in _actions(dynamics, mask)]
    before, actions = states[[row for row, _ in tried]], [action for _, action in tried]
    after, lumps = dynamics.decide(before, actions)
    for row in np.flatnonzero(outside(dynamics, after) | ~np.isfinite(lumps))[:1]:
        cause = f"action {dynamics.action_in_words(actions[row])!r}"
        raise bad_effect(dynamics, before[row], cause, after[row], lumps[row], "act() or allowed()")
    branches = dynamics.branches(after)
    check_branches(dynamics, after, branches)
    possible = branches.rates > 0
    possible[:, -1] = True
    return np.unique(branches.successors[possible], axis=0)


def _actions(dynamics: Dynamics, mask: np.ndarray) -> Iterator[tuple[int, ...]]:
    parts = np.split(mask, dynamics.layout.first_action[1:-1])
    choices = [np.flatnonzero(part).tolist() for part in parts]
    if math.prod(map(len, choices)) <= _MOST_JOINT_ACTIONS:
        yield from itertools.product(*choices)
        return
    firsts = [options[0] for options in choices]
    for choice, options in enumerate(choices):
        yield from ((*firsts[:choice], option, *firsts[choice + 1 :]) for option in options)
