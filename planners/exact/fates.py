"""What becomes of a centre's calls under a policy, first come first served within a skill.

The state and a call's place in its line form a Markov chain, which starts from what arrivals see.
Following its distribution tick by tick gives the chance of an answer at each tick. Where that is
too much work, single calls are drawn from the same start and followed through the tables.
"""

from typing import Any, NamedTuple

import numpy as np

from planners.exact.tables import Tables
from planners.markov.ticks import chance_in_time, most_ticks
from qenvs.compiled.jit import jit
from qenvs.description import Calls, Fates, Floats, Integers

_TOLERANCE = 1e-10  # in the service level
_MOST_PLACES = 2 * 10**7  # pairs of a state and a place in the line
_MOST_WORK = 3e9  # multiplications for one skill: a few seconds
_DRAWN_CALLS, _FEWEST_DRAWN, _MOST_DRAWN_TICKS = 250_000, 100, 10**8


class _Line(NamedTuple):
    """A policy's tables, as one skill's calls meet them. Rows are as in `Tables`."""

    first_event: Any
    event_decisions: Any
    event_rates: Floats
    rate: float
    first_option: Any
    option_posts: Any
    option_chances: Floats
    before: Integers  # the calls in the line, by decision state
    after: Integers  # and by post


def fates_of(
    calls: Calls, tables: Tables, weights: Floats, posts: Floats, is_long_run: bool
) -> Fates:
    """Return the fates of the calls that arrive in `posts`, under the options' `weights`."""
    events, choices = tables.event_matrix(), tables.option_matrix(weights).copy()
    choices.eliminate_zeros()
    keys = tables.decision_keys, tables.post_keys
    busy: Any = [sum(tables.levels(each, group) for group in calls.busy) for each in keys]
    owners = np.repeat(np.arange(len(keys[0])), np.diff(choices.indptr))
    takes_an_agent = busy[1][choices.indices] > busy[0][owners]
    found = np.zeros((len(Fates._fields), len(calls.lines)))
    for skill, component in enumerate(calls.lines):
        before, after = (calls.waiting(tables.levels(each, component), skill) for each in keys)
        moves = events.indptr, events.indices, events.data, tables.rate
        line = _Line(*moves, choices.indptr, choices.indices, choices.data, before, after)
        seen = _seen_on_arrival(line, posts)
        if not (joining := seen.sum()):
            continue
        chances = seen[owners] * choices.data / joining
        stays = after[choices.indices] > 0  # the newcomer is last, so it leaves last
        answered = chances[~stays & takes_an_agent].sum()
        found[:2, skill] = chances[~stays & ~takes_an_agent].sum(), chances[stays].sum()
        if calls.answer_within is not None:
            waiting: Any = np.bincount(choices.indices[stays], chances[stays], len(posts))
            mean_ticks = tables.rate * calls.answer_within[skill]
            # In the long run, a call is in a state no more often than the centre is.
            bound = posts / joining if is_long_run else np.ones(len(posts))
            later = _exactly(line, waiting, bound, mean_ticks) or _drawn(line, waiting, mean_ticks)
            found[2:, skill] = answered + later[0], later[1]
    return Fates(*found)


def _exactly(
    line: _Line, waiting: Floats, bound: Floats, mean_ticks: float
) -> tuple[float, float] | None:
    """Return the share that waits and is answered in time, and 0; or None if that takes too long.

    `waiting` is the share that starts to wait in each post. `bound` is the most that can be there.
    """
    ticks = most_ticks(mean_ticks)
    negligible = _TOLERANCE / (len(waiting) * (min(ticks, _MOST_WORK) + 1))
    sizes = line.after * (bound > negligible)
    first_place, rows = np.append(0, np.cumsum(sizes)), np.flatnonzero(sizes)
    if first_place[-1] > _MOST_PLACES:
        return None
    now, following = np.zeros((2, first_place[-1]))
    now[first_place[rows + 1] - 1] = waiting[rows]
    in_time, work = 0.0, 0
    for tick in range(1, ticks + 1):
        answered, left, more = _tick(line, rows, first_place, now, following, negligible)
        chance = float(chance_in_time(tick, mean_ticks))
        in_time, work, now, following = in_time + chance * answered, work + more, following, now
        if chance * left < _TOLERANCE:
            break
        work += 5000  # stands for this loop's own time
        if work > _MOST_WORK:
            return None
    return in_time, 0.0


