"""Short reprs for results: a few digits, the shapes of large arrays, and no addresses."""

import dataclasses
from typing import Any

import numpy as np

from qenvs.errors import shorten
from qenvs.model import Model

_MOST_ENTRIES = 6  # of an array or a sequence that is written out


def short_repr(result: Any) -> str:
    """Return the repr of a dataclass. In its body, write `__repr__ = short_repr`."""
    shown = (each.name for each in dataclasses.fields(result) if each.repr)
    return described(result, **{name: getattr(result, name) for name in shown})


def described(result: Any, /, **fields: Any) -> str:
    """Return a repr with the name of the result's class, and those fields that are not None."""
    parts = (f"{name}={_brief(value)}" for name, value in fields.items() if value is not None)
    return f"{type(result).__name__}({', '.join(parts)})"


def _brief(value: Any) -> str:
    if len(shape := getattr(value, "shape", ())):
        if isinstance(value, np.ndarray) and value.size <= _MOST_ENTRIES:
            return _brief(value.tolist())
        return f"<{' x '.join(map(str, shape))} array>"
    if isinstance(value, np.generic | np.ndarray):
        value = value.item()
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, tuple | list):
        if len(value) > _MOST_ENTRIES:
            return f"<{len(value)} entries>"
        entries = ", ".join(map(_brief, value))
        return (
            f"[{entries}]" if isinstance(value, list) else f"({entries}{',' * (len(value) == 1)})"
        )
    if isinstance(value, Model):
        return type(value).__name__
    return shorten(value, 100) if isinstance(value, str) else repr(value)
