"""Paths of a network, which is asked as seldom as possible, and about hundreds of states at once.

A call costs about as much as a thousand ticks. So each path runs on in compiled code through the
states that offer no choice, and those whose answer is remembered, until it needs a new one. While
few paths wait, each also *scouts*: it runs ahead on guessed actions, to see what else it may need.
"""

import copy
from typing import Any, NamedTuple

import numpy as np

from planners.approximation.features import key_factors
from planners.policies.policy import Policy
from planners.simulation.paths import Chooser, Paths
from planners.simulation.ticks import Samples, Totals, choose
from qenvs import Model
from qenvs.compiled.kernels import Layout, allowed, copy_into
from qenvs.description import Floats, Parameters, State

AT_ONCE = 256  # states in a call
_MOST_SCOUTED = 16  # per path
_MOST_NUMBERS, _MOST_STATES = 2**23, 2**19  # that are remembered


class _Memory(NamedTuple):
    """The answers so far. A state has one place, by its key, and pushes out the one before."""

    factors: State
    keys: State
    rows: Floats
    habits: Floats  # per action, how often it was taken when it was allowed


class AskedPaths(Paths):
    """Paths of a policy that depends on the state alone."""

    def __init__(self, model: Model, policy: Policy, seeds: list[np.random.SeedSequence]) -> None:
        super().__init__(model, policy, Chooser(((choose, _if_known),), (), True), seeds)
        actions = self.dynamics.n_actions
        size = int(np.clip(_MOST_NUMBERS // actions, 64, _MOST_STATES))
        factors, self._counts = key_factors(self.dynamics.observed), np.zeros((2, actions))
        self._memory = _Memory(
            factors, np.full(size, -1), np.zeros((size, actions)), np.zeros(actions)
        )

    def _advance(self, uniforms: Floats, draws: Floats, totals: Totals, samples: Samples) -> None:
        done = np.zeros(len(self.states), dtype=np.int64)
        ignored = copy.deepcopy(totals), samples._replace(places=np.full_like(samples.places, -1))
        while len(unknown := self._unknown(1, uniforms, draws, done, totals, samples)):
            if (most := min(AT_ONCE // len(unknown), _MOST_SCOUTED)) > 1:
                real = self.states.copy()
                unknown = self._unknown(most, uniforms, draws, done.copy(), *ignored)
                self.states[:] = real
            self._ask(unknown)

    def _unknown(self, most: int, *arguments: Any) -> State:
        """Run each path until it has met so many states without an answer, and return those."""
        met = np.empty((len(self.states), most, self.dynamics.observed), dtype=np.int64)
        counts = np.zeros(len(self.states), dtype=np.int64)
        self._call((self._memory, met, counts), *arguments)
        return met[np.arange(most) < counts[:, None]]

    def _ask(self, states: State) -> None:
        memory, keys = self._memory, states @ self._memory.factors
        answers = self.policy.probabilities(states.astype(np.float32))
        # Of states that share a place, the first gets it, so that some path can go on.
        places, firsts = np.unique((keys >> 16) % len(memory.keys), return_index=True)
        memory.keys[places], memory.rows[places] = keys[firsts], answers[firsts]
        if self._counts[1].max() < 10**4:
            self._counts += answers.sum(axis=0), self.model.masks(states).sum(axis=0)
            memory.habits[:] = self._counts[0] / (self._counts[1] + 1)


def _if_known(
    p: Parameters, layout: Layout, data: Any, path: int, state: State, row: Floats
) -> bool:
    """A state without an answer is noted. While there is room for more, the action is guessed."""
    memory, met, counts = data
    key, is_new = 0, counts[path] == 0
    for at in range(len(memory.factors)):
        key += state[at] * memory.factors[at]
    place = (key >> 16) % len(memory.keys)
    if memory.keys[place] == key:
        copy_into(memory.rows[place], row)
        return True
    options = 0
    for choice in range(len(layout.first_action) - 1):
        guess = -1
        for action in range(layout.first_action[choice], layout.first_action[choice + 1]):
            row[action] = 0.0
            if allowed(p, state, action):
                options += 1
                if guess < 0 or memory.habits[action] > memory.habits[guess]:
                    guess = action
        row[max(guess, layout.first_action[choice])] = 1.0
    if options < len(layout.first_action):
        return True
    for at in range(0 if is_new else len(memory.factors)):
        is_new |= state[at] != met[path, counts[path] - 1, at]
    if is_new:
        copy_into(state, met[path, counts[path]])
        counts[path] += 1
    return counts[path] < met.shape[1]
