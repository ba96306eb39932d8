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

# Tables I to III above the diagonal, row by row. The other half mirrors it.
_REALIZATIONS = """
    -5.890 -6.987 4.403 -5.124 -15.418 -3.863 12.232 -11.899 7.749
    -1.097 10.293 0.766 -9.528 2.028 18.122 -6.009 13.639
    11.389 1.863 -8.430 3.124 19.219 -4.912 14.735
    -9.527 -19.820 -8.265 7.830 -16.302 3.346
    -10.294 1.260 17.356 -6.775 12.873
    11.556 27.650 3.519 23.167
    16.095 -8.036 11.611
    -24.130 -4.484
    19.647
"""
_REALIZATION_MEANS = """
    -5.801 -6.983 4.336 -5.106 -15.377 -3.827 12.286 -11.727 7.756
    -1.012 10.294 0.780 -9.474 2.097 18.204 -5.898 13.682
    11.381 1.838 -8.416 3.146 19.217 -4.912 14.769
    -9.492 -19.690 -8.143 7.876 -16.217 3.442
    -10.223 1.390 17.408 -6.582 12.918
    11.684 27.629 3.647 23.214
    16.014 -7.999 11.629
    -24.069 -4.491
    19.709
"""
_REALIZATION_SPREADS = """
    0.017 0.060 0.043 0.052 0.017 0.047 0.077 0.144 0.063
    0.020 0.027 0.011 0.025 0.035 0.025 0.109 0.040
    0.029 0.049 0.054 0.025 0.024 0.065 0.076
    0.037 0.028 0.025 0.041 0.116 0.100
    0.021 0.037 0.045 0.041 0.026
    0.025 0.041 0.037 0.070
    0.039 0.059 0.032
    0.128 0.064
    0.102
"""
_POTENTIALS = (1.865, -4.025, -5.121, 6.268, -3.259, -13.553, -1.997, 14.098, -10.033, 9.614)
# Each of these has the printed means, then the printed standard deviations.
_TABLE_4 = _matrix("""
    1.859 -4.039 -5.092 6.237 -3.273 -13.517 -1.912 14.132 -9.932 9.671
    0.0122 0.0074 0.0105 0.0127 0.0111 0.0038 0.0148 0.0146 0.0405 0.0206
""")
_TABLE_5 = _matrix("""
    -0.0979 -0.1224 -0.1162 -0.1172 -0.1180 -0.1183 -0.1176
    0.00045 0.00059 0.00070 0.00151 0.00186 0.00261 0.00216
""")
_TABLE_6 = _matrix("""
    -0.0989 -0.1229 -0.1167 -0.1176 -0.1178 -0.1176 -0.1174
    0.0009 0.00015 0.00016 0.00025 0.00026 0.00047 0.00059
""")
_TABLE_7 = _matrix("""
    1.845 -4.056 -5.132 6.243 -3.266 -13.520 -1.893 14.162 -9.902 9.654
    0.098 0.088 0.163 0.140 0.140 0.187 0.116 0.110 0.185 0.160
""")
_TABLE_8 = _matrix("""
    -0.0977 -0.1224 -0.1166 -0.1169 -0.1166 -0.1165 -0.1163
    0.0007 0.0014 0.0017 0.0030 0.0056 0.0079 0.0108
""")
_TABLE_9 = _matrix("""
    -0.0727 -0.0890 -0.0999 -0.1120 -0.1196 -0.1203 -0.1218
    0.0026 0.0037 0.0046 0.0050 0.0070 0.0105 0.0116
""")
_WINDOWS = (1, 2, 3, 5, 10, 15, 20)
_PAIRS = tuple(itertools.combinations(range(10), 2))
_LAST_DIGIT_OFF = ((2, 5), (4, 6), (7, 8))

# Four standard deviations of the gap between a ten-run mean and our one run.
_MEAN_TOLERANCE = 4 * math.sqrt(1 + 1 / 10)
# A ten-run standard deviation is uncertain by 24%, and ours by 11%. This is a 99% range.
_SPREAD_TOLERANCE = 0.7
_VARIANCES = "The printed SD is a variance."


def _chain() -> pa.MarkovChain:
    return pa.MarkovChain(TRANSITIONS, COSTS)


@cache
def _passages() -> pa.PathPotentials:
    return pa.estimate_potentials(_chain().simulate(100_000), COSTS)


def _mean(row: str, printed: float, found: pa.Estimate, note: str = "") -> Comparison:
    return Comparison(
        row, "mean", float(printed), found.value, _MEAN_TOLERANCE * found.stderr, note
    )


def _spread(row: str, printed: float, found: pa.Estimate, note: str = "") -> Comparison:
    tolerance = _SPREAD_TOLERANCE * found.stderr
    return Comparison(row, "SD", float(printed), found.stderr, tolerance, note)


def _misnamed_spread(row: str, printed: float, found: pa.Estimate) -> Iterator[Comparison]:
    yield _spread(row, printed, found, _VARIANCES)
    tolerance = ((1 + _SPREAD_TOLERANCE) ** 2 - 1) * found.stderr**2
    yield Comparison(row, "SD read as a variance", float(printed), found.stderr**2, tolerance)


