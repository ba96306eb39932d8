"""The examples of Cao and Wan, "Algorithms for Sensitivity Analysis of Markov Systems".

The paper prints means and standard deviations of ten runs. We make one run of the same length,
whose standard error estimates that standard deviation.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

from planners import perturbation as pa
from qstudy.reproduce import cao_wan_figures as figures, cao_wan_processes as processes, sampling
from qstudy.reproduce.cao_wan_figures import COSTS, DIRECTION, ROUTING, RUNS, TRANSITIONS
from qstudy.reproduce.comparison import Comparison, Table

__all__ = ["COSTS", "DIRECTION", "ROUTING", "TABLES", "TRANSITIONS"]

_SOURCE = "Cao and Wan, Algorithms for Sensitivity Analysis of Markov Systems"
_PAIRS = tuple(itertools.combinations(range(10), 2))
_LAST_DIGIT_OFF = ((2, 5), (4, 6), (7, 8))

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


def _misnamed_spread(row: str, printed: str, found: pa.Estimate) -> Iterator[Comparison]:
    yield sampling.compare_spread(row, "SD", printed, RUNS, found).if_differs(_VARIANCES)
    variance = sampling.compare_variance(row, "SD read as a variance", printed, RUNS, found)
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
        yield sampling.compare_run(row, printed, RUNS, matrix[pair])
    derivative = _passages().derivative(DIRECTION)
    yield from sampling.compare_runs("derivative", ("-0.1173", "0.0013"), RUNS, derivative)


def _table_3() -> Iterator[Comparison]:
    matrix = _passages().realization_matrix()
    for row, printed, pair in _by_pair(figures.REALIZATION_SPREADS):
        yield from _misnamed_spread(row, printed, matrix[pair])


def _table_4() -> Iterator[Comparison]:
    exact, found = _chain().potentials(), _passages().potentials()
    for state, (mean, spread) in enumerate(figures.TABLE_4):
        row = f"state {state + 1}"
        yield Comparison(row, "potential", figures.POTENTIALS[state], float(exact[state]), 1e-3)
        yield sampling.compare_run(row, mean, RUNS, found[state])
        yield from _misnamed_spread(row, spread, found[state])


def _table_7() -> Iterator[Comparison]:
    found = pa.estimate_potentials(_chain().simulate(100_000), COSTS, window=5).potentials()
    for state, printed in enumerate(figures.TABLE_7):
        yield from sampling.compare_runs(f"state {state + 1}", printed, RUNS, found[state])


def _by_window(
    printed: Any, estimate: Callable[[int], pa.Estimate], notes: dict[int, str]
) -> Iterator[Comparison]:
    for window, column in zip(figures.WINDOWS, printed, strict=True):
        for each in sampling.compare_runs(f"window {window}", column, RUNS, estimate(window)):
            yield each.if_differs(notes.get(window, ""))


def _algorithm_2(steps: int, window: int) -> pa.Estimate:
    path = _chain().simulate(steps)
    return pa.estimate_potentials(path, COSTS, window=window).derivative(DIRECTION)


def _algorithm_3(window: int) -> pa.Estimate:
    path = _chain().simulate(1_000_000)
    return pa.direct_derivative(path, _chain(), DIRECTION, window=window, centred=False)


def _table(number: int, label: str, compute: Any, note: str) -> Table:
    return Table(f"cao-wan-{number}", f"{_SOURCE}, Table {label}", compute, note)


_MISPRINT = {1: "Probably misprinted: the limit is -0.0979, as in Table V, and the SD near 0.0001."}
_table_5 = partial(_by_window, figures.TABLE_5, partial(_algorithm_2, 100_000), {})
_table_6 = partial(_by_window, figures.TABLE_6, partial(_algorithm_2, 1_000_000), _MISPRINT)
_table_8 = partial(_by_window, figures.TABLE_8, _algorithm_3, {})

TABLES: tuple[Table, ...] = (
    _table(1, "I", _table_1, "Exact realization factors, to one unit of the last printed digit."),
    _table(2, "II", _table_2, "Algorithm 1c, 100,000 transitions."),
    _table(3, "III", _table_3, f"Algorithm 1c. {_VARIANCES}"),
    _table(4, "IV", _table_4, f"Potentials by Algorithm 1c. {_VARIANCES}"),
    _table(5, "V", _table_5, "Algorithm 2c, 100,000 transitions."),
    _table(6, "VI", _table_6, "Algorithm 2c, 1,000,000 transitions."),
    _table(7, "VII", _table_7, "Potentials by Algorithm 2c, window 5."),
    _table(8, "VIII", _table_8, "Algorithm 3c as published, without centring."),
    _table(9, "IX", processes.table_9, processes.TIME_SCALE),
    _table(10, "X", processes.table_10, f"{processes.NETWORK} {processes.SUMS}"),
    _table(11, "XI", processes.table_11, processes.NETWORK),
)