def _drawn(line: _Line, waiting: Floats, mean_ticks: float) -> tuple[float, float]:
    """Likewise from seeded draws, with the standard error. NaN if too few calls ever leave."""
    generator, share = np.random.default_rng(0), waiting.sum()
    starts = generator.choice(len(waiting), _DRAWN_CALLS, p=waiting / share)
    waits = _follow(line, starts, most_ticks(mean_ticks), _MOST_DRAWN_TICKS, generator)
    if len(waits) < _FEWEST_DRAWN:
        return np.nan, np.nan
    chances = chance_in_time(waits, mean_ticks) * (waits > 0)
    spread = max(chances.std(), len(waits) ** -0.5)  # if all were alike, the next might not be
    return share * chances.mean(), share * spread / np.sqrt(len(waits))


@jit
def _seen_on_arrival(line: _Line, posts: Floats) -> Floats:
    """Return the chance per tick that a call joins the line and makes each decision state."""
    seen = np.zeros(len(line.before))
    for post in range(len(posts)):
        for event in range(line.first_event[post], line.first_event[post + 1]):
            decision = line.event_decisions[event]
            if line.before[decision] > line.after[post]:
                seen[decision] += posts[post] * line.event_rates[event] / line.rate
    return seen


@jit
def _tick(
    line: _Line,
    rows: Integers,
    first_place: Integers,
    now: Floats,
    following: Floats,
    negligible: float,
) -> tuple[float, float, int]:
    """Move the shares in `now` to `following`. Return those answered and left, and the work."""
    answered, left, work = 0.0, 0.0, len(now)
    for post in rows:
        start, length, present = first_place[post], line.after[post], 0.0
        for place in range(length):
            present += now[start + place]
        left += present
        for event in range(line.first_event[post], line.first_event[post + 1]):
            if present <= negligible:
                break
            decision = line.event_decisions[event]
            hangs_up = line.before[decision] < length
            for option in range(line.first_option[decision], line.first_option[decision + 1]):
                target = line.option_posts[option]
                chance = line.event_rates[event] / line.rate * line.option_chances[option]
                taken, work = line.before[decision] - line.after[target], work + length + 10
                is_kept = first_place[target + 1] > first_place[target]
                for ahead in range(length):
                    share = chance * now[start + ahead]
                    for moves_up in range(1 + hangs_up):
                        # Each call in the line is as likely to be the one that hangs up.
                        part = (
                            (ahead if moves_up else length - 1 - ahead) / length if hangs_up else 1
                        )
                        if part > 0 and ahead - moves_up < taken:
                            answered += share * part
                        elif part > 0 and is_kept:
                            following[first_place[target] + ahead - moves_up - taken] += (
                                share * part
                            )
        for place in range(length):
            now[start + place] = 0.0
    return answered, left, work


@jit
def _follow(line: _Line, starts: Integers, ticks: int, budget: int, generator: Any) -> Integers:
    """Return the ticks until each call's answer, or 0, for as many calls as the budget covers."""
    waits = np.zeros(len(starts), dtype=np.int64)
    for call in range(len(starts)):
        post = starts[call]
        ahead = line.after[post] - 1
        for tick in range(1, ticks + 1):
            budget -= 1
            if budget < 0:
                return waits[:call]
            event = _pick(line.first_event, line.event_rates, post, generator.random() * line.rate)
            decision = line.event_decisions[event]
            if line.before[decision] < line.after[post]:
                leaver = int(generator.random() * line.after[post])
                if leaver == ahead:
                    break
                ahead -= leaver < ahead
            option = _pick(line.first_option, line.option_chances, decision, generator.random())
            post = line.option_posts[option]
            ahead -= line.before[decision] - line.after[post]
            if ahead < 0:
                waits[call] = tick
                break
    return waits


@jit
def _pick(first: Any, weights: Floats, row: int, point: float) -> int:
    entry = first[row]
    while point >= weights[entry] and entry + 1 < first[row + 1]:
        entry, point = entry + 1, point - weights[entry]
    return entry
