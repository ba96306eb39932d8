"""Policies that add a *tilt* to each of a rule's prices, and paths that show where it matters.

An action's tilt is a weighted sum of the shapes of each component. Compiled code reads it from a
table by component and level.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from planners.approximation.selection import Selected
from planners.learning.corrected import Corrected, start_chances
from planners.learning.pricing import has_choice
from planners.learning.softening import Softened, start_prices
from planners.policies.rule import Rule
from planners.simulation.control_variate import MOST_FEATURES
from planners.simulation.paths import chooser_for
from planners.simulation.ticks import choose, draw_options
from qenvs import Model
from qenvs.compiled.kernels import Layout, copy_into, tick, unpack
from qenvs.description import Floats, Parameters, State

_NEGLIGIBLE = 9.0  # an action that is so much dearer than the cheapest is never drawn
_LEAST_SCALE = 0.3  # of a shape, so that rare ones are not blown up
_SCORES_PER_TICK = 4  # room, on average


class Tilts:
    """Makes the tilted versions of a model's rules.

    Args:
        model: The model.
        states: A sample, in which the inputs get the mean 0 and a spread of at most 1.

    Attributes:
        size: The number of inputs, of which the first is the constant 1.
    """

    def __init__(self, model: Model, states: State) -> None:
        self._features = features = Selected(model, states, MOST_FEATURES)
        self._first_level = np.cumsum([0, *map(len, features.shapes)])[:-1]
        # A tilt that grew with a queue could starve it ever more, so only bounded shapes count.
        shapes = block_diag(*features.shapes)
        shapes = shapes[:, features.varies[1 + features.n_components :] & (shapes.max(axis=0) <= 1)]
        is_first = np.arange(len(shapes)) < len(features.shapes[0])  # each state has one of these
        seen = self._levels(states, len(shapes)) @ shapes
        shapes = shapes - np.outer(is_first, seen.mean(axis=0))
        # By component and level, what it adds to each input.
        self._table = np.column_stack([is_first, shapes / seen.std(axis=0).clip(_LEAST_SCALE)])
        self.size = self._table.shape[1]

    def _levels(self, states: State, columns: int) -> Any:
        places = self._first_level + self._features.levels(states)
        starts = np.arange(0, places.size + 1, places.shape[1])
        return sparse.csr_array(
            (np.ones(places.size), places.ravel(), starts), (len(places), columns)
        )

    def inputs(self, states: State) -> Floats:
        """Return one row of inputs per state."""
        return self._levels(states, len(self._table)) @ self._table

    def summed(self, factors: Any, states: State) -> Floats:
        """Return `factors @ inputs(states)`, for a sparse matrix of factors."""
        return (factors @ self._levels(states, len(self._table))) @ self._table

    def policy(self, start: Softened, weights: Floats, greedy: bool = False) -> Rule:
        """Return the start, tilted by a row of weights per action.

        It draws its actions by `exp(-price)`, or takes the cheapest if it is `greedy`.
        """
        parameters = {
            "near": self._features.near,
            "far": self._features.far,
            "first_level": self._first_level,
            "tilts": weights @ self._table.T,
            "greedy": greedy,
        }
        return Corrected(start.rule, _tilted, parameters | start.parameters)


def _tilted(p: Parameters, q: Parameters, state: State, scores: Floats) -> None:
    if not has_choice(p, q, state, len(scores)):
        return
    for component in range(len(q.near)):
        if state[component] > q.walls[component]:
            start_chances(p, q, state, scores)
            return
    start_prices(p, q, state, scores)
    for choice in range(len(q.first_action) - 1):
        start, end = q.first_action[choice], q.first_action[choice + 1]
        best = start
        for action in range(start, end):
            if scores[action] < np.inf:
                scores[action] += _tilt(q, state, action)
                best = action if scores[action] < scores[best] else best
        least = scores[best]
        for action in range(start, end):
            excess = scores[action] - least
            is_drawn = action == best if q.greedy else excess < _NEGLIGIBLE
            scores[action] = np.exp(-excess) if is_drawn else 0.0


def _tilt(q: Parameters, state: State, action: int) -> float:
    total, last = 0.0, q.tilts.shape[1] - 1  # a faulty model must not read past the table
    for at in range(len(q.near)):
        level = min(state[at], q.near[at]) + max(state[at] - q.far[at], 0)
        total += q.tilts[
            np.uint64(action), min(np.uint64(q.first_level[at] + level), np.uint64(last))
        ]
    return total


class Scored(NamedTuple):
    """A stretch of path, with the *scores* of the draws that changed its course.

    A score is the derivative of the tick's log-likelihood as an action's price falls. Most draws
    change nothing, as when a server picks a class and its clock does not tick. Leaving those out
    takes most of the noise from the gradient.
    """

    states: State
    actions: State
    costs: Floats
    ticks: State  # of each score
    options: State  # its action
    scores: Floats


def scored_stretch(rule: Rule, state: State, ticks: int, generator: np.random.Generator) -> Scored:
    """Advance `state` under a rule, by so many ticks or until the room for scores is used up."""
    dynamics, chooser = rule.model.dynamics, chooser_for(rule.model, rule, 0, False)
    choices, room = len(dynamics.actions), _SCORES_PER_TICK * ticks + dynamics.n_actions
    found = Scored(
        states=np.empty((ticks, len(state)), np.int64),
        actions=np.empty((ticks, choices), np.int64),
        costs=np.empty(ticks),
        ticks=np.empty(room, np.int64),
        options=np.empty(room, np.int64),
        scores=np.empty(room),
    )
    scratch = np.empty((2, dynamics.n_actions)), np.empty((2, choices), np.int64), state.copy()
    uniforms, counts = generator.random((ticks, 1 + choices)), np.zeros(2, np.int64)
    arguments = dynamics.layout, chooser.data, state, uniforms, *scratch, found, counts
    dynamics.run(_walk, *arguments, extra=chooser.bindings)
    return Scored._make(each[:count] for each, count in zip(found, counts.repeat(3), strict=True))


def _walk(
    values: tuple[Any, ...],
    layout: Layout,
    data: Any,
    state: State,
    uniforms: Floats,
    rows: Floats,
    picks: State,
    other: State,
    found: Scored,
    counts: State,
) -> None:
    """Each tick is run again with every other likely option, on the same random number."""
    p, chances, alike, options, work = unpack(*values), rows[0], rows[1], picks[0], picks[1]
    now, scored, has_moved = 0, 0, True
    while now < len(uniforms) and scored + len(chances) <= len(found.scores):
        if has_moved:
            choose(p, layout, data, 0, state, chances)
        draw_options(layout, chances, uniforms[now, 1:], options)
        copy_into(state, found.states[now])
        copy_into(options, found.actions[now])
        copy_into(options, work)
        found.costs[now] = tick(p, layout, state, work, uniforms[now, 0])
        has_moved = _differ(state, found.states[now])
        for choice in range(len(options)):
            first, end = layout.first_action[choice], layout.first_action[choice + 1]
            drawn, total, has_mattered = options[choice], 0.0, False
            for action in range(first, end):
                alike[action] = chances[action]
                if chances[action] > 0 and action != first + drawn:
                    options[choice] = action - first
                    copy_into(found.states[now], other)
                    copy_into(options, work)
                    tick(p, layout, other, work, uniforms[now, 0])
                    if _differ(other, state):
                        alike[action], has_mattered = 0.0, True
                total += alike[action]
            options[choice] = drawn
            for action in range(first, end if has_mattered else first):
                if chances[action] > 0:
                    found.ticks[scored], found.options[scored] = now, action
                    found.scores[scored] = alike[action] / total - chances[action]
                    scored += 1
        now += 1
    counts[0], counts[1] = now, scored


def _differ(one: State, other: State) -> bool:
    differs = False
    for component in range(len(one)):
        differs |= one[component] != other[component]
    return differs
