"""What the families' rules share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from planners.policies.rule import Rule
from qenvs import InputError, Model
from qenvs.description import Floats, Parameters, State
from qenvs.errors import shorten


def ranks(order: Any, count: int, what: str) -> Floats:
    """Return each item's place in `order`, which must list all `count` of them."""
    items = list(order) if isinstance(order, Sequence | np.ndarray) else []
    is_whole = all(isinstance(item, int | np.integer) for item in items)
    if not is_whole or sorted(items) != list(range(count)):
        raise InputError(
            f"order = {shorten(order)}: list each {what} from 0 to {count - 1} once, the most "
            "urgent first."
        )
    return np.argsort(items).astype(float)


def end_to_end(name: str, rows: Sequence[Any]) -> dict[str, Any]:
    """Return rows of unequal length as the parameters `name` and `first`, where each row starts."""
    return {name: np.concatenate(rows), "first": np.cumsum([0, *map(len, rows)])}


def positive(costs: Floats, share: float = 1.0) -> Floats:
    """Return costs with each 0 raised to `share` of the least other one."""
    least = costs[costs > 0].min() if costs.any() else 1.0
    return np.where(costs > 0, costs, share * least)


def random(model: Model) -> Rule:
    """Return the policy that draws each choice uniformly from its allowed actions."""
    return Rule(model, _equal_weights, randomized=True)


def _equal_weights(p: Parameters, q: Parameters, state: State, scores: Floats) -> None:
    for action in range(len(scores)):
        scores[action] = 1.0