def _by_pair(text: str) -> Iterator[tuple[str, float, tuple[int, int]]]:
    for (first, second), printed in zip(_PAIRS, text.split(), strict=True):
        yield f"d({first + 1},{second + 1})", float(printed), (first, second)


def _table_1() -> Iterator[Comparison]:
    chain = _chain()
    matrix = chain.realization_matrix()
    for row, printed, pair in _by_pair(_REALIZATIONS):
        note = "The last printed digit, a 0, should be 1." if pair in _LAST_DIGIT_OFF else ""
        yield Comparison(row, "realization factor", printed, float(matrix[pair]), 1e-3, note)
    yield Comparison("Example 1", "derivative", -0.1176, float(chain.derivative(DIRECTION)), 5e-5)


def _table_2() -> Iterator[Comparison]:
    matrix = _passages().realization_matrix()
    for row, printed, pair in _by_pair(_REALIZATION_MEANS):
        yield _mean(row, printed, matrix[pair])
    derivative = _passages().derivative(DIRECTION)
    yield _mean("derivative", -0.1173, derivative)
    yield _spread("derivative", 0.0013, derivative)


def _table_3() -> Iterator[Comparison]:
    matrix = _passages().realization_matrix()
    for row, printed, pair in _by_pair(_REALIZATION_SPREADS):
        yield from _misnamed_spread(row, printed, matrix[pair])


def _table_4() -> Iterator[Comparison]:
    exact, found = _chain().potentials(), _passages().potentials()
    for state, (mean, spread) in enumerate(_TABLE_4.T):
        row = f"state {state + 1}"
        yield Comparison(row, "potential", _POTENTIALS[state], float(exact[state]), 1e-3)
        yield _mean(row, mean, found[state])
        yield from _misnamed_spread(row, spread, found[state])


def _table_7() -> Iterator[Comparison]:
    found = pa.estimate_potentials(_chain().simulate(100_000), COSTS, window=5).potentials()
    for state, (mean, spread) in enumerate(_TABLE_7.T):
        yield _mean(f"state {state + 1}", mean, found[state])
        yield _spread(f"state {state + 1}", spread, found[state])


def _by_window(
    printed: Any, estimate: Callable[[int], pa.Estimate], notes: dict[int, str]
) -> Iterator[Comparison]:
    for window, (mean, spread) in zip(_WINDOWS, printed.T, strict=True):
        found, note = estimate(window), notes.get(window, "")
        yield _mean(f"window {window}", mean, found, note)
        yield _spread(f"window {window}", spread, found, note)


def _algorithm_2(steps: int, window: int) -> pa.Estimate:
    path = _chain().simulate(steps)
    return pa.estimate_potentials(path, COSTS, window=window).derivative(DIRECTION)


def _algorithm_3(timed: bool, window: int) -> pa.Estimate:
    system = pa.MarkovProcess(TRANSITIONS - np.eye(10), COSTS) if timed else _chain()
    path = system.simulate(1_000_000)
    return pa.direct_derivative(path, system, DIRECTION, window=window, centred=False)


def _network_rows(row: str, cost: Any, printed: tuple[float, ...]) -> Iterator[Comparison]:
    """Compare an exact derivative in station 2's rate, and the runs of 1,000,000 transitions."""
    exact, mean, spread = printed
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
    note = "The paper's runs are suspect: the three means of Table X sum to 0.08, and must give 0."
    yield _mean(row, mean, found, note)
    yield _spread(row, spread, found, note)


def _table_10() -> Iterator[Comparison]:
    printed = (1.6019, 1.5760, 0.0111), (-4.4376, -4.2331, 0.0317), (2.8358, 2.7332, 0.0206)
    for station, figures in enumerate(printed):
        yield from _network_rows(
            f"queue {station + 1}", lambda queues, rates, at=station: queues[:, at], figures
        )


def _table_11() -> Iterator[Comparison]:
    return _network_rows(
        "P(queue 1 >= 3)", lambda queues, rates: queues[:, 0] >= 3, (0.3155, 0.3092, 0.0024)
    )


def _table(number: int, label: str, compute: Any, note: str) -> Table:
    return Table(f"cao-wan-{number}", f"{_SOURCE}, Table {label}", compute, note)


_FITTED = (
    "The paper gives station 1 a mean service time of 7. We found 1.4 by fitting: that one change "
    "gives all four exact values of Tables X and XI. The simulated rows use it, and are the "
    "paper's runs of 1,000,000 transitions."
)
_MISPRINT = {1: "Misprinted: the limit is -0.0979, as in Table V, and the SD about 0.00013."}
_NOT_THE_LIMIT = dict.fromkeys(
    (1, 2, 3, 5), "Not reproducible: the printed mean is not Algorithm 3p's limit; cause unknown."
)
_table_5 = partial(_by_window, _TABLE_5, partial(_algorithm_2, 100_000), {})
_table_6 = partial(_by_window, _TABLE_6, partial(_algorithm_2, 1_000_000), _MISPRINT)
_table_8 = partial(_by_window, _TABLE_8, partial(_algorithm_3, False), {})
_table_9 = partial(_by_window, _TABLE_9, partial(_algorithm_3, True), _NOT_THE_LIMIT)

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
