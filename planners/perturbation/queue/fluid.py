"""The derivative of loss in the buffer size, for a stochastic fluid queue.

A larger buffer saves fluid once in each busy period that overflows, and holds that much more from
the first overflow until the period ends. The estimator therefore needs no model of the rates. Xia
and Cao outline it in section 5 of "Performance optimization of queueing systems with perturbation
realization".
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from planners import checks
from planners.estimates import BatchMeans, Estimate, distrust
from planners.perturbation.jobs import job_chunks, simulate_jobs
from planners.perturbation.laws import Law, law_of
from planners.perturbation.paths import CHUNK, Replay, records
from qenvs.compiled.jit import jit
from qenvs.description import Floats
from qenvs.errors import InputError
from qenvs.reprs import short_repr

_MIN_LOSSY_PERIODS = 30


@dataclass(frozen=True, eq=False, init=False)
class Flow:
    """Consecutive intervals of constant rates: a whole record, or one chunk of it.

    Attributes:
        durations: Each interval's length.
        inflow: The rate at which fluid arrives, in all intervals or in each.
        outflow: The rate at which the server can drain it, in all intervals or in each.
    """

    durations: Floats
    inflow: Floats
    outflow: Floats

    __repr__ = short_repr

    def __init__(self, durations: ArrayLike, inflow: ArrayLike, outflow: ArrayLike) -> None:
        size = checks.numbers("durations", durations).size
        for name, value in (("durations", durations), ("inflow", inflow), ("outflow", outflow)):
            array = checks.one_each(name, value, size, "interval", least=0)
            object.__setattr__(self, name, array)


@dataclass(frozen=True)
class FluidSensitivity:
    """A fluid queue's long-run averages, and their derivatives in the buffer size.

    Attributes:
        loss: Fluid lost per unit of time.
        content: The mean amount in the buffer.
        loss_derivative: Minus the number of busy periods with loss, per unit of time.
        content_derivative: The share of time between a first overflow and its period's end.
    """

    loss: Estimate
    content: Estimate
    loss_derivative: Estimate
    content_derivative: Estimate


def simulate_on_off(
    on: Law, off: Law, *, inflow: float, outflow: float, cycles: int, seed: int = 0
) -> Replay[Flow]:
    """Return the flow of a source that alternates between `inflow` and silence.

    Args:
        on: The law of the time for which it sends, as for `simulate_jobs`.
        off: The law of the time for which it is silent.
        inflow: Its rate when on.
        outflow: The server's constant rate.
        cycles: How many on periods.
        seed: Seeds the draws.
    """
    laws, cycles = [law_of("on", on), law_of("off", off)], checks.count("cycles", cycles)
    periods = simulate_jobs(laws, cycles, seed=seed)
    rates = [checks.number("inflow", inflow, least=0), 0.0]
    outflow = checks.number("outflow", outflow, least=0)

    def play() -> Iterator[Flow]:
        for lengths, _ in job_chunks(periods):
            yield Flow(lengths.ravel(), np.tile(rates, len(lengths)), outflow)

    return Replay(play)


def fluid_gradient(flow: Flow | Iterable[Flow], buffer: float) -> FluidSensitivity:
    """Estimate a fluid queue's loss and content, and their derivatives in the buffer size.

    Args:
        flow: A simulated or recorded flow, or its consecutive chunks. The buffer starts empty.
        buffer: The most fluid that can be held.

    Returns:
        Estimates of the loss, the content and the derivative of each.

    Warns:
        EstimateWarning: If too few busy periods overflow for a standard error to mean anything.
    """
    buffer = checks.number("buffer", buffer, above=0)
    batches, state = BatchMeans(5), np.zeros(2)
    for chunk in records("flow", flow, Flow):
        for start in range(0, len(chunk.durations), CHUNK):
            span = slice(start, start + CHUNK)
            durations, net = chunk.durations[span], chunk.inflow[span] - chunk.outflow[span]
            rows = np.zeros((len(net), 5))
            _fill(durations, net, buffer, state, rows)
            batches.add(rows)
    if not batches.means[4]:
        raise InputError("No time passes in this flow: all its durations are 0.")
    if (periods := round(-batches.means[2] * batches.steps)) < _MIN_LOSSY_PERIODS:
        distrust(
            f"Only {periods} busy periods overflowed, too few to trust the derivatives or their "
            "standard errors. Use a longer flow."
        )
    found = batches.estimate(lambda means: means[:4] / means[4])
    return FluidSensitivity(found[0], found[1], found[2], found[3])


@jit
def _fill(durations: Floats, net: Floats, buffer: float, state: Floats, rows: Floats) -> None:
    """Write each interval's loss, area, their derivatives, and its length.

    `state` is the level, and its derivative: 1 from an overflow until the buffer is next empty.
    """
    level, lifted = state[0], state[1]
    for index in range(len(net)):
        duration, rate = durations[index], net[index]
        end = min(max(level + rate * duration, 0.0), buffer)
        moving = (end - level) / rate if rate else 0.0
        rows[index, 1] = (level + end) / 2 * moving + end * (duration - moving)
        rows[index, 3] = lifted * duration
        rows[index, 4] = duration
        if level + rate * duration > buffer:
            rows[index, 0] = level + rate * duration - buffer
            rows[index, 2] = lifted - 1
            rows[index, 3] += (1 - lifted) * (duration - moving)
            lifted = 1.0
        elif level + rate * duration < 0:
            rows[index, 3] = lifted * moving
            lifted = 0.0
        level = end
    state[0], state[1] = level, lifted
