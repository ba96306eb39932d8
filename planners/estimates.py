"""Estimates with standard errors, and the streaming batch means that produce them.

Every estimator here is a smooth function of the means of some per-step quantities. The path is cut
into consecutive batches, and the jackknife over batches gives the function's standard error.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from qenvs.description import Floats
from qenvs.errors import InputError
from qenvs.reprs import described, short_repr

_BATCHES = 64
_MAX_QUANTITIES = 500_000
# About four standard deviations of the lag-one correlation of 32 independent batches.
_MAX_CORRELATION = 0.65


class EstimateWarning(UserWarning):
    """An estimate or its standard error should not be trusted. The message says why."""


def distrust(message: str, depth: int = 1) -> None:
    """Give an `EstimateWarning` at the user's line, which is `depth` calls above the caller."""
    warnings.warn(message, EstimateWarning, stacklevel=depth + 2)


@dataclass(frozen=True)
class Estimate:
    """A number or an array with its standard error. Index an array estimate to get its entries.

    Attributes:
        value: The estimate: a float or an array.
        stderr: Its standard error, of the same shape. It is 0 for an exact value.
        degrees_of_freedom: Of Student's law, for the interval.
    """

    value: Any
    stderr: Any
    degrees_of_freedom: float = field(default=math.inf, repr=False)

    __repr__ = short_repr

    def __post_init__(self) -> None:
        for name in ("value", "stderr"):
            array = np.asarray(getattr(self, name), dtype=float)
            object.__setattr__(self, name, array if array.ndim else float(array))

    @property
    def interval(self) -> tuple[Any, Any]:
        """The ends of the 95% confidence interval."""
        half_width = float(stdtrit(min(self.degrees_of_freedom, 1e12), 0.975)) * self.stderr
        return self.value - half_width, self.value + half_width

    def __getitem__(self, index: Any) -> "Estimate":
        return Estimate(self.value[index], self.stderr[index], self.degrees_of_freedom)

    def __str__(self) -> str:
        if np.ndim(self.value):
            return f"{self.value} +/- {self.stderr}"
        return f"{self.value:.6g} +/- {self.stderr:.2g}"


def mean_of(samples: ArrayLike) -> Estimate:
    """Return the mean of independent samples, such as batch means or their paired differences."""
    values = np.asarray(samples, dtype=float)
    return Estimate(values.mean(), values.std(ddof=1) / math.sqrt(len(values)), len(values) - 1)


class BatchMeans:
    """Means of per-step quantities along a path of unknown length, in constant memory.

    It keeps 32 to 64 batches and merges neighbours when they run out, so the result does not
    depend on how the path was cut into chunks.

    Args:
        shape: The shape of one step's quantities.
    """

    def __init__(self, shape: int | tuple[int, ...] = ()) -> None:
        shape = (shape,) if isinstance(shape, int) else shape
        if math.prod(shape) > _MAX_QUANTITIES:
            raise InputError(
                f"This estimator would track {math.prod(shape):,} quantities; the limit is "
                f"{_MAX_QUANTITIES:,}. Use fewer states or parameters, or another method."
            )
        self._sums = np.zeros((_BATCHES, *shape))
        self._length = 1
        self.steps = 0

    def __repr__(self) -> str:
        return described(self, shape=self._sums.shape[1:], steps=self.steps)

    def add(self, rows: ArrayLike) -> None:
        """Take the next steps of the path, one to a row."""
        rows = np.asarray(rows, dtype=float)
        if rows.ndim == 0 or rows.shape[1:] != self._sums.shape[1:]:
            raise InputError(f"Each row needs shape {self._sums.shape[1:]}; got {rows.shape[1:]}.")
        for span, sums in self.spans(len(rows)):
            sums += rows[span].sum(axis=0)

    def spans(self, steps: int) -> Iterator[tuple[slice, Floats]]:
        """Cut the next `steps` steps at batch ends, for a kernel that does its own summing.

        Yields:
            A slice of those steps, and the array to add their quantities to, in place.
        """
        start = 0
        while start < steps:
            if self.steps == _BATCHES * self._length:
                self._sums[: _BATCHES // 2] = self._sums[::2] + self._sums[1::2]
                self._sums[_BATCHES // 2 :] = 0
                self._length *= 2
            batch, used = divmod(self.steps, self._length)
            count = min(steps - start, self._length - used)
            self.steps += count
            yield slice(start, start + count), self._sums[batch, ...]
            start += count

    @property
    def means(self) -> Floats:
        """The mean of each quantity so far."""
        if self.steps < 2:
            raise InputError(
                f"The path gave {self.steps} usable steps. It must be longer than any window or "
                "warm-up, and an iterator of chunks can be read only once."
            )
        return self._sums.sum(axis=0) / self.steps

    def estimate(self, function: Callable[[Floats], ArrayLike] = np.asarray) -> Estimate:
        """Return an estimate of the means, or of a smooth function of them, such as a ratio.

        Warns:
            EstimateWarning: If the batches are too few or plainly correlated.
        """
        means = self.means
        sums, lengths = self._whole_batches()
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            value = np.asarray(function(means), dtype=float)
            without = np.array(
                [
                    function((means * self.steps - each) / (self.steps - length))
                    for each, length in zip(sums, lengths, strict=True)
                ]
            )
            # The jackknife for unequal groups; with equal ones these are the batches' deviations.
            weights = (self.steps / lengths - 1).reshape(-1, *[1] * value.ndim)
            deviations = weights * (value - without)
            deviations -= (deviations / (weights + 1)).sum(axis=0)
            stderr = np.sqrt((deviations**2 / weights).mean(axis=0))
            _warn_if_dependent(deviations, value, self.steps)
        return Estimate(value, stderr, len(lengths) - 1)

    def _whole_batches(self) -> tuple[Floats, Floats]:
        """Return the batches' sums and lengths, an unfinished one joined to the one before."""
        whole, rest = divmod(self.steps, self._length)
        sums = self._sums[:whole].copy()
        lengths = np.full(whole, float(self._length))
        if rest:
            sums[-1] += self._sums[whole]
            lengths[-1] += rest
        return sums, lengths


def _warn_if_dependent(deviations: Floats, value: Floats, steps: int) -> None:
    series = deviations.reshape(len(deviations), -1)
    # Entries that vary by rounding alone say nothing about the path.
    series = series[:, series.std(axis=0) > 1e-7 * np.abs(value.ravel()) + 1e-11]
    if not series.size:
        return
    correlation = np.median((series[1:] * series[:-1]).sum(axis=0) / (series**2).sum(axis=0))
    if len(series) < _BATCHES // 2 or correlation > _MAX_CORRELATION:
        distrust(
            f"{steps:,} steps do not make independent batches, so the standard error is too "
            "small. Use a longer path, and check that the system is stable.",
            depth=3,
        )
