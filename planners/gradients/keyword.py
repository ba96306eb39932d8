"""The derivative of a policy's average cost in one of the model's keywords."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from planners import checks
from planners.estimates import Estimate, distrust
from planners.gradients.directions import directions_of
from planners.gradients.exact import exact_gradient
from planners.gradients.windows import path_gradient
from planners.policies.adapters import PolicyLike, as_policy
from planners.policies.wrappers import EnvLike
from qenvs import InputError
from qenvs.errors import shorten, unknown_name
from qenvs.reprs import short_repr

_METHODS = ("exact", "potentials")
_LEAST_STEPS = 2000


@dataclass(frozen=True)
class Gradient(Estimate):
    """An `Estimate` of derivatives, shaped like their keyword. Index it by position or by name.

    Attributes:
        names: Of the entries, such as `groups[2].rate`, in the order of `np.ravel(value)`.
        window: The steps over which a potential was summed; None for an exact gradient.
    """

    names: tuple[str, ...] = ()
    window: int | None = None

    __repr__ = short_repr

    def __getitem__(self, index: Any) -> Estimate:
        if not isinstance(index, str):
            return super().__getitem__(index)
        if index not in self.names:
            raise unknown_name("entry", index, self.names)
        flat = Estimate(np.ravel(self.value), np.ravel(self.stderr), self.degrees_of_freedom)
        return flat[self.names.index(index)]


def gradient(
    env: EnvLike,
    policy: PolicyLike,
    keyword: str,
    method: Literal["exact", "potentials"] = "exact",
    steps: int = 10**6,
    seed: int | None = None,
    *,
    window: int | None = None,
    deterministic: bool = True,
    progress: bool | None = None,
) -> Gradient:
    """Differentiate a policy's average cost in a rate or a cost, with the policy held fixed.

    Args:
        env: As in `evaluate`.
        policy: As in `evaluate`. A randomized policy must return its probabilities.
        keyword: A keyword such as `"service_rates"`, or a part of one such as `"groups[1].rate"`.
            Whole numbers within it are skipped. At the end of its range, such as 0, a number has
            a one-sided derivative.
        method: `"exact"` solves Poisson's equation. `"potentials"` estimates from one path, in a
            model of any size; if the policy has several recurrent classes, it sees only one.
        steps: The length of that path, of which up to a fifth is a warm-up.
        seed: Seeds that path.
        window: The steps over which a potential is summed. By default it is measured in the
            warm-up. A short window is biased, and a long one noisy.
        deterministic: As in `evaluate`.
        progress: As in `solve`.

    Returns:
        The derivatives, shaped like `model.keywords[keyword]`, or flat if that is ragged.

    Raises:
        InputError: If no entry has a derivative that the method can find.

    Warns:
        EstimateWarning: If only some have one; the others are NaN. Also if the path is too short.

    Examples:
        >>> env = gym.make("qenvs/ParallelRouting-v0", arrival_rate=1, service_rates=[1, 1])
        >>> round(gradient(env, lambda seen: [0.5, 0.5], "arrival_rate").value, 4)
        4.0
    """
    checks.choice("method", method, _METHODS)
    steps = checks.count("steps", steps, _LEAST_STEPS)
    window = None if window is None else checks.count("window", window, most=steps // 25)
    model, policy = as_policy(env, policy, deterministic)
    directions, shape = directions_of(model, keyword)
    names = tuple(each.name for each in directions)
    obstacles = {each.name: each.obstacle for each in directions if each.obstacle}
    _refuse_if_all(obstacles, names)
    usable = [each for each in directions if not each.obstacle]
    if method == "exact":
        totals, more = exact_gradient(model, policy, usable, progress)
        found, window = Estimate(totals, np.zeros(len(usable)), math.inf), None
    else:
        found, more, window = path_gradient(model, policy, usable, steps, seed, window, progress)
    is_usable = np.array([name not in obstacles for name in names])
    obstacles |= {usable[index].name: obstacle for index, obstacle in more.items()}
    _refuse_if_all(obstacles, names)
    _warn_of(obstacles)
    entries = np.full((2, len(names)), np.nan)
    entries[:, is_usable] = found.value, found.stderr
    entries[:, [name in obstacles for name in names]] = np.nan
    value, stderr = entries.reshape(2, *shape)
    return Gradient(value, stderr, found.degrees_of_freedom, names, window)


def _refuse_if_all(obstacles: dict[str, str], names: tuple[str, ...]) -> None:
    if len(obstacles) == len(names):
        raise InputError(f"Cannot differentiate in {names[0]}. {obstacles[names[0]]}")


def _warn_of(obstacles: dict[str, str]) -> None:
    if obstacles:
        name, obstacle = next(iter(obstacles.items()))
        distrust(
            f"The derivatives in {shorten(list(obstacles), 200)} are NaN. {name}: {obstacle}",
            depth=2,
        )
