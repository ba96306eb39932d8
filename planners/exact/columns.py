"""The named columns of a table with a row per observation."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from planners.exact.tables import Tables
from qenvs import Model
from qenvs.description import State

Column = tuple[str, Any]


def by_state(model: Model, tables: Tables, others: Iterable[Column]) -> dict[str, Any]:
    """Return the observations' components, and then other columns, which keep their names."""
    later, columns = dict(others), dict[str, Any]()
    for name, values in _components(model, tables):
        while name in columns or name in later:  # a model of one's own may use any name
            name += "_"
        columns[name] = values
    return columns | later


def _components(model: Model, tables: Tables) -> Iterator[Column]:
    """Each is a number, as in the observation. Words for a label come beside it."""
    for index, component in enumerate(model.dynamics.components[: tables.observed]):
        values = tables.levels(tables.decision_keys, index)
        yield component.name, values
        if any(word != str(value) for value, word in enumerate(component.labels)):
            words = [model.dynamics.word(index, value) for value in range(values.max() + 1)]
            yield f"{component.name} label", np.array(words, dtype=object)[values]


def action_columns(model: Model, actions: State, title: str = "action") -> Iterator[Column]:
    """Yield each choice's actions in words, and as the env takes them."""
    choices = model.dynamics.actions
    for choice, names in enumerate(choices):
        name = title if len(choices) == 1 else f"{title} {choice}"
        yield name, np.array(names, dtype=object)[actions[:, choice]]
        yield f"{name} index", actions[:, choice]
