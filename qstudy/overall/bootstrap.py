"""Statistics of gaps over several problems, with stratified bootstrap intervals.

They follow Agarwal and others, "Deep Reinforcement Learning at the Edge of the Statistical
Precipice". Lower is better here, and each problem weighs the same however many runs it has.
"""

import math
from collections.abc import Sequence

import numpy as np

from qenvs.description import Floats
from qstudy.summary import Spread

Gaps = Sequence[Sequence[float]]  # for each problem, one per run

RESAMPLES = 2000
TIE = 1e-6  # relative to the cost: the loosest tolerance to which the solver certifies one
_TAIL = 0.025
_AT_ONCE = 200  # resamples, so that a study of many runs needs little memory


def _shares(runs: int, generator: np.random.Generator, resamples: int = RESAMPLES) -> Floats:
    """Return the share of each run in each resample of one problem."""
    if runs == 1:
        return np.ones((resamples, 1))
    drawn = generator.integers(runs, size=(resamples, runs)) + runs * np.arange(resamples)[:, None]
    return np.bincount(drawn.ravel(), minlength=drawn.size).reshape(drawn.shape) / runs


def _varies(*methods: Gaps) -> bool:
    return any(len(runs) > 1 for gaps in methods for runs in gaps)


def _interval(resampled: Floats) -> tuple[float, float]:
    """Order statistics, since one cannot interpolate towards an infinite gap."""
    ordered, dropped = np.sort(resampled), int(_TAIL * len(resampled))
    return float(ordered[dropped]), float(ordered[-1 - dropped])


def _share(value: float, resampled: Floats | None) -> Spread:
    """Sums of fractions miss 0, 1 and each other by a rounding error."""
    interval = None if resampled is None else _interval(resampled.round(12))
    return Spread(round(float(value), 12), interval)


def interquartile_mean(gaps: Gaps, seed: int = 0) -> Spread:
    """Return the mean of the middle half of the runs. With one run a problem it has no interval.

    It is `scipy.stats.trim_mean(..., 0.25)` of all runs, once those of each problem are repeated
    until all problems have equally many. So a quarter that is no whole number is rounded down.
    """
    values = np.concatenate([np.sort(runs) for runs in gaps])
    order = np.argsort(values, kind="stable")
    repeated = len(gaps) * math.lcm(*map(len, gaps))
    cut = repeated // 4 / repeated

    def middle(shares: list[Floats]) -> Floats:
        reached = np.cumsum(np.hstack(shares)[:, order] / len(gaps), axis=1)
        kept = np.diff(np.clip(reached, cut, 1 - cut), axis=1, prepend=cut)
        # A trace of an infinite gap, left by rounding, would make the mean infinite.
        return (kept * np.where(kept > 1e-11, values[order], 0)).sum(axis=1) / (1 - 2 * cut)

    value = float(middle([np.full((1, len(runs)), 1 / len(runs)) for runs in gaps])[0])
    if not _varies(gaps):
        return Spread(value)
    generator = np.random.default_rng(seed)
    resampled = [
        middle([_shares(len(runs), generator, _AT_ONCE) for runs in gaps])
        for _ in range(RESAMPLES // _AT_ONCE)
    ]
    return Spread(value, _interval(np.concatenate(resampled)))


def _is_tie(one: Floats, other: Floats) -> Floats:
    with np.errstate(invalid="ignore"):  # of two infinite gaps
        scale = 1 + np.minimum(np.abs(one), np.abs(other))
        return (one == other) | (np.abs(one - other) <= TIE * scale)


def profile(gaps: Gaps, thresholds: Sequence[float], seed: int = 0) -> list[Spread]:
    """Return the share of runs whose gap is at most each threshold, with pointwise intervals."""
    generator, limits = np.random.default_rng(seed), np.array(thresholds, dtype=float)
    found, resampled = np.zeros(len(limits)), np.zeros((RESAMPLES, len(limits)))
    varies = _varies(gaps)
    for runs in gaps:
        column = np.sort(runs)[:, None]
        within = np.logical_or(column <= limits, _is_tie(column, limits)) / len(gaps)
        found += within.mean(axis=0)
        if varies:
            resampled += _shares(len(runs), generator) @ within
    return [_share(value, resampled[:, at] if varies else None) for at, value in enumerate(found)]


def chance_to_beat(ours: Gaps, theirs: Gaps, seed: int = 0) -> Spread:
    """Return how often a run of ours has the lower gap, on a random problem. Ties count half."""
    generator, varies = np.random.default_rng(seed), _varies(ours, theirs)
    found, resampled = 0.0, np.zeros(RESAMPLES)
    for own, other in zip(ours, theirs, strict=True):
        column, row = np.sort(own)[:, None], np.sort(other)
        wins = np.where(_is_tie(column, row), 0.5, column < row) / len(ours)
        found += wins.mean()
        if varies:
            against = _shares(len(own), generator) @ wins
            resampled += (against * _shares(len(other), generator)).sum(axis=1)
    return _share(found, resampled if varies else None)
