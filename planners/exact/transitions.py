"""Kernels that write down the transitions between a model's listed states."""

from typing import Any

import numpy as np

from planners.markov.kernels import Indices
from qenvs.compiled.enumeration import (
    Scratch,
    decode,
    encode,
    expand,
    first_option,
    next_option,
    rank,
    take_option,
)
from qenvs.compiled.kernels import Layout, unpack
from qenvs.description import Floats, State


def write_options(
    values: tuple[Any, ...],
    layout: Layout,
    work: Scratch,
    keys: State,
    posts: State,
    first: Indices,
    targets: Indices,
    actions: Indices,
    lumps: Floats,
) -> None:
    """Write the options of the decision states `keys`, from entry `first[0]` on."""
    p = unpack(*values)
    entry = np.int64(first[0])
    for row in range(len(keys)):
        decode(work.radices, keys[row], work.decision)
        more = first_option(p, layout, work)
        while more:
            lumps[entry] = take_option(p, work)
            targets[entry] = rank(posts, encode(work.radices, work.post))
            joint = 0
            for choice in range(len(work.picks)):
                start, end = layout.first_action[choice], layout.first_action[choice + 1]
                joint = joint * (end - start) + work.picks[choice] - start
            actions[entry] = joint
            entry += 1
            more = next_option(layout, work)
        first[row + 1] = entry


def write_events(
    values: tuple[Any, ...],
    layout: Layout,
    work: Scratch,
    keys: State,
    decisions: State,
    first: Indices,
    targets: Indices,
    rates: Floats,
    costs: Floats,
) -> None:
    """Write the costs and events of the post-decision states `keys`, from entry `first[0]` on."""
    p = unpack(*values)
    entry = np.int64(first[0])
    for row in range(len(keys)):
        decode(work.radices, keys[row], work.post)
        count, costs[row] = expand(p, layout, work)
        for place in range(count):
            targets[entry] = rank(decisions, work.keys[place])
            rates[entry] = work.rates[place]
            entry += 1
        first[row + 1] = entry
