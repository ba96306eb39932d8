"""Kernels that find a model's reachable states.

A state's key is its number in mixed radix, with the first component most significant. A set of
keys is a hash table of blocks of 64 neighbouring keys: one bit per state, and a state's rank in
key order is its block's rank plus a count of bits.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qenvs.compiled.kernels import (
    NO_EVENT,
    ROUNDING,
    Layout,
    act,
    copy_into,
    cost,
    event_rate,
    happen,
    idle,
    unpack,
    write_mask,
)
from qenvs.description import Floats, Parameters, State

TIGHT = True  # see tight.py
BLOCK, BITS, RANK, ENTRIES = range(4)  # the columns of a key set; the last counts options or events
EMPTY = -1
# The entries of the tally that `discover` keeps.
VISITED, DECISIONS, POSTS, OPTIONS, EVENTS, DECISION_BLOCKS, POST_BLOCKS = range(7)
FINE, NEEDS_ROOM, BAD_DECISION, BAD_POST = range(4)


class Scratch(NamedTuple):
    """Working space, since these kernels may not allocate."""

    radices: State
    decision: State
    post: State
    successor: State
    mask: NDArray[np.int8]
    picks: State
    rates: Floats  # per event, and last for the tick without one
    keys: State  # likewise


def encode(radices: State, state: State) -> int:
    """Return a state's key, or -1 if it is out of bounds."""
    key, valid = 0, True
    for component in range(len(radices)):
        value = state[component]
        valid &= (value >= 0) & (value < radices[component])
        key = key * radices[component] + value
    return key if valid else -1


def decode(radices: State, key: int, state: State) -> None:
    rest = np.uint64(key)
    for component in range(len(radices) - 1, -1, -1):
        radix = np.uint64(radices[component])
        state[component] = rest % radix
        rest //= radix


def advance(radices: State, distance: int, state: State) -> None:
    """Turn a state into the one whose key is greater by `distance`, seldom by dividing."""
    component, rest = len(radices) - 1, distance + state[len(radices) - 1]
    while rest >= radices[component]:
        carry = 1 if rest < 2 * radices[component] else rest // radices[component]
        state[component] = rest - carry * radices[component]
        component, rest = component - 1, carry + state[component - 1]
    state[component] = rest


def find_slot(keys: State, block: int) -> int:
    last = len(keys) - 1
    slot = (np.int64(block) * -0x61C8864680B583EB >> 32) & last
    while keys[slot, BLOCK] != block and keys[slot, BLOCK] != EMPTY:
        slot = (slot + 1) & last
    return int(slot)


def contains(keys: State, key: int) -> bool:
    return keys[find_slot(keys, key >> 6), BITS] >> (key & 63) & 1 == 1


def insert(keys: State, key: int, entries: int) -> int:
    """Add a key and count its entries. Return how many new blocks that took."""
    slot = find_slot(keys, key >> 6)
    is_new = keys[slot, BLOCK] == EMPTY
    keys[slot, BLOCK] = key >> 6
    keys[slot, BITS] |= np.int64(1) << (key & 63)
    keys[slot, ENTRIES] += entries
    return int(is_new)


def rank(keys: State, key: int) -> int:
    slot = find_slot(keys, key >> 6)
    bits = keys[slot, BITS] & ~(np.int64(-1) << (key & 63))
    bits -= bits >> 1 & 0x5555555555555555
    bits = (bits & 0x3333333333333333) + (bits >> 2 & 0x3333333333333333)
    bits = (bits + (bits >> 4)) & 0x0F0F0F0F0F0F0F0F
    return keys[slot, RANK] + (bits * 0x0101010101010101 >> 56)


def rehash(old: State, new: State) -> None:
    for slot in range(len(old)):
        if old[slot, BLOCK] != EMPTY:
            copy_into(old[slot], new[find_slot(new, old[slot, BLOCK])])


def list_keys(keys: State, slots: State, listed: State) -> None:
    """Give each block its rank, and write out the keys. `slots` holds the blocks in order."""
    count = 0
    for slot in slots:
        keys[slot, RANK] = count
        for bit in range(64):
            if keys[slot, BITS] >> bit & 1:
                listed[count] = keys[slot, BLOCK] << 6 | bit
                count += 1


def next_allowed(mask: NDArray[np.int8], action: int, end: int) -> int:
    while action < end and not mask[action]:
        action += 1
    return action


