"""The examples of Cao and Wan, "Algorithms for Sensitivity Analysis of Markov Systems".

The paper prints means and standard deviations of ten runs. We make one run of the same length,
whose standard error estimates that standard deviation.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from planners import perturbation as pa
from qstudy.reproduce import cao_wan_figures as figures, sampling
from qstudy.reproduce.comparison import Comparison, Table

_SOURCE = "Cao and Wan, Algorithms for Sensitivity Analysis of Markov Systems"


def _matrix(text: str) -> Any:
    return np.array([row.split() for row in text.strip().splitlines()], dtype=float)


TRANSITIONS = 0.01 * _matrix("""
    20  0  5 10 15 15  5  5  5 20
    30  0  0 20 10 15 15  5  5  0
     0 15  5 30  0  5 20 20  5  0
     5 10 25  0 30  0  5 20  5  0
     0 20 15  0 15  0 15 25  0 10
     0 10 30  0 20 10 10  0 15  5
    10 10 10 10 10 10 10 10 10 10
     0 20  0 20  0 20  0 20  0 20
     5 15 25  0 15 15 15  0  0 10
    15  5  0 20 15 10 20 10  5  0
""")
DIRECTION = 0.001 * _matrix("""
    -10   0   5   5 -10  10  10   5   5 -20
    -10   0   0  15   5   5  -5  -5  -5   0
      0  10  10  10   0 -10   0 -10 -10   0
      5 -20   5   0   5   0  10 -10   5   0
      0  10 -10   0  10   0 -10  10   0 -10
      0  10 -10   0 -20   5   5   0   5   5
     10 -10  10 -10  10 -10  10 -10  10 -10
      0  10   0 -10   0  10   0  -5   0  -5
     10 -10 -20   0  10  10  10   0   0 -10
     10 -10   0  10 -10 -10  10 -10  10   0
""")
COSTS = (10, 5, 1, 15, 3, 0, 7, 20, 2, 18)
ROUTING = ((0, 0.5, 0.5), (0.5, 0, 0.5), (0.625, 0.375, 0))

_RUNS = 10
_WINDOWS = (1, 2, 3, 5, 10, 15, 20)
_PAIRS = tuple(itertools.combinations(range(10), 2))
_LAST_DIGIT_OFF = ((2, 5), (4, 6), (7, 8))

# Four standard deviations of the gap between a ten-run mean and our one run.
_MEAN_TOLERANCE = 4 * math.sqrt(1 + 1 / _RUNS)
_VARIANCES = "The printed SDs have the size of variances."
_LOW_VARIANCE = (
    "Outside the 99% range even as a variance. That may be chance: Tables III and IV have 55 such "
    "figures, all from the same ten runs."
)


def _chain() -> pa.MarkovChain:
    return pa.MarkovChain(TRANSITIONS, COSTS)


@cache
def _passages() -> pa.PathPotentials:
    return pa.estimate_potentials(_chain().simulate(100_000), COSTS)


def _mean(row: str, printed: str, found: pa.Estimate) -> Comparison:
    return Comparison(row, "mean", float(printed), found.value, _MEAN_TOLERANCE * found.stderr)


def _spread(row: str, printed: str, found: pa.Estimate) -> Comparison:
    return sampling.compare_spread(row, "SD", printed, _RUNS, found)


def _misnamed_spread(row: str, printed: str, found: pa.Estimate) -> Iterator[Comparison]:
    yield _spread(row, printed, found).if_differs(_VARIANCES)
    variance = sampling.compare_variance(row, "SD read as a variance", printed, _RUNS, found)
    yield variance.if_differs(_LOW_VARIANCE)


def _by_pair(text: str) -> Iterator[tuple[str, str, tuple[int, int]]]:
    for (first, second), printed in zip(_PAIRS, text.split(), strict=True):
        yield f"d({first + 1},{second + 1})", printed, (first, second)


def _table_1() -> Iterator[Comparison]:
    chain = _chain()
    matrix = chain.realization_matrix()
    for row, printed, pair in _by_pair(figures.REALIZATIONS):
        note = "The last printed digit, a 0, should be 1." if pair in _LAST_DIGIT_OFF else ""
        yield Comparison(row, "realization factor", float(printed), float(matrix[pair]), 1e-3, note)
    yield Comparison("Example 1", "derivative", -0.1176, float(chain.derivative(DIRECTION)), 5e-5)


def _table_2() -> Iterator[Comparison]:
    matrix = _passages().realization_matrix()
    for row, printed, pair in _by_pair(figures.REALIZATION_MEANS):
        yield _mean(row, printed, matrix[pair])
    derivative = _passages().derivative(DIRECTION)
    yield _mean("derivative", "-0.1173", derivative)
    yield _spread("derivative", "0.0013", derivative)


def _table_3() -> Iterator[Comparison]:
    matrix = _passages().realization_matrix()
    for row, printed, pair in _by_pair(figures.REALIZATION_SPREADS):
        yield from _misnamed_spread(row, printed, matrix[pair])


def _table_4() -> Iterator[Comparison]:
    exact, found = _chain().potentials(), _passages().potentials()
    for state, (mean, spread) in enumerate(figures.TABLE_4):
        row = f"state {state + 1}"
        yield Comparison(row, "potential", figures.POTENTIALS[state], float(exact[state]), 1e-3)
        yield _mean(row, mean, found[state])
        yield from _misnamed_spread(row, spread, found[state])


def _table_7() -> Iterator[Comparison]:
    found = pa.estimate_potentials(_chain().simulate(100_000), COSTS, window=5).potentials()
    for state, (mean, spread) in enumerate(figures.TABLE_7):
        yield _mean(f"state {state + 1}", mean, found[state])
        yield _spread(f"state {state + 1}", spread, found[state])


def _by_window(
    printed: Any, estimate: Callable[[int], pa.Estimate], notes: dict[int, str]
) -> Iterator[Comparison]:
    for window, (mean, spread) in zip(_WINDOWS, printed, strict=True):
        found, note = estimate(window), notes.get(window, "")
        yield _mean(f"window {window}", mean, found).if_differs(note)
        yield _spread(f"window {window}", spread, found).if_differs(note)


def _algorithm_2(steps: int, window: int) -> pa.Estimate:
    path = _chain().simulate(steps)
    return pa.estimate_potentials(path, COSTS, window=window).derivative(DIRECTION)


def _algorithm_3(timed: bool, window: int) -> pa.Estimate:
    system = pa.MarkovProcess(TRANSITIONS - np.eye(10), COSTS) if timed else _chain()
    path = system.simulate(1_000_000)
    return pa.direct_derivative(path, system, DIRECTION, window=window, centred=False)


def _network_rows(
    row: str, cost: Any, exact: float, printed: tuple[str, ...]
) -> Iterator[Comparison]:
    """Compare an exact derivative in station 2's rate, and the runs of 1,000,000 transitions."""
    mean, spread = printed
    stated, fitted = (pa.ClosedNetwork(ROUTING, 4, [1 / first, 0.4, 0.5]) for first in (7, 1.4))
    for network, quantity, note in (
        (stated, "derivative, first mean 7", "The stated mean of station 1 is a misprint."),
        (fitted, "derivative, first mean 1.4", ""),
    ):
        computed = float(pa.realization_factors(network, cost).gradient("time")[1])
        yield Comparison(row, quantity, exact, computed, 1e-4, note)
    path = fitted.simulate(1_000_000)
    found = pa.direct_network_derivative(
        path, fitted, cost, window=20, rate_changes=[0, 1, 0], centred=False
    )
    yield _mean(row, mean, found)
    yield _spread(row, spread, found).if_differs(_NARROW)


