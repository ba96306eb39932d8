"""Find out whether `capacity` shapes the optimum, by solving again with more of it."""

import math
from dataclasses import dataclass
from typing import Any

from planners import checks
from planners.errors import (
    ConvergenceError,
    OptimumWarning,
    TooLargeError,
    TruncationWarning,
    ignoring,
)
from planners.exact.solver import solve
from planners.policies.wrappers import EnvLike, view_of
from qenvs import InputError
from qenvs.reprs import described


@dataclass(frozen=True)
class TruncationCheck:
    """The optimum at growing capacities.

    Attributes:
        settled: Whether the last enlargement moved the optimum by less than the tolerance.
        capacities: The capacities that were solved, the model's own first.
        costs: The optimum at each.
        overflow_probabilities: The share of time that a queue is full at each.
        message: The finding, in words.
    """

    settled: bool
    capacities: tuple[Any, ...]
    costs: tuple[float, ...]
    overflow_probabilities: tuple[float, ...]
    message: str

    def __repr__(self) -> str:
        return described(self, settled=self.settled, capacities=self.capacities, costs=self.costs)

    def __str__(self) -> str:
        return self.message


def check_truncation(
    env: EnvLike,
    *,
    tolerance: float = 1e-4,
    growth: float = 1.3,
    max_rounds: int = 6,
    criterion: Any = "average",
    max_memory: float | None = None,
    progress: bool | None = None,
) -> TruncationCheck:
    """Solve at larger and larger capacities until the optimum settles, or say that it does not.

    Args:
        env: An env, a vector env or a model, whose queues are limited by a `capacity` keyword.
        tolerance: The relative change that counts as settled.
        growth: The factor on each capacity per round; at least 2 places are added.
        max_rounds: The most enlargements to try.
        criterion: As in `solve`.
        max_memory: As in `solve`. Reaching it ends the check, unsettled.
        progress: As in `solve`.

    Returns:
        The optimum at each capacity, and whether it has settled.
    """
    model = view_of(env).model
    checks.number("tolerance", tolerance, 1e-10, 0.5)
    checks.number("growth", growth, 1, 100)
    rows: list[tuple[Any, float, float]] = []

    def finding(settled: bool, message: str) -> TruncationCheck:
        capacities, costs, overflows = zip(*rows, strict=True)
        return TruncationCheck(settled, capacities, costs, overflows, message)

    obstacle, best = "max_rounds was reached", None
    options: dict[str, Any] = {"max_memory": max_memory, "progress": progress}
    for _ in range(checks.count("max_rounds", max_rounds) + 1):
        capacity = model.keywords.get("capacity")
        try:
            with ignoring(TruncationWarning, OptimumWarning):
                best = solve(model, criterion, tolerance=tolerance / 100, start=best, **options)
        except (TooLargeError, ConvergenceError) as error:
            if not rows:
                raise
            cause = "needs more than max_memory" if isinstance(error, TooLargeError) else "failed"
            obstacle = f"capacity {capacity} {cause}"
            break
        rows.append((capacity, best.cost, best.overflow_probability))
        if not len(model.dynamics.queues):
            return finding(True, "The model has no truncated queue, so its optimum is exact.")
        if len(rows) > 1 and abs(rows[-1][1] - rows[-2][1]) <= tolerance * abs(rows[-1][1]):
            return finding(True, f"The optimum settles: {_course(rows)}.")
        model = model.replace(capacity=_enlarged(capacity, growth))
    return finding(False, f"The optimum has not settled: {_course(rows)}; then {obstacle}.")


def _enlarged(capacity: Any, growth: float) -> Any:
    if capacity is None:
        raise InputError("The truncation check needs a model with a keyword called capacity.")
    if isinstance(capacity, list):
        return [_enlarged(each, growth) for each in capacity]
    return max(math.ceil(capacity * growth), capacity + 2)


def _course(rows: list[tuple[Any, float, float]]) -> str:
    return ", ".join(f"{cost:.7g} at capacity {capacity}" for capacity, cost, _ in rows)
