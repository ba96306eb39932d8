"""SciPy's continuous distributions, as the fits need them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qenvs.errors import InputError


@dataclass(frozen=True)
class Law:
    """One set of names for SciPy's frozen distributions and its newer random variables."""

    mean: float
    variance: float
    pdf: Callable[[Any], Any]
    cdf: Callable[[Any], Any]
    survival: Callable[[Any], Any]
    quantile: Callable[[Any], Any]
    upper_quantile: Callable[[Any], Any]


def as_law(distribution: Any) -> Law:
    """Wrap a SciPy distribution, refusing one that cannot be a service time."""
    older = hasattr(distribution, "sf")
    names = ("var", "sf", "ppf", "isf") if older else ("variance", "ccdf", "icdf", "iccdf")
    try:
        variance, *tails = (getattr(distribution, name) for name in names)
        with np.errstate(all="ignore"):
            moments = float(distribution.mean()), float(variance())
        law = Law(*moments, distribution.pdf, distribution.cdf, *tails)
    except (AttributeError, TypeError):
        raise InputError(
            "The law must be one continuous SciPy distribution with its parameters set, such as "
            "scipy.stats.lognorm(0.5). For any other, pass samples of it."
        ) from None
    if not (0 < law.mean < 1e100 and 0 <= law.variance < math.inf):
        raise InputError(
            f"The law has mean {law.mean:g} and variance {law.variance:g}. A queue has a finite "
            "cost only if the mean is positive and both are finite; check the parameters."
        )
    if law.cdf(0) > 1e-9:
        raise InputError(
            f"The law gives negative times with probability {law.cdf(0):.3g}. Truncate it at 0."
        )
    return law


def named_law(name: str, keys: Mapping[str, float]) -> Any:
    """Return the SciPy distribution for the keys of a lognormal, weibull or gamma entry."""
    from scipy import special, stats

    if name == "lognormal":
        if "mu" in keys:
            return stats.lognorm(keys["sigma"], scale=math.exp(keys["mu"]))
        sigma = math.sqrt(math.log1p(keys["scv"]))
        return stats.lognorm(sigma, scale=keys["mean"] / math.sqrt(1 + keys["scv"]))
    if name == "weibull":
        if "shape" in keys:
            return stats.weibull_min(keys["shape"], scale=keys["scale"])
        shape = _weibull_shape(keys["scv"])
        return stats.weibull_min(shape, scale=keys["mean"] / special.gamma(1 + 1 / shape))
    if "shape" in keys:
        return stats.gamma(keys["shape"], scale=keys.get("scale") or 1 / keys["rate"])
    return stats.gamma(1 / keys["scv"], scale=keys["mean"] * keys["scv"])


def _weibull_shape(scv: float) -> float:
    from scipy.optimize import brentq

    def excess(shape: float) -> float:
        return math.lgamma(1 + 2 / shape) - 2 * math.lgamma(1 + 1 / shape) - math.log1p(scv)

    return float(brentq(excess, 0.01, 1e5, xtol=1e-14))
