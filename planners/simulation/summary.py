"""What a simulation found, and whether that can be trusted."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from planners.estimates import mean_of
from planners.exact.flows import is_completion
from planners.exact.regret import optimum_of
from planners.exact.solver import Solution
from planners.exact.units import UNITS, Criterion
from planners.simulation.callers import fates_from
from planners.simulation.walk import BATCHES, Walked, keeps_growing
from qenvs import Averages, InputError, Model
from qenvs.description import Floats, Performance
from qenvs.model import performance_of
from qenvs.reprs import short_repr

# A fit can be perfect in all the states that a run meets, and its interval would then leave out
# those that it missed. So a share of the plain costs stays in the estimate.
_PLAIN_SHARE = 0.05
_DRIFTING = 5.0  # standard errors between the plain and the steadied costs
_CORRELATED = 0.6
_GROWS = "The queues keep growing, so the policy looks unstable and its cost unbounded."
_DRIFTS = (
    "The control variate's drift did not average out, so the queues have not settled and the "
    "policy may be unstable. This is the plain estimate. Raise steps."
)


@dataclass(frozen=True)
class Difference:
    """A difference of two costs, with its standard error and 95% interval."""

    value: float
    stderr: float
    interval: tuple[float, float]

    __repr__ = short_repr


class Gap(float):
    """A simulated gap: a number that also has its 95% `interval`."""

    interval: tuple[float, float]

    def __new__(cls, value: float, interval: tuple[float, float] = (-math.inf, math.inf)) -> Self:
        gap = super().__new__(cls, value)
        gap.interval = interval
        return gap

    def __repr__(self) -> str:
        return f"Gap({float(self):.4g}, interval=({self.interval[0]:.4g}, {self.interval[1]:.4g}))"


_UNBOUNDED = Difference(math.inf, math.inf, (-math.inf, math.inf))  # what no completions give


@dataclass(frozen=True, eq=False)
class Simulation:
    """An estimate of a policy's long-run behaviour.

    Attributes:
        cost: The average cost per unit of time. Under the customer criterion it is the run's cost
            over its completions, and infinite if there were none.
        stderr: Its standard error, from batch means.
        interval: Its 95% confidence interval.
        overflow_probability: The share of time that some queue was full.
        unstable: Whether a queue kept growing. Then `cost` only reflects the length of the run.
        steps: The steps that were measured, over all paths.
        replications: The number of paths.
        batch_costs: The nearly independent means that the interval rests on. Per completion, they
            are the ratio plus each batch's first-order effect on it.
        averages: The time averages of the state, and the rates of the events.
        criterion: `"average"` or `"customer"`: what the costs are counted per.
        control_variate: Whether the costs are steadied ones. If a control variate was asked for
            and this is False, it did not narrow the interval or could not be trusted.
    """

    cost: float
    stderr: float
    interval: tuple[float, float]
    overflow_probability: float
    unstable: bool
    steps: int
    replications: int
    batch_costs: Floats = field(repr=False)
    averages: Averages = field(repr=False)
    model: Model = field(repr=False)
    criterion: Criterion = "average"
    control_variate: bool = field(default=False, repr=False)

    __repr__ = short_repr

    @property
    def performance(self) -> Performance:
        """Queue lengths, waits, utilisation and losses, as `{measure: {place: value}}`."""
        return performance_of(self.model, self.averages)

    def minus(self, other: "Simulation") -> Difference:
        """Return this cost minus another, paired batch by batch.

        With the same seed, both runs met the same arrivals, which narrows the interval.
        """
        if (self.steps, self.replications) != (other.steps, other.replications):
            raise InputError("To be paired, two simulations need equal steps and replications.")
        if self.criterion != other.criterion:
            raise InputError(
                f"This cost is {UNITS[self.criterion]}, and the other {UNITS[other.criterion]}. "
                "Simulate both with the same criterion."
            )
        if math.inf in (self.cost, other.cost):
            return replace(_UNBOUNDED, value=self.cost - other.cost)
        found = mean_of(self.batch_costs - other.batch_costs)
        return Difference(found.value, found.stderr, found.interval)

    def gap(self, solution: Solution | None = None) -> "Gap":
        """Return `(cost - optimum) / |optimum|` with its interval, for a model that can be solved.

        Args:
            solution: The result of `solve`, to save solving again.
        """
        best = optimum_of(self.model, solution, self.criterion)
        low, high = (-math.inf, math.inf) if self.unstable else map(best.gap, self.interval)
        return Gap(best.gap(self.cost), (low, high))


def summarise(
    model: Model, walked: Walked, batch: int, criterion: Criterion
) -> tuple[Simulation, str | None]:
    """Return the estimates from paths with so many ticks per batch, and any doubt about them."""
    totals, dynamics = walked.totals, model.dynamics
    paths = len(totals.costs)
    steps = paths * BATCHES * batch
    # Many short paths give one mean each; longer batches are the more independent.
    per_path = max(BATCHES >> int(math.log2(paths)), 1)

    def by_batch(sums: Floats) -> Floats:
        return sums.reshape(paths * per_path, -1).mean(axis=1) / batch

    completions = by_batch(dynamics.rate * (totals.events[..., :-1] @ is_completion(model)))

    def counted(sums: Floats) -> Floats:
        is_ratio = criterion == "customer"
        return _per_completion(by_batch(sums), completions) if is_ratio else by_batch(sums)

    batch_costs, unstable = counted(totals.costs), keeps_growing(walked.lengths)
    per = completions if criterion == "customer" else None
    doubt = _GROWS if unstable else _doubt(walked, batch_costs, per)
    is_steadied = False
    if walked.steadied is not None and not unstable and np.isfinite(batch_costs).all():
        steadied = counted(_PLAIN_SHARE * totals.costs + (1 - _PLAIN_SHARE) * walked.steadied)
        drift = mean_of(steadied - batch_costs)
        is_steadied = steadied.std() < batch_costs.std()
        rounding = 1e-9 * abs(steadied.mean())
        if is_steadied and abs(drift.value) > _DRIFTING * drift.stderr + rounding:
            is_steadied, doubt = False, doubt or _DRIFTS
        batch_costs = steadied if is_steadied else batch_costs
    estimate = _UNBOUNDED if np.isposinf(batch_costs).all() else mean_of(batch_costs)
    mean, occupied, events = (each.sum(axis=(0, 1), dtype=float) / steps for each in totals[2:])
    fates = None if walked.calls is None else fates_from(walked.calls)
    found = Simulation(
        cost=estimate.value,
        stderr=estimate.stderr,
        interval=estimate.interval,
        overflow_probability=float(totals.full.sum() / steps),
        unstable=unstable,
        steps=steps,
        replications=paths,
        batch_costs=batch_costs,
        averages=Averages(mean, occupied, events[:-1] * dynamics.rate, dynamics.events, fates),
        model=model,
        criterion=criterion,
        control_variate=bool(is_steadied),
    )
    return found, doubt


def _per_completion(costs: Floats, completions: Floats) -> Floats:
    """Return batch values whose mean is the ratio of the totals, and whose spread is its error.

    The batches' own ratios would be biased. Differences of these values pair two runs as usual.
    """
    if not completions.any():
        return np.full(len(costs), np.inf)
    ratio = costs.mean() / completions.mean()
    return ratio + (costs - ratio * completions) / completions.mean()


def _doubt(walked: Walked, costs: Floats, completions: Floats | None) -> str | None:
    """Return what speaks against an interval from these plain batch means."""
    if completions is not None and not completions.any():
        return "The run completed no service, so its cost per completion is infinite."
    if completions is not None and not completions.all():
        return (
            "Some batches of the run completed no service, so the interval is unreliable. Raise "
            "steps, or check that the policy keeps serving."
        )
    if not walked.is_settled:
        return (
            "The paths had not forgotten their start, so the cost may be off by more than its "
            "interval. Raise steps, or lower replications."
        )
    deviations = costs - costs.mean()
    is_one_path = len(walked.totals.costs) == 1
    if is_one_path and deviations[1:] @ deviations[:-1] > _CORRELATED * deviations @ deviations:
        return "The batch means are correlated, so the interval is too narrow. Raise steps."
    return None
