"""Judge a policy in the middle of training, and leave the training as it was."""

import gc
import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np

from planners.policies.copies import generators_kept, surroundings_kept


@contextmanager
def sheltered(policy: Any, skipped: list[Any]) -> Iterator[None]:
    """Put networks in `eval()` mode for the block. Then put back modes, generators and memories.

    A function may reach a network or a generator in any way, so all in the process are kept.
    """
    torch, objects = sys.modules.get("torch"), gc.get_objects()
    with ExitStack() as stack:
        stack.enter_context(generators_kept())
        for each in _of_type(objects, np.random.BitGenerator):
            stack.callback(setattr, each, "state", each.state)
        for each in _of_type(objects, np.random.RandomState):
            stack.callback(each.set_state, each.get_state(legacy=False))
        for each in _of_type(objects, random.Random):
            if not isinstance(each, random.SystemRandom):
                stack.callback(each.setstate, each.getstate())
        if torch:
            for each in _of_type(gc.get_referents(*objects), torch.Generator):  # gc lists none
                stack.callback(each.set_state, each.get_state())
            for each in _of_type(objects, torch.nn.Module):
                stack.callback(setattr, each, "training", getattr(each, "training", False))
                each.training = False
        del objects
        stack.enter_context(surroundings_kept([SimpleNamespace(policy=policy)], skipped))
        yield


def _of_type(objects: list[Any], cls: type) -> list[Any]:
    kinds = {kind for kind in set(map(type, objects)) if issubclass(kind, cls)}
    return [each for each in objects if type(each) in kinds]
