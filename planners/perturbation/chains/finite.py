"""The effect of a finite change to a Markov system, from a path of the unchanged one.

Both methods build a path of the changed system beside the nominal one. It copies a nominal move
with probability min(1, changed / nominal), and makes up the rest of its own law with extra random
numbers. Its law is therefore exactly the changed system's, and the two paths share most of their
noise. Suri's "Perturbation Analysis: The State of the Art" outlines both (sections VI and VIII).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from planners import checks
from planners.estimates import BatchMeans, Estimate, distrust
from planners.perturbation.chains.systems import MarkovSystem, check_system, observed_moves
from planners.perturbation.paths import Path, numbered_steps
from qenvs.compiled.jit import jit
from qenvs.description import Floats, Integers
from qenvs.errors import InputError

_MAX_TABLE = 10_000_000
_MIN_PASTED_STEPS = 1_000


@dataclass(frozen=True)
class FiniteChange:
    """Average costs before and after a change, from one path.

    Attributes:
        nominal: The average cost of the system that was observed.
        changed: The average cost of the changed system.
        difference: Changed minus nominal. Its error allows for the noise that they share.
    """

    nominal: Estimate
    changed: Estimate
    difference: Estimate


def extended_pa(
    path: Path, nominal: MarkovSystem, changed: MarkovSystem, *, seed: int = 0
) -> FiniteChange:
    """Estimate a finite change by extended perturbation analysis: cut and paste the path.

    When the changed path branches off, it waits until the nominal one reaches its state. Sojourns
    are stretched by the ratio of the rates. It suits small state spaces, where the waits are short.

    Args:
        path: A simulated or recorded path of `nominal`.
        nominal: The observed chain or process.
        changed: The changed one, on the same states. Its costs may differ too.
        seed: Seeds the choice of where to branch.

    Returns:
        Estimates of both average costs, and of their difference.
    """
    _check_pair(nominal, changed)
    before, after = nominal.moves.sum(axis=1), changed.moves.sum(axis=1)
    if len(before) != len(after) or (changed.recurrent & ~nominal.recurrent).any():
        raise InputError(
            "Extended PA needs the same states in both systems, and the nominal one must visit "
            "all that the changed one does. Use augmented_chain."
        )
    if not (before.all() and after.all()):
        raise InputError("Extended PA cannot use a state that is never left. Use augmented_chain.")
    shifts, old, new = _by_shift(
        sparse.diags_array(1 / before) @ nominal.moves,
        sparse.diags_array(1 / after) @ changed.moves,
    )
    random, batches, state = _branching_stream(seed), BatchMeans(5), -1
    for steps in numbered_steps(path, len(before), nominal.timed):
        observed_moves(nominal.moves, steps.states)
        states, sojourns = steps.states[:-1], steps.sojourns
        state = int(states[0]) if state < 0 else state
        events, used = np.searchsorted(shifts, np.diff(steps.states)), np.zeros(len(steps))
        state = _paste(states, events, shifts, old, new, state, random, used)
        stretched = used * sojourns * (before / after)[states]
        costs = [nominal.costs[states] * sojourns, changed.costs[states] * stretched]
        batches.add(np.column_stack([*costs, sojourns, stretched, used]))
    if (pasted := batches.means[4] * batches.steps) < _MIN_PASTED_STEPS:
        distrust(
            f"The changed path has only {pasted:.0f} steps: it spent the rest waiting for rare "
            "states. Use a longer path, or augmented_chain."
        )
    return _compare(batches)


def augmented_chain(
    path: Path, nominal: MarkovSystem, changed: MarkovSystem, *, seed: int = 0
) -> FiniteChange:
    """Estimate a finite change by running the pair (nominal state, changed state) on one path.

    The changed system may have other states, as when a buffer gains a place, and it never waits.
    Moves that shift the state number equally count as the same event, so number both systems'
    states alike. Any numbering gives the right limit; a poor one only costs precision.

    Args:
        path: A simulated or recorded path of `nominal`.
        nominal: The observed chain or process.
        changed: The changed one.
        seed: Seeds the events that the nominal path cannot supply.

    Returns:
        Estimates of both average costs, and of their difference.
    """
    _check_pair(nominal, changed)
    shifts, old, new = _by_shift(nominal.moves, changed.moves)
    random, batches, state = _branching_stream(seed), BatchMeans(4), -1
    for steps in numbered_steps(path, len(old), nominal.timed):
        observed_moves(nominal.moves, steps.states)
        states, sojourns = steps.states[:-1], steps.sojourns
        state = min(int(states[0]), len(new) - 1) if state < 0 else state
        events, accrued = np.searchsorted(shifts, np.diff(steps.states)), np.zeros(len(steps))
        tables = (shifts, old, new, changed.costs)
        state = _shadow(states, events, sojourns, *tables, nominal.timed, state, random, accrued)
        costs = [nominal.costs[states] * sojourns, accrued]
        batches.add(np.column_stack([*costs, sojourns, sojourns]))
    return _compare(batches)


def _check_pair(nominal: MarkovSystem, changed: MarkovSystem) -> None:
    check_system("nominal", nominal)
    check_system("changed", changed)
    if nominal.timed != changed.timed:
        raise InputError("nominal and changed must both be chains, or both processes.")


def _branching_stream(seed: int) -> np.random.Generator:
    # A child stream: the path was very likely simulated from this same seed.
    return np.random.default_rng(checks.seed(seed)).spawn(1)[0]


def _by_shift(nominal: Any, changed: Any) -> tuple[Integers, Floats, Floats]:
    """Return the distinct shifts of the state number, and each system's weights by shift."""
    systems = [nominal.tocoo(), changed.tocoo()]
    shifts = np.union1d(*(each.col - each.row for each in systems)).astype(np.int64)
    size = max(each.shape[0] for each in systems)
    if size * len(shifts) > _MAX_TABLE:
        raise InputError(
            f"{size:,} states with {len(shifts):,} kinds of move exceed the limit of "
            f"{_MAX_TABLE:,} pairs. Number the states so that an event always shifts them equally."
        )
    old, new = (np.zeros((each.shape[0], len(shifts))) for each in systems)
    for table, each in zip((old, new), systems, strict=True):
        table[each.row, np.searchsorted(shifts, each.col - each.row)] = each.data
    return shifts, old, new