def first_option(p: Parameters, layout: Layout, work: Scratch) -> bool:
    """Set `work.picks` to the first allowed action of each choice, if each has one."""
    write_mask(p, work.decision, work.mask)
    for choice in range(len(work.picks)):
        end = layout.first_action[choice + 1]
        work.picks[choice] = next_allowed(work.mask, layout.first_action[choice], end)
        if work.picks[choice] == end:
            return False
    return True


def next_option(layout: Layout, work: Scratch) -> bool:
    for choice in range(len(work.picks) - 1, -1, -1):
        end = layout.first_action[choice + 1]
        work.picks[choice] = next_allowed(work.mask, work.picks[choice] + 1, end)
        if work.picks[choice] < end:
            return True
        work.picks[choice] = next_allowed(work.mask, layout.first_action[choice], end)
    return False


def take_option(p: Parameters, work: Scratch) -> float:
    copy_into(work.decision, work.post)
    lump = 0.0
    for choice in range(len(work.picks)):
        lump += act(p, work.post, work.picks[choice])
    return lump


def expand(p: Parameters, layout: Layout, work: Scratch) -> tuple[int, float]:
    """List what can follow `work.post`. Return how many, and the cost rate with the events' lump
    costs in it; that is NaN if the model is at fault."""
    total, rest, count = float(cost(p, work.post)), layout.rate, 0
    copy_into(work.post, work.successor)
    for clock in range(len(layout.edges) - 1):
        room = layout.edges[clock + 1] - layout.edges[clock]
        room += ROUNDING * room + 1e-15 * layout.rate
        for event in range(layout.first_event[clock], layout.first_event[clock + 1]):
            speed = event_rate(p, layout, work.post, event)
            if speed == 0.0:
                continue
            rest, room = rest - speed, room - speed
            if not (speed > 0.0 and room >= 0.0):
                return 0, np.nan
            total += speed * follow(p, layout, work, event, speed, count)
            count += 1
    if idle(layout, rest) > 0.0:
        total += follow(p, layout, work, NO_EVENT, rest, count)
        count += 1
    return count, total


def follow(
    p: Parameters, layout: Layout, work: Scratch, event: int, speed: float, place: int
) -> float:
    """Note where an event leads. `work.successor` equals `work.post` before and after."""
    lump = 0.0 if event == NO_EVENT else happen(p, layout, work.successor, event)
    key, valid = 0, True
    for component in range(len(work.radices)):
        radix = work.radices[component]
        value = work.successor[component] if component < layout.observed else 0
        valid &= (value >= 0) & (value < radix)
        key, work.successor[component] = key * radix + value, work.post[component]
    work.rates[place], work.keys[place] = speed, key
    return lump if valid else np.nan


def discover(
    values: tuple[Any, ...],
    layout: Layout,
    work: Scratch,
    decisions: State,
    posts: State,
    queue: State,
    tally: State,
    budget: int,
) -> int:
    """Go on with a breadth-first search for about `budget` options, and return a status."""
    p = unpack(*values)
    most = len(work.keys)
    while tally[VISITED] < tally[DECISIONS] and budget > 0:
        decode(work.radices, queue[tally[VISITED]], work.decision)
        more, options = first_option(p, layout, work), 0
        if not more:
            return BAD_DECISION
        while more:
            lump = take_option(p, work)
            key = encode(work.radices, work.post)
            if key < 0 or not np.isfinite(lump):
                return BAD_DECISION
            if not contains(posts, key):
                crowded = 2 * (tally[DECISION_BLOCKS] + most) > len(decisions)
                crowded |= 2 * (tally[POST_BLOCKS] + 1) > len(posts)
                if crowded or tally[DECISIONS] + most > len(queue):
                    return NEEDS_ROOM
                count, total = expand(p, layout, work)
                if not np.isfinite(total):
                    return BAD_POST
                tally[POST_BLOCKS] += insert(posts, key, count)
                tally[POSTS] += 1
                tally[EVENTS] += count
                for place in range(count):
                    if not contains(decisions, work.keys[place]):
                        tally[DECISION_BLOCKS] += insert(decisions, work.keys[place], 0)
                        queue[tally[DECISIONS]] = work.keys[place]
                        tally[DECISIONS] += 1
            options += 1
            more = next_option(layout, work)
        insert(decisions, queue[tally[VISITED]], options)
        tally[OPTIONS] += options
        tally[VISITED] += 1
        budget -= options
    return FINE
