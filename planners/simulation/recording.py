"""One sample path, simulated in compiled code and handed out a stretch at a time."""

from typing import Any, NamedTuple

import numpy as np

from planners import checks
from planners.policies.policy import Policy
from planners.simulation.paths import Chooser, chooser_for
from planners.simulation.ticks import choose, draw_options
from qenvs import Model
from qenvs.compiled.kernels import Layout, copy_into, decide, pick_clock, run_clock, unpack
from qenvs.description import Floats, State

_TICKS_PER_CALL = 2**14  # bounds the memory for random numbers, and lets Ctrl-C through


class Stretch(NamedTuple):
    """Part of a path, with a row for every so many ticks."""

    decisions: State
    options: State
    lumps: Floats  # of the action
    posts: State
    events: State  # -1 for a tick without one
    costs: Floats  # the sum of the ticks' costs, from this row up to the next


class Path:
    """A path from the initial state, whose policy may change as it goes.

    Attributes:
        state: The current decision state.
        steps: The ticks so far.
    """

    def __init__(self, model: Model, seed: int | None) -> None:
        self.model, self.steps = model, 0
        self.state = model.dynamics.start.copy()
        self._generator = np.random.default_rng(None if seed is None else checks.seed(seed))

    def follow(self, policy: Policy, steps: int = 0, progress: bool | None = False) -> None:
        """Act by `policy` from now on, for about `steps` ticks."""
        self._policy, self._kernel = policy, None
        self._chooser: Chooser = chooser_for(self.model, policy, steps, progress)

    def run(self, rows: int, stride: int = 1) -> Stretch:
        """Advance by `rows * stride` ticks, and record the first of every `stride`."""
        dynamics = self.model.dynamics
        decisions, posts = np.empty((2, rows, len(self.state)), dtype=np.int64)
        options = np.empty((rows, len(dynamics.actions)), dtype=np.int64)
        lumps, costs = np.zeros((2, rows))
        stretch = Stretch(decisions, options, lumps, posts, np.empty(rows, dtype=np.int64), costs)
        ticks, is_compiled = rows * stride, self._chooser.data is not None
        size = _TICKS_PER_CALL if is_compiled else 1
        for done in range(0, ticks, size):
            uniforms = self._generator.random((min(size, ticks - done), 1 + options.shape[1]))
            self._advance(uniforms, done, stride, stretch)
        self.steps += ticks
        return stretch

    def _advance(self, uniforms: Floats, done: int, stride: int, stretch: Stretch) -> None:
        dynamics, data = self.model.dynamics, self._chooser.data
        if data is None:
            rows = self._policy.probabilities(dynamics.observe(self.state[None]))
            data = (np.array(rows, dtype=float, order="C"),)
        scratch = np.empty(dynamics.n_actions), np.empty(len(dynamics.actions), np.int64)
        model = dynamics.values, dynamics.layout
        arguments = *model, data, self.state, uniforms, done, stride, *scratch, stretch
        kernel = self._kernel or dynamics.kernel(_record, *arguments, extra=self._chooser.bindings)
        self._kernel = kernel
        kernel(*arguments)


def _record(
    values: tuple[Any, ...],
    layout: Layout,
    data: Any,
    state: State,
    uniforms: Floats,
    done: int,
    stride: int,
    probabilities: Floats,
    options: State,
    stretch: Stretch,
) -> None:
    p = unpack(*values)
    row, since = done // stride, done % stride
    for tick in range(len(uniforms)):
        choose(p, layout, data, 0, state, probabilities)
        draw_options(layout, probabilities, uniforms[tick, 1:], options)
        if since == 0:
            copy_into(state, stretch.decisions[row])
            copy_into(options, stretch.options[row])
        lump = decide(p, layout, state, options)
        if since == 0:
            copy_into(state, stretch.posts[row])
        uniform = uniforms[tick, 0]
        cost, event = run_clock(p, layout, state, lump, uniform, pick_clock(layout, uniform))
        if since == 0:
            stretch.lumps[row], stretch.events[row] = lump, event
        stretch.costs[row] += cost
        since += 1
        if since == stride:
            row, since = row + 1, 0