def _compare(batches: BatchMeans) -> FiniteChange:
    def averages(means: Floats) -> list[float]:
        nominal, changed = means[:2] / means[2:4]
        return [nominal, changed, changed - nominal]

    estimate = batches.estimate(averages)
    return FiniteChange(estimate[0], estimate[1], estimate[2])


@jit
def _excess(old: Floats, new: Floats) -> float:
    total = 0.0
    for event in range(len(old)):
        total += max(new[event] - old[event], 0.0)
    return total


@jit
def _extra_shift(shifts: Integers, old: Floats, new: Floats, uniform: float) -> int:
    """Draw an event in proportion to how much likelier the change makes it."""
    left, shift = uniform * _excess(old, new), 0
    for event in range(len(old)):
        if new[event] > old[event] and left >= 0:
            shift = shifts[event]
            left -= new[event] - old[event]
    return shift


@jit
def _paste(
    states: Integers,
    events: Integers,
    shifts: Integers,
    old: Floats,
    new: Floats,
    state: int,
    random: np.random.Generator,
    used: Floats,
) -> int:
    for step in range(len(states)):
        if states[step] == state:
            used[step] = 1
            event = events[step]
            if random.random() * old[state, event] < new[state, event]:
                state += shifts[event]
            else:
                state += _extra_shift(shifts, old[state], new[state], random.random())
    return state


@jit
def _shadow(
    states: Integers,
    events: Integers,
    sojourns: Floats,
    shifts: Integers,
    old: Floats,
    new: Floats,
    costs: Floats,
    timed: bool,
    state: int,
    random: np.random.Generator,
    accrued: Floats,
) -> int:
    for step in range(len(states)):
        nominal, event, left = old[states[step]], events[step], sojourns[step]
        while timed:  # events that the nominal system has too few of run on their own clock
            wait = -np.log(random.random()) / _excess(nominal, new[state])
            if wait >= left:
                break
            accrued[step] += costs[state] * wait
            left -= wait
            state += _extra_shift(shifts, nominal, new[state], random.random())
        accrued[step] += costs[state] * left
        if random.random() * nominal[event] < new[state, event]:
            state += shifts[event]
        elif not timed:
            state += _extra_shift(shifts, nominal, new[state], random.random())
    return state
