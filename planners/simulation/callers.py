"""Follow each call along simulated paths of a centre, first come first served within a skill."""

import numpy as np

from planners.markov.ticks import chance_in_time, most_ticks
from qenvs import Model
from qenvs.compiled.jit import jit
from qenvs.description import Calls, Fates, Floats, Integers, State

_JOINED, _REFUSED, _DELAYED, _IN_TIME = range(4)
_LONG_AGO = -(2**61)  # stands for the arrival of a call that no longer counts


class Callers:
    """The calls in the lines of some paths, and what has become of those before them.

    Attributes:
        counts: By skill, the calls that joined, were refused, were delayed and were answered in
            time, in that order.
    """

    def __init__(self, model: Model, calls: Calls, paths: int) -> None:
        self._dynamics, self._calls, skills = model.dynamics, calls, len(calls.lines)
        self._mean_ticks = np.zeros(skills)
        if calls.answer_within is not None:
            self._mean_ticks = model.dynamics.rate * calls.answer_within
        self._most_ticks = most_ticks(self._mean_ticks.max())
        self._generator = np.random.default_rng(0)  # picks who hangs up
        self._lengths = np.full((paths, skills), -1)  # unknown before the first tick
        self._arrivals = np.empty((paths, skills, 0), dtype=np.int64)
        self._ticks = 0
        self.counts = np.zeros((4, skills))

    def follow(self, states: State, actions: State) -> None:
        """Take the next ticks' decision states and actions, one path after the other."""
        calls, paths = self._calls, len(self._lengths)
        posts = self._dynamics.decide(states, actions)[0]
        # A call with more behind it than `most_ticks` has waited too long, and need not be known.
        longest = min(int(states[:, calls.lines].max()), self._most_ticks) + 1
        if (more := longest - self._arrivals.shape[2]) > 0:
            room = (0, 0), (0, 0), (0, more)
            self._arrivals = np.pad(self._arrivals, room, constant_values=_LONG_AGO)
        answers, lines = np.empty((2, len(states)), dtype=np.int64), (self._lengths, self._arrivals)
        shape = paths, len(states) // paths, -1
        ticks = states.reshape(shape), posts.reshape(shape), self._generator.random(shape[:2])
        found = _follow(*calls[:3], *ticks, self._ticks, *lines, self.counts, answers)
        self._ticks += len(states) // paths
        skills, waits = answers[:, :found]
        chances = chance_in_time(waits, self._mean_ticks[skills])
        self.counts[_IN_TIME] += np.bincount(skills, chances, len(calls.lines))


def fates_from(counts: Floats) -> Fates:
    """Return the shares that `Callers.counts` stand for; NaN for a skill without calls."""
    shares = counts[_REFUSED:] / np.where(counts[_JOINED] > 0, counts[_JOINED], np.nan)
    return Fates(shares[0], shares[1], shares[2], np.zeros(counts.shape[1]))


@jit
def _follow(
    lines: Integers,
    ringing: Integers,
    busy: Integers,
    states: State,
    posts: State,
    draws: Floats,
    first_tick: int,
    lengths: Integers,
    arrivals: Integers,
    counts: Floats,
    answers: Integers,
) -> int:
    """Write the skill and the wait of each call answered after a wait, and return how many were.

    `arrivals` has the ticks at which the calls in each line came, the latest first.
    """
    found, room = 0, arrivals.shape[2]
    for path in range(len(states)):
        for tick in range(states.shape[1]):
            for skill in range(len(lines)):
                before, after = states[path, tick, lines[skill]], posts[path, tick, lines[skill]]
                if ringing[skill]:
                    before, after = 1 * (before == ringing[skill]), 1 * (after == ringing[skill])
                length, lengths[path, skill] = lengths[path, skill], after
                if length == before == after:
                    continue
                came, joins = arrivals[path, skill], 0 <= length < before
                if joins:
                    for place in range(min(before, room) - 1, 0, -1):
                        came[place] = came[place - 1]
                    came[0] = first_tick + tick
                    counts[_JOINED, skill] += 1
                    counts[_DELAYED, skill] += after > 0
                leaver = int(draws[path, tick] * length)
                if before < length and leaver < room:
                    for place in range(leaver, min(length, room) - 1):
                        came[place] = came[place + 1]
                    came[min(length, room) - 1] = _LONG_AGO
                if after < before <= room and came[after] != _LONG_AGO:
                    agents, wait = 0, first_tick + tick - came[after]
                    for group in busy:
                        agents += posts[path, tick, group] - states[path, tick, group]
                    if wait == 0:
                        counts[_IN_TIME if agents else _REFUSED, skill] += 1
                    else:
                        answers[0, found], answers[1, found] = skill, wait
                        found += 1
                    came[after] = _LONG_AGO
    return found
