"""Derivatives for a first-come, first-served GI/G/1 queue, from one path.

Lindley's recursion gives each job's time in the system, and differentiating it gives IPA. See Suri,
"Perturbation Analysis: The State of the Art and Research Issues Explained via the GI/G/1 Queue".
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from planners import checks
from planners.estimates import BatchMeans, Estimate
from planners.perturbation.jobs import JobLog, job_chunks
from planners.perturbation.laws import (
    Law,
    Parameter,
    Parameters,
    check_stations,
    continuous_law,
    parameter_list,
)
from qenvs.compiled.jit import jit
from qenvs.description import Floats
from qenvs.errors import InputError


@dataclass(frozen=True)
class Sensitivity:
    """A long-run measure and its derivatives, from one path.

    Attributes:
        measure: The measure, such as the mean time in the system or the throughput.
        gradient: Its derivative: a number for one parameter, an array for a list of them.
    """

    measure: Estimate
    gradient: Estimate


def queue_gradient(jobs: JobLog, parameters: Parameters) -> Sensitivity:
    """Estimate the mean time in the system and its derivatives by IPA (Suri's Algorithms 1 to 3).

    Args:
        jobs: Simulated or recorded jobs of one station, with arrival times.
        parameters: Parameters of the service times, of the arrivals, or of both.

    Returns:
        The estimate as `measure`, and its derivatives as `gradient`.
    """
    listed, pick = parameter_list(parameters)
    batches = BatchMeans(1 + len(listed))
    for times, _ in system_times(stable(queue_inputs(jobs)), listed):
        batches.add(times)
    estimate = batches.estimate()
    return Sensitivity(estimate[0], estimate[1:][pick])


def busy_period_gradient(jobs: JobLog, parameters: Parameters, *, arrivals: Law) -> Sensitivity:
    """Estimate the jobs per busy period and its derivatives by smoothed PA (Suri's Algorithm 6).

    IPA gives 0 here, since a small change alters no count on a given path. SPA counts the chance
    that a longer period would have swallowed the next one.

    Args:
        jobs: Simulated or recorded jobs of one station, with arrival times.
        parameters: Parameters of the service times.
        arrivals: The law of the time between arrivals, which must have a density.

    Returns:
        The estimate as `measure`, and its derivatives as `gradient`.
    """
    listed, pick = parameter_list(parameters)
    check_stations(listed, 1, arrivals=False)
    law, batches = continuous_law("arrivals", arrivals), BatchMeans(1 + len(listed))
    for times, ends in system_times(stable(queue_inputs(jobs)), listed):
        # The last job's time in the system is the time since the last arrival.
        ages = times[ends, 0]
        survival = law.logsf(ages)
        checks.require("Time without an arrival", ages, survival > -np.inf, "possible for arrivals")
        rows = np.zeros_like(times)
        rows[ends, 0] = 1
        rows[ends, 1:] = np.exp(law.logpdf(ages) - survival)[:, None] * times[ends, 1:]
        batches.add(rows)
    estimate = batches.estimate(lambda means: np.append(1, means[1:] / means[0]) / means[0])
    return Sensitivity(estimate[0], estimate[1:][pick])


def queue_inputs(jobs: JobLog) -> Iterator[tuple[Floats, Floats]]:
    """Yield each job's service time and the gap to the next arrival. The last job has no gap."""
    held = np.empty((2, 0))
    for services, arrivals in job_chunks(jobs):
        if arrivals is None or services.shape[1] != 1:
            raise InputError(
                "A single queue needs jobs with arrival_times and one column of service_times. "
                "For several stations or an endless supply, use line_gradient."
            )
        rows = np.hstack([held, [services[:, 0], arrivals]])
        held = rows[:, -1:]
        yield rows[0, :-1].copy(), np.diff(rows[1])


def stable(inputs: Iterator[tuple[Floats, Floats]]) -> Iterator[tuple[Floats, Floats]]:
    """Pass the inputs on, and raise at their end if work came faster than it could be done."""
    work = elapsed = np.float64(0)
    for services, gaps in inputs:
        work, elapsed = work + services.sum(), elapsed + gaps.sum()
        yield services, gaps
    if work >= elapsed and work > 0:
        raise InputError(
            f"The jobs bring {work:.6g} of work in {elapsed:.6g} of time, so the queue has no "
            "steady state. Remember that a number given as a law is a rate, not a mean."
        )


def system_times(
    inputs: Iterator[tuple[Floats, Floats]], parameters: list[Parameter]
) -> Iterator[tuple[Floats, np.ndarray]]:
    """Yield rows of each job's time in the system and its derivatives, and who ends a period."""
    check_stations(parameters, 1, arrivals=True)
    wait = np.zeros(1 + len(parameters))
    for services, gaps in inputs:
        added, removed = np.zeros((2, len(services), len(wait)))
        added[:, 0], removed[:, 0] = services, gaps
        for column, each in enumerate(parameters, start=1):
            if each.station == "arrivals":
                removed[:, column] = each.moves(gaps)
            else:
                added[:, column] = each.moves(services)
        _lindley(added, removed, wait)
        yield added, added[:, 0] <= gaps


@jit
def _lindley(times: Floats, gaps: Floats, wait: Floats) -> None:
    """Turn service times into times in the system. Columns after the first are derivatives."""
    for job in range(len(times)):
        busy = wait[0] + times[job, 0] > gaps[job, 0]
        for column in range(len(wait)):
            times[job, column] += wait[column]
            wait[column] = times[job, column] - gaps[job, column] if busy else 0.0
