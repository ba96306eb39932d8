"""The base class of every model, built in or not."""

import inspect
import itertools
import json
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from operator import itemgetter
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import BaseModel, ConfigDict, ValidationError

from qenvs.compiled.dynamics import FUNCTIONS, Dynamics
from qenvs.compiled.snapshot import Snapshot, is_ours
from qenvs.description import (
    Averages,
    Calls,
    Description,
    Floats,
    Parameters,
    Performance,
    State,
    Station,
    Tag,
)
from qenvs.diagram import Diagram
from qenvs.errors import InputError, shorten, unknown_name
from qenvs.keywords import PositiveRate, explain, frozen, plain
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
        cures_for_neglect: What `solve` advises if the optimum wins by not serving.
    """

    model_config = ConfigDict(
        frozen=True, extra="forbid", validate_default=True, allow_inf_nan=False, defer_build=True
    )

    instances: ClassVar[dict[str, dict[str, Any]]] = {}
    cures_for_neglect: ClassVar[str] = (
        "charge more for a customer who is lost, raise the capacity, or mask the actions that idle"
    )

    uniformization_rate: PositiveRate | None = None

    def __init__(self, /, instance: str | None = None, **keywords: Any) -> None:
        cls = type(self)
        keywords = cls._with_instance(instance, plain(keywords))
        try:
            super().__init__(**keywords)
        except ValidationError as error:
            raise explain(error, [*cls.model_fields, "instance"]) from None
        vars(self).update({name: frozen(getattr(self, name)) for name in cls.model_fields})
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
            for component, mean in zip(self.dynamics.components, averages.mean, strict=False)
            if component.role in ("queue", "count")
        }
        rates = zip(averages.events, averages.event_rates, strict=True)
        return {"mean": counts, "rate": {event.name: float(rate) for event, rate in rates}}

    def _calls(self) -> Calls | None:
        """Return where a call centre keeps its calls. Planners then give `Averages.fates`."""
        return None

    def masks(self, observations: ArrayLike) -> NDArray[np.bool_]:
        """Return the actions that each observation allows, a row each as `action_masks` gives it.

        One observation gives one flat mask.

        Examples:
            >>> qenvs.Polling(switchover_times=1).masks([[3, 0, 1, 0], [3, 0, 1, 1]]).tolist()
            [[True, True], [False, True]]
        """
        dynamics, given = self.dynamics, np.asarray(observations)
        masks = dynamics.masks(dynamics.states(np.atleast_2d(given)))
        return masks[0] if given.ndim == 1 else masks

    def why_unreachable(self, state: State) -> str | None:
        """Return why the model can never be in a state, if that is easy to tell, or else None.

        A reset to a given observation asks this. It is all the check that a very large model gets.
        """
        return None

    def stations(self, state: State) -> list[Station]:
        """Return a state as rows: the lines of a text frame, and what an image's places hold."""
        dynamics = self.dynamics
        shown = dynamics.components[: dynamics.observed - (dynamics.layout.period >= 0)]
        return [
            Station(component.name, note=dynamics.word(index, state[index]))
            if component.role == "label"
            else Station(component.name, waiting=int(state[index]))
            for index, component in enumerate(shown)
        ]

    def diagram(self) -> Diagram:
        """Return the places and routes to draw. By default they are traced from the dynamics."""
        from qenvs.drawing.tracing import trace  # it builds on this module

        return trace(self)

    def _repr_svg_(self) -> str:
        from qenvs.drawing.picture import draw

        return draw(self).svg()

    @property
    def dynamics(self) -> Dynamics:
        """The compiled dynamics, with the names of the components, events and actions.

        They follow any change to a constant or a function that the model's code reads.
        """
        return self._current().dynamics

    def _current(self) -> "_Built":
        built = self.__dict__.get("_built")
        if built is not None and built.is_current(self):
            return built
        for name in list(vars(self)) if built else ():
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(self)[name]
        built = vars(self)["_built"] = _Built(self)
        return built

    @property
    def keywords(self) -> dict[str, Any]:
        """All the keywords as plain JSON values, from which the model can be built again."""
        return self.model_dump()

    def replace(self, **keywords: Any) -> Self:
        """Return this model with some keywords changed."""
        return type(self)(**self._override(self.keywords, keywords))

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """Return `replace(**update)`. pydantic's own would leave the new keywords unchecked."""
        return self.replace(**(update or {}))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model) or type(other) is not type(self):
            return False
        ours, theirs = self._current(), other._current()
        return ours is theirs or (ours.text(self), ours.dynamics) == (
            theirs.text(other),
            theirs.dynamics,
        )

    def __hash__(self) -> int:
        built = self._current()
        return hash((type(self), built.text(self), built.dynamics))

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), self.keywords)

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        return self  # immutable, and copies would lose the cached tables