def _table_10() -> Iterator[Comparison]:
    for station, printed in enumerate(zip(figures.EXACT_10, figures.TABLE_10, strict=True)):
        yield from _network_rows(
            f"queue {station + 1}", lambda queues, rates, at=station: queues[:, at], *printed
        )


def _table_11() -> Iterator[Comparison]:
    return _network_rows(
        "P(queue 1 >= 3)",
        lambda queues, rates: queues[:, 0] >= 3,
        figures.EXACT_11,
        figures.TABLE_11,
    )


def _table(number: int, label: str, compute: Any, note: str) -> Table:
    return Table(f"cao-wan-{number}", f"{_SOURCE}, Table {label}", compute, note)


_FITTED = (
    "The paper gives station 1 a mean service time of 7. We found 1.4 by fitting: that one change "
    "gives all four exact values of Tables X and XI. The simulated rows use it, and are the "
    "paper's runs of 1,000,000 transitions."
)
_NARROW = "The four SDs printed for this network are all about half of ours. We do not know why."
_MISPRINT = {1: "Probably misprinted: the limit is -0.0979, as in Table V, and the SD near 0.0001."}
_NOT_THE_LIMIT = dict.fromkeys(
    (1, 2, 3, 5), "Not reproducible: the printed mean is not Algorithm 3p's limit; cause unknown."
)
_table_5 = partial(_by_window, figures.TABLE_5, partial(_algorithm_2, 100_000), {})
_table_6 = partial(_by_window, figures.TABLE_6, partial(_algorithm_2, 1_000_000), _MISPRINT)
_table_8 = partial(_by_window, figures.TABLE_8, partial(_algorithm_3, False), {})
_table_9 = partial(_by_window, figures.TABLE_9, partial(_algorithm_3, True), _NOT_THE_LIMIT)

TABLES: tuple[Table, ...] = (
    _table(1, "I", _table_1, "Exact realization factors, to one unit of the last printed digit."),
    _table(2, "II", _table_2, "Algorithm 1c, 100,000 transitions."),
    _table(3, "III", _table_3, f"Algorithm 1c. {_VARIANCES}"),
    _table(4, "IV", _table_4, f"Potentials by Algorithm 1c. {_VARIANCES}"),
    _table(5, "V", _table_5, "Algorithm 2c, 100,000 transitions."),
    _table(6, "VI", _table_6, "Algorithm 2c, 1,000,000 transitions."),
    _table(7, "VII", _table_7, "Potentials by Algorithm 2c, window 5."),
    _table(8, "VIII", _table_8, "Algorithm 3c as published, without centring."),
    _table(
        9, "IX", _table_9, "Algorithm 3p as published, with generator P - I; the total derivative."
    ),
    _table(10, "X", _table_10, _FITTED),
    _table(11, "XI", _table_11, _FITTED),
)
