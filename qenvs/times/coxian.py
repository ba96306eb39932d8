"""Coxian service times, and the `service_times` entries that describe them.

A Coxian time passes through exponential phases in order, and may end after any of them. Every
entry becomes one: exactly for the phase-type families, and by a fit for laws and samples.
"""

import functools
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from qenvs.errors import InputError, shorten, unknown_name
from qenvs.keywords import known_keys, plain
from qenvs.reprs import short_repr

if TYPE_CHECKING:
    from qenvs.times.fit import Fit

MAX_PHASES = 100
MAX_SAMPLES = 5_000_000

# The range keeps squares and reciprocals finite.
_Positive = Annotated[float, Field(ge=1e-100, le=1e100, allow_inf_nan=False)]
_Probability = Annotated[float, Field(ge=0, le=1, allow_inf_nan=False)]
_Phases = Annotated[int, Field(ge=1, le=MAX_PHASES)]
_Rates = Annotated[list[_Positive], Field(min_length=1, max_length=MAX_PHASES)]


@dataclass(frozen=True)
class Coxian:
    """A service time made of exponential phases in series.

    Attributes:
        rates: The rate of each phase.
        probs: The probability of going on after each phase but the last.
    """

    rates: tuple[float, ...]
    probs: tuple[float, ...] = ()

    __repr__ = short_repr

    def __post_init__(self) -> None:
        checked = _validate(_CoxianEntry, {"rates": self.rates, "probs": self.probs})
        if len(checked.probs) != len(checked.rates) - 1:
            raise InputError(
                f"probs has {len(checked.probs)} values, but {len(checked.rates)} rates need "
                f"{len(checked.rates) - 1}: the chance of going on after each phase but the last."
            )
        object.__setattr__(self, "rates", tuple(map(float, checked.rates)))
        object.__setattr__(self, "probs", tuple(map(float, checked.probs)))

    @property
    def phases(self) -> int:
        """The number of phases."""
        return len(self.rates)

    @property
    def mean(self) -> float:
        """The mean service time."""
        return float(self.residual_moments()[0][0])

    @property
    def second_moment(self) -> float:
        """The mean of the squared service time."""
        return float(self.residual_moments()[1][0])

    @property
    def scv(self) -> float:
        """The squared coefficient of variation: the variance over the squared mean."""
        return self.second_moment / self.mean**2 - 1

    def residual_moments(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return the first and second moments of the time left, from the start of each phase."""
        first, second = np.zeros(self.phases + 1), np.zeros(self.phases + 1)
        for phase, onward in reversed(list(enumerate((*self.probs, 0.0)))):
            first[phase] = 1 / self.rates[phase] + onward * first[phase + 1]
            second[phase] = 2 * first[phase] / self.rates[phase] + onward * second[phase + 1]
        return first[:-1], second[:-1]

    def rvs(
        self, size: int | tuple[int, ...] = 1, random_state: int | np.random.Generator | None = None
    ) -> NDArray[np.float64]:
        """Return random service times, given a seed or a NumPy generator."""
        generator = np.random.default_rng(random_state)
        times, depth = np.zeros(size), generator.random(size)
        for rate, reached in zip(self.rates, np.cumprod((1.0, *self.probs)), strict=True):
            times += (depth < reached) * generator.exponential(1 / rate, size)
        return times

    def pdf(self, times: ArrayLike) -> NDArray[np.float64]:
        """Return the density at `times`."""
        finishing = np.multiply(self.rates, 1 - np.array((*self.probs, 0.0)))
        return self._occupancy(times)[..., :-1] @ finishing * (np.asarray(times) >= 0)

    def cdf(self, times: ArrayLike) -> NDArray[np.float64]:
        """Return the probability that service has ended by `times`."""
        return np.clip(self._occupancy(times)[..., -1], 0, 1)

    def entry(self) -> dict[str, Any]:
        """Return the `service_times` entry for this distribution, in plain JSON values."""
        return {"type": "coxian", "rates": list(self.rates), "probs": list(self.probs)}

    def _occupancy(self, times: ArrayLike) -> NDArray[np.float64]:
        """The probability of each phase at `times`, and last of having finished."""
        from scipy.linalg import expm

        rates, onward = np.array(self.rates), np.array((*self.probs, 0.0))
        generator = np.diag(np.append(-rates, 0)) + np.diag(rates * onward, 1)
        generator[:-1, -1] = rates * (1 - onward)
        # Past this horizon the chance of still being in service underflows.
        left = np.clip(np.asarray(times, dtype=float), 0, 2000 / rates.min()) * rates.max()
        generator /= rates.max()
        # The fraction of a tick by Taylor's series, then whole ticks by their binary digits.
        ticks, fraction = np.divmod(left[..., None], 1)
        occupancy = term = np.ones_like(fraction) * np.eye(self.phases + 1)[0]
        for order in range(1, 25):
            term = term @ generator * fraction / order
            occupancy = occupancy + term
        step = expm(generator)
        while np.any(ticks > 0):
            ticks, digit = np.divmod(ticks, 2)
            occupancy = np.where(digit > 0, occupancy @ step, occupancy)
            step = step @ step
        return occupancy


def to_coxian(entry: Mapping[str, Any] | Coxian, field: str = "service_times") -> Coxian:
    """Return the Coxian distribution that a `service_times` entry describes.

    Args:
        entry: A dict with a `type` and that type's keys, or a `Coxian`, which is returned as it is.
        field: What error messages call the entry, such as `"service_times[1]"`.

    Raises:
        InputError: If the entry is not valid.

    Warns:
        UserWarning: If an EM fit misses the second moment by more than 10%.
    """
    if isinstance(entry, Coxian):
        return entry
    if not isinstance(entry, Mapping) or "type" not in entry:
        raise InputError(
            f"{field} must be a table with a 'type', such as "
            f"{{'type': 'erlang', 'phases': 2, 'mean': 1.5}}, not {shorten(entry)}."
        )
    keys = dict(entry)
    kind = keys.pop("type")
    try:
        if str(kind).lower() not in _ENTRIES:
            raise unknown_name("type", kind, _ENTRIES)
        return _validate(_ENTRIES[kind.lower()], keys).coxian()
    except InputError as error:
        raise InputError(f"{field}: {error}") from None


class _Entry(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, defer_build=True)

    def coxian(self) -> Coxian:
        raise NotImplementedError

    def spelling(self, *choices: str) -> str:
        """Return which of the alternative sets of keys, such as "mean, scv", was given."""
        keys = {key for choice in choices for key in choice.split(", ")}
        given = {key for key in keys if getattr(self, key) is not None}
        for choice in choices:
            if given == set(choice.split(", ")):
                return choice
        options = " or ".join(f"({choice})" for choice in choices)
        raise InputError(f"Give either {options}; found ({', '.join(sorted(given))}).")


class _CoxianEntry(_Entry):
    rates: _Rates
    probs: list[_Probability] = Field(default=[], max_length=MAX_PHASES)

    def coxian(self) -> Coxian:
        return Coxian(tuple(self.rates), tuple(self.probs))


class _Exponential(_Entry):
    rate: _Positive | None = None
    mean: _Positive | None = None

    def coxian(self) -> Coxian:
        return self.in_series(1)

    def in_series(self, phases: int) -> Coxian:
        self.spelling("rate", "mean")
        rate = self.rate or phases / (self.mean or math.nan)
        return Coxian((rate,) * phases, (1.0,) * (phases - 1))


class _Erlang(_Exponential):
    phases: _Phases

    def coxian(self) -> Coxian:
        return self.in_series(self.phases)


class _Hypoexponential(_Entry):
    rates: _Rates

    def coxian(self) -> Coxian:
        return Coxian(tuple(self.rates), (1.0,) * (len(self.rates) - 1))


class _Hyperexponential(_Entry):
    rates: _Rates
    probs: list[_Probability] = Field(max_length=MAX_PHASES)

    def coxian(self) -> Coxian:
        if len(self.probs) != len(self.rates) or abs(sum(self.probs) - 1) > 1e-6:
            raise InputError(
                f"probs must give each of the {len(self.rates)} rates its probability, and sum "
                f"to 1. Its {len(self.probs)} values sum to {sum(self.probs):g}."
            )
        branches = np.array(self.rates)
        weights = np.array(self.probs)
        rates = np.unique(branches[weights > 0])[::-1]
        # A slow exponential is a fast one that, with probability 1 - slow/fast, goes on to itself.
        probs = []
        for rate in rates[:-1]:
            weights = weights / weights.sum() * np.maximum(1 - branches / rate, 0)
            probs.append(min(weights.sum(), 1.0))
        return Coxian(tuple(rates), tuple(probs))


class _Fitted(_Entry):
    phases: _Phases | None = None
    method: Literal["moments", "em"] | None = None

    def target(self) -> Any:
        raise NotImplementedError

    def coxian(self) -> Coxian:
        fit = _fit(type(self), self.model_dump_json())
        if fit.warning:
            warnings.warn(fit.warning, stacklevel=3)
        return fit.coxian


@functools.lru_cache(maxsize=64)
def _fit(kind: type[_Fitted], keys: str) -> "Fit":
    from qenvs.times.fit import fit_coxian

    entry = kind.model_validate_json(keys)
    return fit_coxian(entry.target(), phases=entry.phases, method=entry.method)


class _Law(_Fitted):
    mean: _Positive | None = None
    scv: Annotated[float, Field(ge=1e-6, le=1e6)] | None = None

    def target(self) -> Any:
        from qenvs.times.laws import named_law

        self.spelling(*self.spellings(), "mean, scv")
        keys = self.model_dump(exclude={"phases", "method"}, exclude_none=True)
        return named_law(type(self).__name__.strip("_").lower(), keys)

    def spellings(self) -> tuple[str, ...]:
        return ("shape, scale",)


class _Lognormal(_Law):
    mu: Annotated[float, Field(ge=-100, le=100)] | None = None
    sigma: _Positive | None = None

    def spellings(self) -> tuple[str, ...]:
        return ("mu, sigma",)


class _Weibull(_Law):
    shape: _Positive | None = None
    scale: _Positive | None = None


class _Gamma(_Weibull):
    rate: _Positive | None = None

    def spellings(self) -> tuple[str, ...]:
        return ("shape, scale", "shape, rate")


class _Samples(_Fitted):
    values: list[_Positive] = Field(min_length=2, max_length=MAX_SAMPLES)

    def target(self) -> Any:
        return self.values


_ENTRIES: dict[str, type[_Entry]] = {
    "coxian": _CoxianEntry,
    "exponential": _Exponential,
    "erlang": _Erlang,
    "hypoexponential": _Hypoexponential,
    "hyperexponential": _Hyperexponential,
    "lognormal": _Lognormal,
    "weibull": _Weibull,
    "gamma": _Gamma,
    "samples": _Samples,
}


def _validate(kind: type[_Entry], keys: Mapping[str, Any]) -> Any:
    try:
        return kind.model_validate(known_keys(plain(keys), list(kind.model_fields)))
    except ValidationError as error:
        first = error.errors()[0]
        name = str(first["loc"][0]) + "".join(f"[{index}]" for index in first["loc"][1:])
        if first["type"] == "missing":
            raise InputError(f"The key {name!r} is missing.") from None
        raise InputError(f"{name} is {shorten(first['input'])}. {_wording(first)}.") from None


def _wording(error: Mapping[str, Any]) -> str:
    """Pydantic spells a bound such as 1e-100 out in full."""
    limits = error.get("ctx", {})
    if limits.get("ge", 0) > 0 and error["input"] <= 0:
        return "It must be positive"
    for key, words in [("ge", "at least"), ("le", "at most")]:
        if key in limits:
            return f"It must be {words} {limits[key]:g}"
    return str(error["msg"])
