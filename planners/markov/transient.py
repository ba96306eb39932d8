"""Where a chain spends its first steps."""

from typing import Any, NamedTuple

import numpy as np

from planners.errors import TooLargeError
from planners.progress import progress_bar
from qenvs.compiled.jit import jit
from qenvs.description import Floats, Integers

_WORK_PER_CALL = 2e7  # keeps Ctrl-C responsive
_MOST_DENSE = 4000  # states, for squaring the whole matrix
_DENSE_GAIN = 20  # a dense multiplication is about this much faster than a sparse one


class Occupancy(NamedTuple):
    """A chain's first steps.

    Attributes:
        shares: The share of those steps that it spends in each state.
        last: Its distribution at the last of them.
        error: A bound on the sum of the errors in `shares`.
    """

    shares: Floats
    last: Floats
    error: float


def occupancy(
    moves: Any,
    start: Floats,
    steps: int,
    tolerance: float,
    limit: Floats | None,
    most_work: float,
    progress: bool | None,
) -> Occupancy:
    """Follow the distribution `start` under the probabilities `moves`, to within `tolerance`.

    It stops early once the distribution hardly moves, or is near its known `limit`. Neither
    distance can grow again, which bounds the error. States whose mass is negligible are skipped,
    and what that loses counts as error too.
    """
    size, matrix = len(start), (moves.indptr.astype(np.int64), moves.indices, moves.data)
    negligible = tolerance / (2 * min(size, 1000) * steps)
    squaring = size**3 * np.log2(steps) / _DENSE_GAIN if size <= _MOST_DENSE else np.inf
    total, now, before = start.copy(), start.copy(), np.empty(size)
    done, work, lost, chunk = 1, 0, 0.0, int(np.clip(_WORK_PER_CALL / moves.nnz, 1, 256))
    with progress_bar("Following an episode", progress, steps, unit=" steps") as bar:
        while done < steps:
            count = min(chunk, steps - done)
            more_work, more_lost = _advance(*matrix, now, before, total, count, negligible)
            done, work, lost = done + count, work + more_work, lost + more_lost
            if lost > tolerance / 4:
                negligible /= 1000
            rest = steps - done
            drift = np.abs(now - before).sum() * rest
            distance = np.inf if limit is None else np.abs(now - limit).sum()
            if min(drift, distance) * rest / steps <= tolerance / 2:
                final = now if limit is None or drift < distance else limit
                error = lost + min(drift, distance) * rest / steps
                return Occupancy((total + rest * final) / steps, final, error)
            if work > squaring and work / done * rest > squaring:
                return _by_squaring(moves.toarray(), start, steps)
            if work > most_work / 100 and _will_last(work, done, rest, most_work):
                raise TooLargeError(
                    f"horizon = {steps:,} is too long for this policy, whose {size:,} states have "
                    f"not settled after {done:,} steps. Lower it, or use planners.simulate."
                )
            bar.update(count)
    return Occupancy(start, start, 0.0)


def _will_last(work: float, done: int, rest: int, most_work: float) -> bool:
    """Whether to give up: at once if the end is far out of reach, and else at `most_work`."""
    return work > most_work or work / done * rest > 1000 * most_work


def _by_squaring(moves: Floats, start: Floats, steps: int) -> Occupancy:
    """Double the length for each binary digit of `steps - 1`, and add a step for each 1."""
    power, total = np.eye(len(start)), np.zeros(len(start))
    for digit in f"{steps - 1:b}":
        total += total @ power
        power = power @ power
        if digit == "1":
            total += start @ power
            power = power @ moves
        power[power < 1e-150] = 0.0  # products below the normal floats are very slow
        power /= power.sum(axis=1, keepdims=True)
    last = start @ power
    return Occupancy((total + last) / steps, last, 0.0)


@jit
def _advance(
    first: Integers,
    targets: Integers,
    chances: Floats,
    now: Floats,
    before: Floats,
    total: Floats,
    count: int,
    negligible: float,
) -> tuple[int, float]:
    """Move `now` on by `count` steps, adding each to `total`. Return the work and the lost mass."""
    work, lost = 0, 0.0
    for _ in range(count):
        for state in range(len(now)):
            before[state], now[state] = now[state], 0.0
        for state in range(len(now)):
            mass = before[state]
            if mass < negligible:
                lost += mass
                continue
            for entry in range(np.uint64(first[state]), np.uint64(first[state + 1])):
                now[np.uint64(targets[entry])] += mass * chances[entry]
            work += first[state + 1] - first[state]
        for state in range(len(now)):
            total[state] += now[state]
        work += len(now)
    return work, lost
