"""Laws of service and interarrival times, and the parameters that move their samples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from planners import checks
from qenvs.description import Floats
from qenvs.errors import InputError, shorten
from qenvs.reprs import described

# An exponential rate, a frozen SciPy distribution, or anything with rvs(size=, random_state=).
Law = Any
Station = int | Literal["arrivals"]

_RELATIVE_STEP = 1e-5


@dataclass(frozen=True)
class Constant:
    """A time that is always `value`. A bare number would mean an exponential rate."""

    value: float

    def __post_init__(self) -> None:
        checks.number("A constant time", self.value, least=0)

    def rvs(self, size: int, random_state: Any = None) -> Floats:
        """Return `size` copies of the value."""
        return np.full(size, float(self.value))


@dataclass(frozen=True)
class Parameter:
    """A parameter of one station's service times, or of the times between arrivals.

    Attributes:
        derivative: Maps an array of observed times to their derivatives in the parameter.
        station: The station's number, from 0, or "arrivals".
    """

    derivative: Callable[[Floats], ArrayLike]
    station: Station = 0

    def __post_init__(self) -> None:
        if not callable(self.derivative):
            raise InputError(
                f"derivative must be a function of the times; got {shorten(self.derivative)}. "
                "See Parameter.scale, rate, location and of."
            )
        if isinstance(self.station, str):
            checks.choice("station", self.station, ["arrivals"])
        else:
            object.__setattr__(self, "station", checks.count("station", self.station, 0))

    def __repr__(self) -> str:
        return described(self, station=self.station)

    @classmethod
    def scale(cls, value: float, station: Station = 0) -> "Parameter":
        """Return a parameter that multiplies every time, such as a mean, now at `value`."""
        scale = checks.number("value", value, above=0)
        return cls(lambda times: times / scale, station)

    @classmethod
    def rate(cls, value: float, station: Station = 0) -> "Parameter":
        """Return a parameter that divides every time, such as a speed, now at `value`."""
        rate = checks.number("value", value, above=0)
        return cls(lambda times: -times / rate, station)

    @classmethod
    def location(cls, station: Station = 0) -> "Parameter":
        """Return a parameter that is added to every time, such as a set-up time."""
        return cls(np.ones_like, station)

    @classmethod
    def of(cls, family: Callable[[float], Law], value: float, station: Station = 0) -> "Parameter":
        """Return any parameter of a continuous law: each time moves so as to keep its quantile.

        Args:
            family: Maps the parameter to a frozen SciPy distribution.
            value: The parameter's present value.
            station: Whose times follow that law.
        """
        below, law, above, width = neighbours(family, value)

        def derivative(times: Floats) -> Floats:
            checks.require("times", times, law.logpdf(times) > -np.inf, "possible under the law")
            lower, moved = law.cdf(times), np.empty_like(times)
            early = lower < 0.5  # each tail has its own function, which keeps its digits
            upper = law.sf(times[~early])
            moved[early] = above.ppf(lower[early]) - below.ppf(lower[early])
            moved[~early] = above.isf(upper) - below.isf(upper)
            return moved / width

        return cls(derivative, station)

    def moves(self, times: Floats) -> Floats:
        """Return the derivative of each time, checked."""
        values = self.derivative(times.copy())
        return checks.one_each("The parameter's derivative", values, len(times), "time")


Parameters = Parameter | Sequence[Parameter]


def parameter_list(parameters: Parameters) -> tuple[list[Parameter], int | slice]:
    """Return one or several parameters as a list, and the index that restores their shape."""
    if isinstance(parameters, Parameter):
        return [parameters], 0
    listed = list(parameters) if isinstance(parameters, Sequence) else []
    if not listed or not all(isinstance(each, Parameter) for each in listed):
        raise InputError(
            "parameters must be a Parameter or a list of them, such as Parameter.scale(0.5); "
            f"got {shorten(parameters)}."
        )
    return listed, slice(None)


def check_stations(parameters: list[Parameter], stations: int, arrivals: bool) -> None:
    """Raise if a parameter belongs to something that the system does not have."""
    for each in parameters:
        if each.station == "arrivals" and not arrivals:
            raise InputError('This estimate cannot take a parameter of station="arrivals".')
        if each.station != "arrivals":
            checks.counts("The parameter's station", each.station, 0, stations - 1)


def law_of(name: str, law: Law) -> Law:
    """Return something that can be sampled; a number is an exponential rate."""
    if isinstance(law, Real):
        from scipy.stats import expon  # slow to load, and most users of `planners` never need it

        return expon(scale=1 / checks.number(name, law, above=0))
    if not callable(getattr(law, "rvs", None)):
        raise InputError(
            f"{name} must be an exponential rate, a frozen SciPy distribution or have "
            f"rvs(size=, random_state=); got {shorten(law)}."
        )
    return law


def laws_of(name: str, laws: Law | Sequence[Law]) -> list[Law]:
    """Return one law per station."""
    listed = list(laws) if isinstance(laws, list | tuple | np.ndarray) else [laws]
    checks.count(f"The length of {name}", len(listed), 1, 1_000)
    return [law_of(f"{name}[{index}]", law) for index, law in enumerate(listed)]


def continuous_law(name: str, law: Law) -> Law:
    """Return a law that has a density."""
    law = law_of(name, law)
    if not hasattr(law, "logpdf"):
        raise InputError(
            f"{name} needs a density: use a continuous SciPy distribution; got {shorten(law)}."
        )
    return law


def neighbours(family: Callable[[float], Law], value: float) -> tuple[Law, Law, Law, float]:
    """Return a family's laws just below, at and just above `value`, and the distance across."""
    if not callable(family) or hasattr(family, "rvs"):
        raise InputError(
            "family must map the parameter to a law, as `lambda mean: expon(scale=mean)` does; "
            f"got {shorten(family)}."
        )
    value = checks.number("value", value)
    step = _RELATIVE_STEP * (abs(value) or 1)
    below, law, above = (
        continuous_law("family(value)", family(value + side * step)) for side in (-1, 0, 1)
    )
    return below, law, above, 2 * step


def draw(name: str, law: Law, size: int, random: np.random.Generator) -> Floats:
    """Return `size` times from a law, checked."""
    times = checks.numbers(f"The sample of {name}", law.rvs(size=size, random_state=random), 0)
    if times.shape != (size,):
        raise InputError(f"{name}.rvs(size={size}) returned shape {times.shape}.")
    return times
