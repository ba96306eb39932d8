"""Run a user's env on a copy of its contents, and leave its own as they were.

A plain copy of the env would not do. Functions in its wrappers, and the policy, may hold the
original, and must see it move as they do in a real run. So the objects stay, and for a while each
gets a copy of its attributes.
"""

import copy
import random
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from qenvs.runs_model import RunsModel


class Copies:
    """Copied attributes for some objects, which are theirs inside a `with` block.

    An attribute that cannot be copied, such as an open file, is shared.
    """

    def __init__(self, objects: Sequence[Any]) -> None:
        self._objects = objects
        kept = {id(each): each for each in objects}
        own = [
            each.__getstate__() if isinstance(each, RunsModel) else vars(each) for each in objects
        ]
        try:
            self._idle = copy.deepcopy(own, dict(kept))
        except Exception:
            self._idle = [
                {name: _copied(value, kept) for name, value in each.items()} for each in own
            ]

    def __enter__(self) -> None:
        self._swap()

    def __exit__(self, *_: object) -> None:
        self._swap()

    def _swap(self) -> None:
        for place, each in enumerate(self._objects):
            each.__dict__, self._idle[place] = self._idle[place], each.__dict__


def _copied(value: Any, kept: dict[int, Any]) -> Any:
    try:
        return copy.deepcopy(value, dict(kept))
    except Exception:
        return value


@contextmanager
def generators_kept() -> Iterator[None]:
    """Put the global generators of Python, NumPy and PyTorch back after the block."""
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            stack.enter_context(torch.random.fork_rng(devices=[]))
        yield
