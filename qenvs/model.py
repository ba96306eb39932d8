"""The base class of every model, built in or not."""

import json
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from qenvs.compiled.dynamics import FUNCTIONS, Dynamics
from qenvs.description import (
    Averages,
    Description,
    Floats,
    Parameters,
    Performance,
    State,
    Station,
    Tag,
)
from qenvs.errors import InputError, unknown_name
from qenvs.keywords import PositiveRate, explain, plain
from qenvs.modulation import Modulation


class Model(BaseModel):
    """A queueing control problem in event form.

    A subclass declares its keywords as annotated fields, returns its structure from `describe`,
    and gives its dynamics as five functions without `self`, which numba compiles. In each tick the
    agent sees a state and `act` applies its action. The resulting post-decision state accrues
    `cost` until an event, drawn by `rate`, is applied by `fire`.

    Attributes:
        uniformization_rate: Ticks per unit of time; by default the least that is possible.
        instances: Named sets of keywords. The first is the default.
    """

    model_config = ConfigDict(
        frozen=True, extra="forbid", validate_default=True, allow_inf_nan=False, defer_build=True
    )

    instances: ClassVar[dict[str, dict[str, Any]]] = {}

    uniformization_rate: PositiveRate | None = None

    def __init__(self, /, instance: str | None = None, **keywords: Any) -> None:
        cls = type(self)
        keywords = cls._with_instance(instance, plain(keywords))
        try:
            super().__init__(**keywords)
        except ValidationError as error:
            raise explain(error, [*cls.model_fields, "instance"]) from None
        for name in FUNCTIONS:
            if name != "allowed" and getattr(cls, name) is getattr(Model, name):
                raise InputError(f"{cls.__name__} must define {name}(p, state, ...).")
        _ = self.dynamics  # so that a bad description fails here

    @classmethod
    def _with_instance(cls, instance: str | None, keywords: dict[str, Any]) -> dict[str, Any]:
        """Lay keywords over an instance, unless they describe a whole system themselves."""
        if instance is None:
            if not cls.instances or cls._is_whole(keywords):
                return keywords
            instance = next(iter(cls.instances))
        if not isinstance(instance, str) or instance not in cls.instances:
            raise unknown_name("instance", instance, cls.instances)
        return cls._override(cls.instances[instance], keywords)

    @classmethod
    def _is_whole(cls, keywords: dict[str, Any]) -> bool:
        required = [name for name, field in cls.model_fields.items() if field.is_required()]
        return bool(required) and all(name in keywords for name in required)

    @classmethod
    def _override(cls, base: dict[str, Any], keywords: dict[str, Any]) -> dict[str, Any]:
        return {**base, **keywords}

    def describe(self) -> Description:
        """Return the model's state components, events and actions."""
        raise InputError(f"{type(self).__name__} must define describe().")

    @staticmethod
    def cost(p: Parameters, state: State) -> float:
        """Return the cost per unit of time in a post-decision state."""
        raise NotImplementedError

    @staticmethod
    def rate(p: Parameters, state: State, event: Tag) -> float:
        """Return the rate of an event in a post-decision state."""
        raise NotImplementedError

    @staticmethod
    def fire(p: Parameters, state: State, event: Tag) -> float:
        """Change `state` as the event does, and return its lump cost."""
        raise NotImplementedError

    @staticmethod
    def allowed(p: Parameters, state: State, action: int) -> bool:
        """Return whether an action is allowed. A masked action becomes the first allowed one."""
        return True

    @staticmethod
    def act(p: Parameters, state: State, action: int) -> float:
        """Change `state` as an allowed action does, and return its lump cost."""
        raise NotImplementedError

    def performance(self, averages: Averages) -> Performance:
        """Return what operators ask for, as `{measure: {place: value}}`."""
        counts = {
            component.name: float(mean)
            for component, mean in zip(self.dynamics.components, averages.mean, strict=True)
            if component.role in ("queue", "count")
        }
        rates = zip(averages.events, averages.event_rates, strict=True)
        return {"mean": counts, "rate": {event.name: float(rate) for event, rate in rates}}

    def stations(self, state: State) -> list[Station]:
        """Return the rows that render a state."""
        return [
            Station(component.name, note=self.dynamics.word(index, state[index]))
            if component.role == "label"
            else Station(component.name, waiting=int(state[index]))
            for index, component in enumerate(self.dynamics.components[: self.dynamics.observed])
        ]

    @cached_property
    def dynamics(self) -> Dynamics:
        """The compiled dynamics, with the names of the components, events and actions."""
        return Dynamics(self)

    @property
    def keywords(self) -> dict[str, Any]:
        """All the keywords as plain JSON values, from which the model can be built again."""
        return self.model_dump()

    def replace(self, **keywords: Any) -> Self:
        """Return this model with some keywords changed."""
        return type(self)(**self._override(self.keywords, keywords))

    @cached_property
    def _identity(self) -> tuple[type, str]:
        return type(self), json.dumps(self.keywords, default=repr)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), self.keywords)

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        return self  # immutable, and copies would lose the cached tables


def _rebuild(cls: type[Model], keywords: dict[str, Any]) -> Model:
    return cls(**keywords)


class OpenModel(Model):
    """A model with arrivals from outside, whose rates can be modulated.

    Attributes:
        modulation: Busy and quiet periods that scale the events marked `arrival`.
    """

    modulation: Modulation | None = None

    def mean_rates(self, arrival_rates: Any) -> Floats:
        """Return the long-run mean of the streams' nominal `arrival_rates`."""
        rates = np.atleast_1d(np.asarray(arrival_rates, dtype=float))
        return rates * self.modulation.mean_factors(len(rates)) if self.modulation else rates
