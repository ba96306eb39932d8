"""Arrival rates that rise and fall with a Markov chain of periods."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from qenvs.compiled.kernels import PERIOD_CHANGE
from qenvs.description import Clock, Event, Floats
from qenvs.errors import InputError, shorten
from qenvs.keywords import (
    Each,
    ListOf,
    NestedTable,
    PositiveRate,
    Rate,
    common_length,
    reaches,
    spread,
)

MAX_PERIODS = 200


class Modulation(NestedTable):
    """The `modulation` keyword. The current period is part of the observation.

    Attributes:
        factors: Per period, the factor on all arrival rates, or a list with one per stream.
        durations: The mean length of each period, which then follow one another in a cycle.
        rates: In place of `durations`, the rate from each period to each other one.
    """

    factors: list[Each[Rate]] = Field(min_length=2, max_length=MAX_PERIODS)
    durations: Each[PositiveRate] | None = None
    rates: ListOf[ListOf[Rate]] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.durations is None) == (self.rates is None):
            raise InputError("Give either durations, for a cycle, or a matrix of rates.")
        rows = {f"rates[{index}]": row for index, row in enumerate(self.rates or [])}
        common_length(
            "period", factors=self.factors, durations=self.durations, rates=self.rates, **rows
        )
        changes, first = self.changes, np.arange(len(self.factors)) == 0
        if not (reaches(changes, first).all() and reaches(changes.T, first).all()):
            raise InputError(f"rates = {shorten(self.rates)} must lead from each period to all.")
        return self

    @property
    def changes(self) -> Floats:
        """The rate from each period to each other one."""
        if self.rates is not None:
            return np.array(self.rates) * (1 - np.eye(len(self.factors)))
        leaving = 1 / np.array(spread(self.durations, len(self.factors)))
        return np.roll(np.diag(leaving), 1, axis=1)

    def stream_factors(self, streams: int) -> Floats:
        """Return the factor for each period and arrival stream."""
        for period, row in enumerate(self.factors):
            if isinstance(row, list) and len(row) != streams:
                raise InputError(
                    f"modulation.factors[{period}] = {shorten(row)} has {len(row)} entries. "
                    f"Give one number, or one for each of the {streams} arrival streams."
                )
        return np.array([spread(row, streams) for row in self.factors])

    def mean_factors(self, streams: int) -> Floats:
        """Return each stream's long-run mean factor."""
        changes = self.changes
        balance = (changes - np.diag(changes.sum(axis=1))).T
        balance[0] = 1
        shares = np.linalg.solve(balance, np.eye(len(changes))[0])
        return shares @ self.stream_factors(streams)

    def apply(self, clocks: Sequence[Clock], streams: int) -> tuple[list[Clock], Floats]:
        """Widen the arrival clocks and add one for the periods; also return the rates' factors."""
        factors, changes = self.stream_factors(streams), self.changes
        widened, columns = [], []
        for clock in clocks:
            scales = [
                factors[:, event.source] if event.arrival else np.ones(len(changes))
                for event in clock.events
            ]
            widened.append(Clock(clock.max_rate * np.max(scales, initial=0), clock.events))
            columns += scales
        events = [
            Event(f"period {period} begins", PERIOD_CHANGE, target=period)
            for period in range(len(changes))
        ]
        widened.append(Clock(changes.sum(axis=1).max(), events))
        return widened, np.column_stack([*columns, changes])
