"""The entry points: a Coxian from two moments, from a law or from samples."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from qenvs.description import Floats
from qenvs.errors import InputError, shorten, unknown_name
from qenvs.reprs import short_repr
from qenvs.times.coxian import MAX_PHASES, MAX_SAMPLES, Coxian
from qenvs.times.grid import law_grid, sample_grid
from qenvs.times.laws import Law, as_law

MAX_EM_PHASES = 50
DEFAULT_EM_PHASES = 5


@dataclass(frozen=True)
class Fit:
    """A fitted Coxian, beside the moments of what it was fitted to.

    Attributes:
        coxian: The fitted distribution. Its mean is the target's.
        method: `"moments"` or `"em"`.
        mean: The mean of the target.
        scv: The squared coefficient of variation of the target.
    """

    coxian: Coxian
    method: str
    mean: float
    scv: float

    __repr__ = short_repr

    @property
    def second_moment_error(self) -> float:
        """The relative error of the second moment, and so of the mean wait in an M/G/1 queue."""
        return (1 + self.coxian.scv) / (1 + self.scv) - 1

    @property
    def warning(self) -> str | None:
        """What to tell the user if the second moment is more than 10% off, else None."""
        if abs(self.second_moment_error) <= 0.1:
            return None
        return (
            f"The {self.coxian.phases}-phase fit misses the second moment by "
            f"{self.second_moment_error:+.0%}, and mean waits will be off by about as much. "
            "Use more phases, or the method 'moments'."
        )


def fit_coxian(target: Any, phases: int | None = None, method: str | None = None) -> Fit:
    """Fit a Coxian distribution to a law or to samples. The same input gives the same fit.

    Args:
        target: A continuous SciPy distribution, or a sequence of positive service times.
        phases: The number of phases for EM (5 by default), or the most that `"moments"` may use.
        method: `"moments"` matches the mean and the variance with the fewest phases. `"em"`
            maximises the likelihood: it keeps the mean and follows the whole shape. The default
            is `"em"` if `phases` is given, and `"moments"` otherwise.

    Raises:
        InputError: If the target is not a positive time with a finite variance.
    """
    method = method or ("moments" if phases is None else "em")
    _check_options(phases, method)
    source = as_law(target) if hasattr(target, "cdf") else _samples(target)
    if isinstance(source, Law):
        mean, scv = source.mean, source.variance / source.mean**2
    else:
        mean, scv = float(source.mean()), float((source / source.mean()).var())
    if method == "moments":
        coxian = fit_moments(mean, scv)
        if phases is not None and coxian.phases > phases:
            raise InputError(
                f"Matching an scv of {scv:.4g} takes {coxian.phases} phases, but phases is "
                f"{phases}. Leave phases out, or use the method 'em'."
            )
    else:
        from qenvs.times.em import fit_em

        grid = law_grid(source) if isinstance(source, Law) else sample_grid(source)
        coxian = fit_em(grid, phases or DEFAULT_EM_PHASES, mean)
    return Fit(coxian, method, mean, scv)


def fit_moments(mean: float, scv: float) -> Coxian:
    """Return a Coxian with the fewest phases that has this mean and variability.

    From an `scv` of 1/2 up this is Marie's two-phase fit. Below, it mixes two Erlang laws with a
    common rate and `ceil(1 / scv)` phases or one fewer (Tijms, "A First Course in Stochastic
    Models").

    Args:
        mean: The mean service time.
        scv: The squared coefficient of variation: the variance over the squared mean.
    """
    if not (isinstance(mean, Real) and 0 < mean < math.inf):
        raise InputError(f"mean must be a positive number, not {shorten(mean)}.")
    if not (isinstance(scv, Real) and (1 - 1e-10) / MAX_PHASES <= scv < math.inf):
        raise InputError(
            f"scv is {shorten(scv)}, but it must be finite and at least {1 / MAX_PHASES:g}, the "
            f"least that {MAX_PHASES} phases reach. For nearly constant times use an erlang entry."
        )
    # The slack keeps rounding in an Erlang law's variance from adding a phase.
    phases = math.ceil(1 / scv * (1 - 1e-9))
    if abs(phases * scv - 1) < 2e-9:
        return Coxian((phases / mean,) * phases, (1.0,) * (phases - 1))
    if scv > 0.5:
        return Coxian((2 / mean, 1 / (mean * scv)), (1 / (2 * scv),))
    skip = (phases * scv - math.sqrt(phases * (1 + scv - phases * scv))) / (1 + scv)
    return Coxian(((phases - skip) / mean,) * phases, (1.0,) * (phases - 2) + (max(1 - skip, 0),))


def _check_options(phases: int | None, method: str) -> None:
    if method not in ("moments", "em"):
        raise unknown_name("method", method, ("moments", "em"))
    most = MAX_EM_PHASES if method == "em" else MAX_PHASES
    if phases is not None and not (isinstance(phases, Integral) and 1 <= phases <= most):
        raise InputError(
            f"phases must be a whole number from 1 to {most} for the method {method!r}, "
            f"not {shorten(phases)}."
        )


def _samples(target: Any) -> Floats:
    try:
        samples = np.asarray(target, dtype=float)
    except (TypeError, ValueError):
        samples = np.empty(0)
    if samples.ndim != 1 or not 2 <= len(samples) <= MAX_SAMPLES:
        raise InputError(
            f"A fit needs a SciPy distribution or a flat list of 2 to {MAX_SAMPLES:,} service "
            f"times, not {shorten(target)}."
        )
    wrong = np.flatnonzero(~((samples > 0) & (samples <= 1e100)))
    if wrong.size:
        raise InputError(
            f"{wrong.size:,} of the samples are not positive and finite; the first is "
            f"{samples[wrong[0]]:g}, at index {wrong[0]}. Correct or remove them."
        )
    return samples
