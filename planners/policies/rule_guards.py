"""Check a user's rule as a user's model is checked, and its scores in every state."""

import functools
import inspect
import itertools
from typing import Any

import numpy as np

from qenvs import InputError
from qenvs.compiled.dynamics import Dynamics
from qenvs.compiled.guards import Role, guarded
from qenvs.compiled.kernels import allowed
from qenvs.compiled.snapshot import instructions
from qenvs.description import Floats, Parameters, State
from qenvs.errors import shorten


def guarded_score(dynamics: Dynamics, score: Any, q: Parameters, randomized: bool) -> Any:
    """Return a rule's `score(p, q, state, scores)`, checked."""
    score = getattr(score, "py_func", score)  # if the user compiled it
    role = Role(f"The rule's {getattr(score, '__name__', 'score')}()", None)
    cases = [(q, np.zeros(dynamics.n_actions))]
    return _checking(
        guarded(dynamics, _state_first(score), role, cases, score), role.name, randomized
    )


@functools.lru_cache(maxsize=512)
def _state_first(score: Any) -> Any:
    if not inspect.isfunction(score) or score.__code__.co_argcount < 4:
        raise InputError(f"score = {shorten(score)}: give a function score(p, q, state, scores).")
    _refuse_if_scores_are_lost(score)

    def call(p: Parameters, state: State, q: Parameters, scores: Floats) -> None:
        score(p, q, state, scores)

    return call


def _refuse_if_scores_are_lost(score: Any) -> None:
    """A function that returns its answer, or makes a new array, would leave the scores at 0."""
    name, steps = score.__code__.co_varnames[3], instructions(score.__code__)
    uses = [step.opname for step in steps if name in step.argrepr.split(", ")]
    returns = any(
        after.opname.startswith("RETURN") and "None" not in (step.argrepr, after.argrepr)
        for step, after in itertools.pairwise(steps)
    )
    if (uses or returns) and not any("LOAD" in use for use in uses):
        raise InputError(
            f"The rule's {score.__name__}() never writes into {name}, and what it returns is not "
            f"used. Write {name}[action] = ..., with the lowest price for the action to take."
        )


@functools.lru_cache(maxsize=512)
def _checking(score: Any, name: str, randomized: bool) -> Any:
    wanted = "a finite weight of 0 or more" if randomized else "a price that is not NaN"
    message = f"{name} gives an allowed action a bad score. Give each {wanted}."

    def call(p: Parameters, q: Parameters, state: State, scores: Floats) -> None:
        score(p, state, q, scores)
        for action in range(len(scores)):
            is_valid = 0 <= scores[action] < np.inf if randomized else not np.isnan(scores[action])
            if not is_valid and allowed(p, state, action):
                raise InputError(message)

    return call
