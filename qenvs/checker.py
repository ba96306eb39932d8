"""Find the mistakes in a model, and name the state where they show."""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import gymnasium as gym
import numpy as np

from qenvs.compiled import kernels
from qenvs.compiled.dynamics import Branches, Dynamics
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
    not finite, states with no allowed action, states out of bounds, and indices out of range.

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
    except IndexError:
        if len(states) > 1:
            return np.concatenate([check_states(dynamics, state[None]) for state in states])
        raise _mistake(dynamics, states[0], "an index is out of range. Check indices") from None


def _check_tick(dynamics: Dynamics, states: State) -> State:
    masks = dynamics.masks(states)
    has_action = np.logical_or.reduceat(masks, dynamics.layout.first_action[:-1], axis=1)
    for row, _ in np.argwhere(~has_action)[:1]:
        raise _mistake(dynamics, states[row], "no action is allowed. Make allowed() admit one")
    tried = [(row, action) for row, mask in enumerate(masks) for action in _actions(dynamics, mask)]
    before, actions = states[[row for row, _ in tried]], [action for _, action in tried]
    after, lumps = dynamics.decide(before, actions)
    for row in np.flatnonzero(_outside(dynamics, after) | ~np.isfinite(lumps))[:1]:
        cause = f"action {dynamics.action_in_words(actions[row])!r}"
        raise _bad_effect(
            dynamics, before[row], cause, after[row], lumps[row], "act() or allowed()"
        )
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


def check_branches(dynamics: Dynamics, states: State, branches: Branches) -> None:
    """Check the costs, rates and events of post-decision states."""
    for row in np.flatnonzero(~np.isfinite(branches.costs))[:1]:
        raise _mistake(dynamics, states[row], f"the cost is {branches.costs[row]}. Make it finite")
    rates = branches.rates[:, :-1]
    for row, event in np.argwhere(~(rates >= 0))[:1]:
        what = f"event {dynamics.events[event].name!r} has rate {rates[row, event]:g}"
        raise _mistake(dynamics, states[row], f"{what}. Make rate() return 0 or more")
    for clock, first in zip(dynamics.clocks, dynamics.layout.first_event, strict=False):
        totals = rates[:, first : first + len(clock.events)].sum(axis=1)
        for row in np.flatnonzero(totals > clock.max_rate * (1 + kernels.ROUNDING))[:1]:
            names = shorten([event.name for event in clock.events])
            what = f"the rates of {names} add up to {totals[row]:g}"
            fix = f"Raise their clock's max_rate, which is {clock.max_rate:g}"
            raise _mistake(dynamics, states[row], f"{what}. {fix}")
    wrong = _outside(dynamics, branches.successors) | ~np.isfinite(branches.lumps)
    for row, event in np.argwhere(wrong)[:1]:
        cause = f"event {dynamics.events[event].name!r}"
        effect = branches.successors[row, event], branches.lumps[row, event]
        raise _bad_effect(dynamics, states[row], cause, *effect, "fire() or rate()")


def _outside(dynamics: Dynamics, states: State) -> np.ndarray:
    return np.asarray(((states < 0) | (states > dynamics.highs)).any(axis=-1))


def _bad_effect(
    dynamics: Dynamics, state: State, cause: str, after: State, lump: float, where: str
) -> InputError:
    if not math.isfinite(lump):
        return _mistake(dynamics, state, f"{cause} costs {lump}. Make {where} keep it finite")
    index = int(np.argmax((after < 0) | (after > dynamics.highs)))
    component = dynamics.components[index]
    what = f"{cause} sets {component.name} = {after[index]}"
    return _mistake(dynamics, state, f"{what}, out of bounds 0 to {component.high}. Mend {where}")


def _mistake(dynamics: Dynamics, state: State, what: str) -> InputError:
    return InputError(f"{dynamics.name}, in state ({dynamics.state_in_words(state)}): {what}.")
