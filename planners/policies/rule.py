"""Policies given by a small compiled function, which need no list of states."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from planners.policies.policy import Policy
from planners.policies.wrappers import EnvLike
from qenvs.compiled.kernels import Layout, allowed, unpack
from qenvs.compiled.snapshot import is_ours
from qenvs.compiled.specialise import Bindings, pack, record_type
from qenvs.description import Floats, Parameters, State

TIE = 1e-9  # prices this close, relatively, count as equal


class Rule(Policy):
    """A policy that scores each action, and runs at compiled speed in `simulate`.

    Args:
        model: The model, or an env of it.
        score: A function `score(p, q, state, scores)` for numba to compile. `p` holds the model's
            parameters and `q` the rule's. It writes one number per action into `scores`, which
            starts at 0.
        parameters: Numbers and arrays, read as `q.name`. The attribute of that name is a
            copy, and edits to it take effect.
        randomized: If False, the scores are prices, and each choice takes its cheapest allowed
            action, the first among ties. If True, they are weights for a draw among the allowed
            actions; where those are all 0, the first allowed action is taken.
    """

    __slots__ = ("_shown_name",)

    def __init__(
        self,
        model: EnvLike,
        score: Callable[[Parameters, Parameters, State, Floats], None],
        parameters: Mapping[str, Any] | None = None,
        randomized: bool = False,
    ) -> None:
        super().__init__(model)
        self.score, self.randomized = score, randomized
        self.parameters = copy.deepcopy(dict(parameters or {}))
        pack(self.parameters)  # so that a bad parameter fails here

    def _title(self) -> str | None:
        return None if is_ours(self.score) else getattr(self.score, "__name__", None)

    @property
    def values(self) -> tuple[Any, ...]:
        """The parameters as they are now, for compiled code."""
        return pack(self.parameters)[1]

    @property
    def bindings(self) -> Bindings:
        """What the placeholders in `rule_probabilities` stand for."""
        settle = _normalise if self.randomized else _cheapest
        record, score = record_type(tuple(self.parameters)), self.score
        if not is_ours(score):
            from planners.policies.rule_guards import guarded_score  # baselines need not wait

            q = record(*self.values)
            score = guarded_score(self.model.dynamics, score, q, bool(self.randomized))
        return (unpack_rule, record), (_score, score), (_settle, settle)

    def probabilities(self, observations: ArrayLike) -> Floats:
        return self._rows(self.model.dynamics.states(observations), self.bindings)

    def scores(self, states: State) -> Floats:
        """Return what `score` writes for each of some whole states, before any mask."""
        return self._rows(np.array(states, order="C"), (*self.bindings, (_settle, _leave)))

    def _rows(self, states: State, bindings: Bindings) -> Floats:
        dynamics = self.model.dynamics
        rows = np.empty((len(states), dynamics.n_actions))
        dynamics.run(_score_many, dynamics.layout, self.values, states, rows, extra=bindings)
        return rows


def unpack_rule(*values: Any) -> Parameters:
    """Placeholder for the record type of a rule's parameters."""
    raise NotImplementedError


def _score(p: Parameters, q: Parameters, state: State, scores: Floats) -> None:
    raise NotImplementedError


def _settle(p: Parameters, state: State, scores: Floats, start: int, end: int) -> None:
    raise NotImplementedError


def _leave(p: Parameters, state: State, scores: Floats, start: int, end: int) -> None:
    pass


def _cheapest(p: Parameters, state: State, scores: Floats, start: int, end: int) -> None:
    best = _first_cheapest(p, state, scores, start, end)
    for action in range(start, end):
        scores[action] = action == best


def _first_cheapest(p: Parameters, state: State, scores: Floats, start: int, end: int) -> int:
    best, bar = -1, np.inf
    for action in range(start, end):
        price = scores[action]
        if allowed(p, state, action) & ((best < 0) | (price < bar)):
            best, bar = action, min(price * (1 - TIE), price * (1 + TIE))
    return max(best, start)


def _normalise(p: Parameters, state: State, scores: Floats, start: int, end: int) -> None:
    total = 0.0
    for action in range(start, end):
        scores[action] = scores[action] if allowed(p, state, action) else 0.0
        total += scores[action]
    if total == 0.0:
        _cheapest(p, state, scores, start, end)
        return
    for action in range(start, end):
        scores[action] /= total


def _write_scores(p: Parameters, values: tuple[Any, ...], state: State, row: Floats) -> None:
    for action in range(len(row)):
        row[action] = 0.0
    _score(p, unpack_rule(*values), state, row)


def rule_probabilities(
    p: Parameters, layout: Layout, values: tuple[Any, ...], state: State, row: Floats
) -> None:
    """In compiled code: write a rule's probabilities for one state into `row`."""
    _write_scores(p, values, state, row)
    for choice in range(len(layout.first_action) - 1):
        _settle(p, state, row, layout.first_action[choice], layout.first_action[choice + 1])


def rule_options(
    p: Parameters,
    layout: Layout,
    values: tuple[Any, ...],
    state: State,
    row: Floats,
    options: State,
) -> None:
    """Likewise write the options of a rule that is not randomized. `row` is working space."""
    _write_scores(p, values, state, row)
    for choice in range(len(options)):
        start, end = layout.first_action[choice], layout.first_action[choice + 1]
        options[choice] = _first_cheapest(p, state, row, start, end) - start


def _score_many(
    values: tuple[Any, ...], layout: Layout, rule: tuple[Any, ...], states: State, rows: Floats
) -> None:
    p = unpack(*values)
    for index in range(len(states)):
        rule_probabilities(p, layout, rule, states[index], rows[index])
