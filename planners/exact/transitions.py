"""Kernels that write down the transitions between a model's listed states."""

from typing import Any

from planners.markov.kernels import Indices
from qenvs.compiled.enumeration import (
    Scratch,
    advance,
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

TIGHT = True  # see qenvs/compiled/tight.py


def write_options(
    values: tuple[Any, ...],
    layout: Layout,
    work: Scratch,
    keys: State,
    first: Indices,
    entry: int,
    posts: State,
    targets: Indices,
    actions: Indices,
    lumps: Floats,
    start: int,
    end: int,
) -> None:
    """Write the options of some decision states, from `entry` on."""
    p = unpack(*values)
    decode(work.radices, keys[start], work.decision)
    for row in range(start, end):
        advance(work.radices, keys[row] - keys[max(row - 1, start)], work.decision)
        more = first_option(p, layout, work)
        while more:
            lump = take_option(p, work)
            if lump != 0.0:
                lumps[entry] = lump
            targets[entry] = rank(posts, encode(work.radices, work.post))
            joint = 0
            for choice in range(len(work.picks)):
                least, limit = layout.first_action[choice], layout.first_action[choice + 1]
                joint = joint * (limit - least) + work.picks[choice] - least
            actions[entry] = joint
            entry += 1
            more = next_option(layout, work)
        first[row + 1] = entry


def write_events(
    values: tuple[Any, ...],
    layout: Layout,
    work: Scratch,
    keys: State,
    first: Indices,
    entry: int,
    decisions: State,
    targets: Indices,
    rates: Floats,
    costs: Floats,
    start: int,
    end: int,
) -> None:
    """Write the costs and events of some post-decision states, from `entry` on."""
    p = unpack(*values)
    decode(work.radices, keys[start], work.post)
    for row in range(start, end):
        advance(work.radices, keys[row] - keys[max(row - 1, start)], work.post)
        count, costs[row] = expand(p, layout, work)
        for place in range(count):
            targets[entry] = rank(decisions, work.keys[place])
            rates[entry] = work.rates[place]
            entry += 1
        first[row + 1] = entry
