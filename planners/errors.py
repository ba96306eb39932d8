"""What planners raise and warn about."""

import warnings

from qenvs import InputError, Model

OVERFLOW_WARNING = 1e-4


class TooLargeError(InputError):
    """The model has too many states to be handled exactly."""


class NotApplicableError(InputError):
    """A baseline or a closed form does not exist for this model. The message says why."""


class ConvergenceError(RuntimeError):
    """A solver could not certify its answer, so it gives none."""


class TruncationWarning(UserWarning):
    """A queue is full so often that `capacity` shapes the result."""


class SimulationWarning(UserWarning):
    """A simulated path did not settle, so its interval cannot be trusted."""


def warn_of_overflow(model: Model, probability: float, whose: str) -> None:
    """Warn if free overflow matters. A model that charges for it means its limits."""
    if probability > OVERFLOW_WARNING and not getattr(model, "overflow_cost", 0):
        warnings.warn(
            f"Under {whose} a queue is full {probability:.2%} of the time, so the cost depends on "
            "the truncation. Raise capacity, or set overflow_cost if the limit is real.",
            TruncationWarning,
            stacklevel=3,
        )
