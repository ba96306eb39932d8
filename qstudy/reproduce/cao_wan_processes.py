"""Cao and Wan's Tables IX to XI: Algorithm 3p on a ten-state process and on a closed network.

A finite window biases the algorithm, so each printed mean is set beside the window's exact limit.
"""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar

from planners import perturbation as pa
from planners.perturbation.network.closed import Cost
from qstudy.reproduce import cao_wan_figures as figures, sampling
from qstudy.reproduce.cao_wan_figures import COSTS, DIRECTION, ROUTING, RUNS, TRANSITIONS, WINDOWS
from qstudy.reproduce.comparison import Comparison

TIME_SCALE = (
    "Algorithm 3p as published. The paper gives the process no rates. Its exact derivative and its "
    "rate part fit the generator P - I and the direction Q, both times any one time scale. We "
    "fitted that scale to the printed means, and the simulated rows use it."
)
NETWORK = (
    "Derivatives in station 2's rate. The paper gives station 1 a mean service time of 7. We found "
    "1.4 by fitting: that one change gives all four exact values of Tables X and XI. The other "
    "rows use it, with a window of 20 and, unless they say otherwise, 1,000,000 transitions."
)
SUMS = (
    "The three derivatives sum to 0, and so do their limits. The three estimates from a run do "
    "not: their sum is noise, whose SD we take from our own run."
)
_UNIT_SCALE = "A time scale of 1 is our assumption, not the paper's."
_WIDER = "At short windows the printed SDs are above ours. We do not know why."
_NARROWER = "The four SDs printed for this network are about half of ours. We do not know why."
_OFF_LIMIT = "Further from the limit than the printed SD allows. With our SD it would agree."
_OFF_ZERO = "Further from 0 than ten independent runs allow. We do not know why."

_STEPS, _WINDOW = 1_000_000, 20
_STATED_MEAN, _FITTED_MEAN = 7, 1.4
_SECOND_RATE = np.array([0, 1, 0])


def window_limit(process: pa.MarkovProcess, direction: Any, window: float) -> float:
    """Return what Algorithm 3p converges to. The window cuts short only the routing's part."""
    of_rates = _rate_part(process, direction)
    return float(process.derivative(of_rates) + process.derivative(direction - of_rates, window))


def _rate_part(process: pa.MarkovProcess, direction: Any) -> Any:
    """Return the part of a direction that changes how long states last, and nothing else."""
    speedups = direction.diagonal() / process.generator.diagonal()
    return sparse.diags_array(speedups) @ process.generator


def ten_states(scale: float) -> tuple[pa.MarkovProcess, Any]:
    """Return the process of Example 4 and its direction, on a time scale."""
    return pa.MarkovProcess(scale * (TRANSITIONS - np.eye(len(COSTS))), COSTS), scale * DIRECTION


def fit_time_scale(printed: Sequence[Sequence[str]]) -> float:
    """Return the scale whose limits are nearest to each window's mean, in units of its SD."""
    return float(minimize_scalar(lambda scale: _misfit(printed, scale), bounds=(0.1, 10)).x)


def _misfit(printed: Sequence[Sequence[str]], scale: float) -> float:
    """Return the sum of the squared gaps between means and limits, in standard errors."""
    means, spreads = np.array(printed, dtype=float).T
    limits = [window_limit(*ten_states(scale), window) for window in WINDOWS]
    return float(RUNS * np.sum(((means - limits) / spreads) ** 2))


