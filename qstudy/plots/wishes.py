"""Read the axes and the slice that a user asks for by name."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from planners import checks
from qenvs import InputError, Model
from qenvs.errors import shorten, unknown_name
from qstudy.running.planes import Wishes


@dataclass(frozen=True)
class Slice:
    """The states in which some components, by number, have given values."""

    model: Model
    values: dict[int, int]

    def rows(self, observations: NDArray[np.float32]) -> NDArray[np.bool_]:
        """Return which observations are in it."""
        rows = (observations[:, list(self.values)] == list(self.values.values())).all(axis=1)
        if not rows.any():
            raise InputError(f"{self.model.dynamics.name} has no state{self}. Give other values.")
        return np.asarray(rows)

    def __str__(self) -> str:
        dynamics = self.model.dynamics
        words = [
            f"{dynamics.components[index].name} = {dynamics.word(index, value)}"
            for index, value in self.values.items()
        ]
        return f" where {', '.join(words)}" if words else ""


def read_wishes(
    model: Model, x: Any, y: Any, at: Any, choice: Any, up_to: Any
) -> tuple[Wishes, Slice]:
    """Return the arguments of `plot_policy`, checked, with components and labels by number."""
    if not isinstance(at, Mapping | None):
        raise InputError(f"at = {shorten(at)}: give a dict from components' names to values.")
    across, up = (None if name is None else _component(model, name) for name in (x, y))
    fixed = {_component(model, name): value for name, value in (at or {}).items()}
    used = [each for each in (across, up, *fixed) if each is not None]
    for index in (each for each in used if used.count(each) > 1):
        name = model.dynamics.components[index].name
        raise InputError(f"{name} is given twice among x, y and at. Give it once.")
    last = len(model.dynamics.actions) - 1
    choice = None if choice is None else checks.count("choice", choice, 0, last)
    wishes = Wishes(across, up, choice, None if up_to is None else checks.count("up_to", up_to))
    return wishes, Slice(model, {each: _value(model, each, fixed[each]) for each in fixed})


def _component(model: Model, name: Any) -> int:
    names = model.dynamics.observation_names
    if isinstance(name, int | np.integer) and 0 <= name < len(names):
        return int(name)
    if not isinstance(name, str) or name not in names:
        raise unknown_name("component", name, names)
    return names.index(name)


def _value(model: Model, index: int, value: Any) -> int:
    component = model.dynamics.components[index]
    if not (isinstance(value, str) and component.labels):
        return checks.count(component.name, value, 0, int(model.dynamics.highs[index]))
    if value not in component.labels:
        raise unknown_name(f"value of {component.name}", value, component.labels)
    return component.labels.index(value)
