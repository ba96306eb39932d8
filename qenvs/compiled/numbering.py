"""Number states from 1, in the order in which a run meets them. It needs no bounds on them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qenvs.compiled.kernels import copy_into
from qenvs.description import State

TIGHT = True  # see tight.py
UNKNOWN = 0  # so that a table starts as zeros, which take no memory until they are written


class Numbering(NamedTuple):
    """The states so far, and a hash table of their numbers."""

    latest: State  # its one entry is the greatest number
    slots: NDArray[np.uint32]
    states: State


def new_numbering(rows: int, components: int) -> Numbering:
    """Return room for the numbers below `rows`."""
    slots = np.zeros(1 << (2 * rows).bit_length(), np.uint32)
    return Numbering(np.zeros(1, np.int64), slots, np.zeros((rows, components), np.int64))


def room(numbering: Numbering) -> int:
    """Return how many more states can be added."""
    return int(len(numbering.states) - 1 - numbering.latest[0])


def slot_of(numbering: Numbering, state: State) -> int:
    """Return the slot that holds a state's number, or `UNKNOWN` until it is added there."""
    key, last = 0, len(numbering.slots) - 1
    for component in range(len(state)):
        key = (key + state[component]) * -0x61C8864680B583EB
    slot = key >> 32 & last
    while numbering.slots[slot] != UNKNOWN:
        is_same = True
        for component in range(len(state)):
            is_same &= numbering.states[numbering.slots[slot], component] == state[component]
        if is_same:
            break
        slot = (slot + 1) & last
    return slot


def add(numbering: Numbering, slot: int, state: State) -> None:
    """Give a state the next number."""
    numbering.latest[0] += 1
    numbering.slots[slot] = numbering.latest[0]
    copy_into(state, numbering.states[numbering.latest[0]])
