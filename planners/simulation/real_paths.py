"""Paths of a user's real env, which are costed afterwards from their states and actions."""

import random
import sys
from typing import Any

import numpy as np

from planners.policies.real import RealEnv
from planners.policies.twin import Twin
from planners.simulation.paths import Chooser, Paths, room_for_samples
from planners.simulation.ticks import Samples, Totals
from qenvs import InputError
from qenvs.description import State

_MOST_NUMBERS = 2**21  # in one batch of successors
_MOST_IDLE_STEPS = 1000


class RealPaths(Paths):
    """A path for each seed. Its costs and events are their expectations in each tick."""

    def __init__(self, real: RealEnv, seeds: list[np.random.SeedSequence]) -> None:
        super().__init__(real.model, real.policy, Chooser((), None, False), seeds)
        self._real, self._twins = real, list[Twin]()
        self._generator = self._streams[0][1]
        self._last: list[Any] = [None] * len(seeds)  # what may follow each path's latest tick

    def run(self, ticks: int, kept: Any = (), is_extra: bool = False) -> tuple[Totals, Samples]:
        totals, samples = (
            super().run(0)[0],
            room_for_samples(self.model, len(self.states), ticks, kept),
        )
        totals = totals._replace(events=totals.events.astype(float))
        size = max(_MOST_NUMBERS // (self.states.shape[1] * totals.events.shape[1]), 1)
        for path, log in enumerate(self._logs(ticks) if ticks else ()):
            states, actions = map(np.array, zip(*log[:ticks], strict=True))
            del log[:ticks]
            samples.states[path], samples.actions[path] = states[kept], actions[kept]
            for first in range(0, ticks, size):
                self._add(path, states[first:][:size], actions[first:][:size], totals)
        return totals, samples

    def _logs(self, ticks: int) -> list[Any]:
        """Step the env until each path has so many ticks. A wrapper may take several in a step."""
        real, paths = self._real, len(self.states)
        _seed_global_generators(int(self._generator.integers(2**31)))
        if not self._twins:
            real.forget()
            seeds = self._generator.integers(2**31, size=-(-paths // real.width))
            self._twins = [real.twin(seed) for seed in seeds.tolist()]
        logs = [log for twin in self._twins for log in twin.logs]
        for _ in range(_MOST_IDLE_STEPS * ticks):
            if min(map(len, logs[:paths])) >= ticks:
                for spare in logs[paths:]:
                    spare.clear()
                return logs[:paths]
            real.step(self._twins, paths, self._generator)
        raise InputError("The env's wrappers no longer step the model. Pass an env without them.")

    def _add(self, path: int, states: State, actions: State, totals: Totals) -> None:
        dynamics = self.dynamics
        posts, lumps = dynamics.decide(states, actions)
        branches = dynamics.branches(posts)
        can_follow = (branches.successors[:-1] == states[1:, None]).all(axis=2) & (
            branches.rates[:-1] > 0
        )
        last, self._last[path] = self._last[path], branches.successors[-1]
        if not can_follow.any(axis=1).all() or not (
            last is None or (last == states[0]).all(axis=1).any()
        ):
            raise InputError(
                "The env went from one state to another in a way that its model cannot, so a "
                "wrapper resets it or changes its state. Pass an env without that wrapper."
            )
        totals.costs[path] += branches.mean_costs(dynamics.rate * lumps).sum()
        totals.full[path] += (posts >= self.limits).any(axis=1).sum()
        totals.levels[path] += posts.sum(axis=0)
        totals.occupied[path] += (posts > 0).sum(axis=0)
        totals.events[path] += branches.rates.sum(axis=0) / dynamics.rate


def _seed_global_generators(seed: int) -> None:
    """Wrappers and sampled agents draw from these. `RealEnv.sheltered` puts them back."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)