def watch(model: Model) -> Callable[[], bool] | None:
    """Return a quick test that a model's dynamics are still as now; None if they cannot change.

    Only every 256th call looks into long arrays.
    """
    built, fields = model._current(), vars(model)
    if not built.code.can_change:
        return None
    tests = itertools.cycle([built.code.constants_are_current] * 255 + [built.code.is_current])
    return lambda: fields["_built"] is built and next(tests)()


def calls_of(model: Model) -> Calls | None:
    """Return how to follow a model's calls, or None if it is no call centre."""
    return model._calls()


def diagram_of(model: Model) -> Diagram:
    """Return what to draw. A family's own diagram does not fit a subclass with other dynamics."""
    cls = type(model)
    is_changed = not all(
        is_ours(getattr(cls, name)) for name in ("describe", "rate", "fire", "act")
    )
    # The class is asked, as a model may use the name for a keyword or for a method of its own.
    found: Any = Model.diagram if is_changed and is_ours(cls.diagram) else cls.diagram
    if _needs_no_argument(found):
        found = found(model)
    if not isinstance(found, Diagram):
        warnings.warn(
            f"{cls.__name__}.diagram gives {shorten(found)}, so the model is traced instead. "
            "To say what to draw, make it a method that returns a qenvs.Diagram.",
            stacklevel=1,
        )
        found = Model.diagram(model)
    if modulation := getattr(model, "modulation", None):
        factors = np.hstack(modulation.factors)
        note = f"The period multiplies the arrival rates by {min(factors):g} to {max(factors):g}."
        return replace(found, notes=[*found.notes, note])
    return found


def _needs_no_argument(method: Any) -> bool:
    try:
        inspect.signature(method).bind("self")
    except (TypeError, ValueError):
        return False
    return True


def performance_of(model: Model, averages: Averages) -> Performance:
    """Return a model's `performance`, which like its other functions is not shown the period."""
    hide = model.dynamics.without_period
    own = replace(averages, mean=hide(averages.mean), occupied=hide(averages.occupied))
    try:
        return model.performance(own)
    except IndexError:  # it reads the period by position
        return model.performance(averages)


class _Built:
    """A model's dynamics, with the keywords and the code that they were made from."""

    def __init__(self, model: Model) -> None:
        cls = type(model)
        self.dynamics = Dynamics(model)
        self._read = itemgetter(*cls.model_fields)
        self._keywords = self._read(vars(model))
        is_own = not (self.dynamics.is_built_in and cls.__module__.startswith("qenvs."))
        self.code = Snapshot(cls, self._keywords) if is_own else Snapshot()
        self._text: str | None = None
        self.frames: Any = None  # the background of rendered images, once there is one

    def is_current(self, model: Model) -> bool:
        is_same_code = not self.code.can_change or self.code.is_current()
        return is_same_code and self._read(model.__dict__) == self._keywords

    def text(self, model: Model) -> str:
        """Return the keywords as JSON."""
        self._text = self._text or json.dumps(model.keywords, default=repr)
        return self._text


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