def table_9() -> Iterator[Comparison]:
    """Recompute Table IX, on the time scale of 1 and on the fitted one."""
    scale = fit_time_scale(figures.TABLE_9)
    process, direction = ten_states(scale)
    for quantity, printed, part in (
        ("derivative", -0.1176, direction),
        ("rate part", -0.0336, _rate_part(process, direction)),
    ):
        yield Comparison("any time scale", quantity, printed, float(process.derivative(part)), 5e-5)
    note = (
        "Inferred by fitting, and probably not the whole cause. The squared gaps to the means, in "
        f"standard errors, sum to {_misfit(figures.TABLE_9, scale):.0f}. A scale of 1 gives "
        f"{_misfit(figures.TABLE_9, 1):.0f}, and chance alone about {len(WINDOWS)}."
    )
    yield Comparison("fitted", "time scale", None, scale, 0.01, note)
    path = process.simulate(_STEPS)
    for window, (mean, spread) in zip(WINDOWS, figures.TABLE_9, strict=True):
        row = f"window {window}"
        for quantity, each, note in (
            ("limit, time scale 1", 1, _UNIT_SCALE),
            ("limit, fitted time scale", scale, ""),
        ):
            limit = window_limit(*ten_states(each), window)
            compared = sampling.compare_limit(row, quantity, mean, RUNS, float(spread), limit)
            yield compared.if_differs(note)
        found = pa.direct_derivative(path, process, direction, window=window, centred=False)
        yield sampling.compare_run(row, mean, RUNS, found)
        yield sampling.compare_spread(row, "SD", spread, RUNS, found).if_differs(_WIDER)


def table_10() -> Iterator[Comparison]:
    """Recompute Table X: the three mean queue lengths, and their sum."""
    queues = zip(
        figures.TABLE_10_EXACT,
        figures.TABLE_10_MEANS[_STEPS],
        figures.TABLE_10_SPREADS,
        strict=True,
    )
    for station, printed in enumerate(queues):
        yield from _network_rows(f"queue {station + 1}", _queue_length(station), *printed)
    limit = sum(_network_limit(_queue_length(station)) for station in range(len(ROUTING)))
    for steps, means in figures.TABLE_10_MEANS.items():
        # The algorithm is linear in the cost, so the sum is the estimate for all customers.
        spread = _network_run(lambda queues, rates: queues.sum(axis=1), steps).stderr
        row, total = f"{steps:,} transitions", str(sum(map(Decimal, means)))
        compared = sampling.compare_limit(row, "sum of the means", total, RUNS, spread, limit)
        yield compared.if_differs(_OFF_ZERO)


def table_11() -> Iterator[Comparison]:
    """Recompute Table XI: the chance of a long first queue."""
    return _network_rows(
        "P(queue 1 >= 3)", lambda queues, rates: queues[:, 0] >= 3, 0.3155, "0.3092", "0.0024"
    )


def _network_rows(
    row: str, cost: Cost, exact: float, mean: str, spread: str
) -> Iterator[Comparison]:
    for first, note in (
        (_STATED_MEAN, "The stated mean is probably a misprint."),
        (_FITTED_MEAN, ""),
    ):
        computed = float(pa.realization_factors(_network(first), cost).gradient("time")[1])
        yield Comparison(row, f"derivative, first mean {first}", exact, computed, 1e-4, note)
    found = _network_run(cost, _STEPS)
    limit = _network_limit(cost)
    compared = sampling.compare_limit(row, "limit", mean, RUNS, float(spread), limit)
    yield compared.if_differs(_OFF_LIMIT)
    yield sampling.compare_run(row, mean, RUNS, found)
    yield sampling.compare_spread(row, "SD", spread, RUNS, found).if_differs(_NARROWER)


def _queue_length(station: int) -> Cost:
    return lambda queues, rates: queues[:, station]


def _network(first_mean: float = _FITTED_MEAN) -> pa.ClosedNetwork:
    return pa.ClosedNetwork(ROUTING, 4, [1 / first_mean, 0.4, 0.5])


def _network_limit(cost: Cost) -> float:
    network = _network()
    process, faster = network.process(cost), network.with_rates(network.rates + _SECOND_RATE)
    # The generator is linear in the rates, so this difference is its exact derivative.
    return window_limit(process, faster.process(cost).generator - process.generator, _WINDOW)


def _network_run(cost: Cost, steps: int) -> pa.Estimate:
    network = _network()
    path = network.simulate(steps)
    return pa.direct_network_derivative(
        path, network, cost, window=_WINDOW, rate_changes=_SECOND_RATE, centred=False
    )
