"""The two usual rivals of IPA on a GI/G/1 queue: finite differences and the likelihood ratio."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from planners import checks
from planners.estimates import BatchMeans, Estimate
from planners.perturbation.jobs import JobLog, simulate_jobs
from planners.perturbation.laws import Law, Parameter, Station, law_of, neighbours
from planners.perturbation.queue.ipa import queue_inputs, stable, system_times
from qenvs.description import Floats
from qenvs.errors import InputError, shorten


def finite_difference(
    model: Callable[[float], tuple[Law, Law]],
    value: float,
    *,
    step: float,
    jobs: int,
    central: bool = True,
    common: bool = True,
    seed: int = 0,
) -> Estimate:
    """Return a difference quotient of the mean time in the system, from two simulations.

    The error bar is for the quotient. It leaves out the quotient's distance from the derivative.

    Args:
        model: Maps the parameter to the laws of (interarrival times, service times).
        value: The parameter's present value.
        step: How far it moves.
        jobs: The length of each simulation.
        central: Move it both ways; otherwise only up.
        common: Use common random numbers: the same quantiles in both simulations.
        seed: Seeds the draws.
    """
    value, step = checks.number("value", value), checks.number("step", step, above=0)
    seed = checks.seed(seed)
    # Not seed + 1, which the user's next replication is likely to use.
    other = seed if common else int(np.random.default_rng(seed).integers(2**62))
    runs = []
    for point, run_seed in ((value - central * step, seed), (value + step, other)):
        laws = model(point) if callable(model) else model
        if not callable(model) or not isinstance(laws, tuple | list) or len(laws) != 2:
            raise InputError(
                f"model must map the parameter to (arrivals, service); got {shorten(laws)}."
            )
        arrivals, service = map(_by_inversion, ("arrivals", "service"), laws)
        path = simulate_jobs(service, jobs, arrivals=arrivals, seed=run_seed)
        runs.append(system_times(stable(queue_inputs(path)), []))
    batches = BatchMeans()
    for (below, _), (above, _) in zip(*runs, strict=True):
        batches.add((above - below)[:, 0] / (step * (2 if central else 1)))
    return batches.estimate()


def likelihood_ratio(
    jobs: JobLog, family: Callable[[float], Law], value: float, *, station: Station = 0
) -> Estimate:
    """Return the derivative of the mean time in the system, estimated by the likelihood ratio.

    Each job's excess time is multiplied by the score of its busy period so far. Later scores in
    the period have mean zero and would only add noise.

    Args:
        jobs: Simulated or recorded jobs of one station, with arrival times.
        family: Maps the parameter to a frozen SciPy distribution.
        value: The parameter's present value.
        station: 0 if that is the law of the service times, or "arrivals".

    Raises:
        InputError: If the parameter moves the law's support, where this method is wrong.
    """
    below, _, above, width = neighbours(family, value)
    if below.support() != above.support():
        raise InputError(
            "The parameter moves the range of possible times, so the likelihood ratio would be "
            "wrong. Use queue_gradient."
        )
    sign = -1 if station == "arrivals" else 1  # the recursion subtracts what the gaps carry

    def score(times: Floats) -> Floats:
        densities = np.array([below.logpdf(times), above.logpdf(times)])
        checks.require("times", times, np.isfinite(densities).all(axis=0), "possible under the law")
        return sign * (densities[1] - densities[0]) / width

    batches = BatchMeans(3)
    for rows, _ in system_times(stable(queue_inputs(jobs)), [Parameter(score, station)]):
        batches.add(np.column_stack([rows, rows.prod(axis=1)]))
    return batches.estimate(lambda means: means[2] - means[0] * means[1])


@dataclass(frozen=True)
class _Inverted:
    law: Law

    def rvs(self, size: int, random_state: np.random.Generator) -> Floats:
        return self.law.ppf(random_state.random(size))


def _by_inversion(name: str, law: Law) -> Law:
    """Sample by quantile where possible: rejection sampling would put the two runs out of step."""
    law = law_of(name, law)
    return _Inverted(law) if hasattr(law, "ppf") else law
