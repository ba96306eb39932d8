"""The examples of Kwon, Park and Chung, "Exact Perturbation Analysis Technique".

Buffers count the place in service. Arrivals come faster than any line works and are never lost, so
the lines are saturated, and the paper's first buffer, which then does nothing, stays at 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

import planners
import qenvs
from planners import perturbation as pa
from qstudy.reproduce.comparison import Comparison, Table

_SOURCE = (
    "Kwon, Park and Chung, Exact Perturbation Analysis Technique and Optimal Buffer Storage Design"
)
_JOBS = 9_000
_PATHS = 50
_MAX_BUFFER = 8


@dataclass(frozen=True)
class _Example:
    means: tuple[float, ...]
    start: tuple[int, ...]
    costs: tuple[float, ...]
    value: float
    printed_buffers: tuple[int, ...]
    printed_gain: float
    buffer_note: str
    gain_note: str = ""

    @property
    def rates(self) -> list[float]:
        return [1 / mean for mean in self.means]

    def gain(self, buffers: tuple[int, ...]) -> float:
        """Return the exact objective of a design, minus the starting design's."""
        after, before = (
            self.value * planners.line_throughput(self.rates, each) - np.dot(self.costs, each)
            for each in (buffers, self.start)
        )
        return float(after - before)


def _first_example() -> Iterator[Comparison]:
    rates = [1, 1 / 2, 1 / 3]
    jobs = list(pa.simulate_jobs(rates, 100_000, arrivals=1.0))
    for buffers in ((3, 2), (4, 2), (3, 3), (3, 4), (5, 5)):
        row, found = f"buffers {(1, *buffers)}", pa.exact_pa(jobs, buffers)
        exact = planners.line_throughput(rates, buffers)
        note = f"Only plotted. Exact PA on one path gives {found}."
        yield Comparison(row, "throughput", None, exact, 0, note)


def _design(example: _Example) -> Iterator[Comparison]:
    line = qenvs.BufferSizing(
        service_rates=example.rates,
        buffer_costs=list(example.costs),
        throughput_value=example.value,
        max_buffer=_MAX_BUFFER,
    )
    best = tuple(planners.size_buffers(line).buffers)
    for station, (printed, size) in enumerate(zip(example.printed_buffers, best, strict=True), 2):
        note = "" if printed == size else example.buffer_note
        yield Comparison("exact optimum", f"buffer {station}", printed, size, 0, note)
    paths = (
        pa.simulate_jobs(example.rates, _JOBS, arrivals=1.0, seed=seed) for seed in range(_PATHS)
    )
    gains = [
        pa.search_buffers(path, example.costs, example.value, start=example.start).gain.value
        for path in paths
    ]
    tolerance = 3 * float(np.std(gains, ddof=1))  # the printed gain comes from one such path
    for row, gain in (
        ("exact optimum", example.gain(best)),
        ("printed design, evaluated exactly", example.gain(example.printed_buffers)),
        (f"the paper's search, mean of {_PATHS} paths", float(np.mean(gains))),
    ):
        yield Comparison(row, "gain", example.printed_gain, gain, tolerance, example.gain_note)


_SECOND = _Example(
    means=(2, 3, 2, 3),
    start=(1, 1, 1),
    costs=(3, 3, 3),
    value=1000,
    printed_buffers=(4, 5, 6),
    printed_gain=58.16,
    buffer_note="The printed design is third best, closer to the best than 9,000 jobs can tell.",
)
_UNEXPLAINED = "Not met by the model that fits Example 2. A parameter or a convention may differ."
_THIRD = _Example(
    means=(2, 2, 3),
    start=(3, 2),
    costs=(3, 2),
    value=500,
    printed_buffers=(3, 3),
    printed_gain=1.129,
    buffer_note=_UNEXPLAINED,
    gain_note=_UNEXPLAINED,
)
_GAINS = "A gain's tolerance is three standard deviations of the search on 9,000 jobs."

TABLES: tuple[Table, ...] = (
    Table("kwon-1", f"{_SOURCE}, Example 1", _first_example, "The paper gives only a figure."),
    Table("kwon-2", f"{_SOURCE}, Example 2", partial(_design, _SECOND), _GAINS),
    Table("kwon-3", f"{_SOURCE}, Example 3", partial(_design, _THIRD), _GAINS),
)
