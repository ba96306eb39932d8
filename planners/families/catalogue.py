"""The questions that any model can be asked: its baselines, closed-form values and lower bound."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from planners import checks
from planners.errors import NotApplicableError
from planners.families.parts.rules import random
from planners.families.registry import Unbuilt, Values, family_of, registered_baselines
from planners.policies.adapters import PolicyLike, as_policy
from planners.policies.policy import Policy, named
from planners.policies.rule import Rule
from planners.policies.wrappers import EnvLike, model_of, view_of
from qenvs import InputError, Model
from qenvs.description import Floats
from qenvs.errors import shorten
from qenvs.reprs import short_repr

_MARGIN = 1e-7  # of a lower bound; covers rounding, and the linear programme solver's tolerance


def baselines(env: EnvLike, names: str | Iterable[str] | None = None) -> dict[str, Policy]:
    """Return a model's baselines by name: its family's, any that you registered, and `random`.

    Args:
        env: An env, a vector env or a model, of any size.
        names: The baselines to build. By default, all that apply to the model.

    Raises:
        InputError: If one of `names` is unknown, or does not apply. The message says why.

    Examples:
        >>> rules = baselines("qenvs/Polling-v0")
        >>> list(rules)
        ['priority', 'one_step', 'one_step_refined', 'exhaustive', 'random']
        >>> rules["priority"]([0, 3, 0])  # only queue 1 has jobs
        1
    """
    model = model_of(env, or_tabular=True)
    known = _known(model)
    if not isinstance(names, Iterable | None):
        raise InputError(f"names = {shorten(names)}: give a baseline's name, or a list of them.")
    found = {}
    for name in known if names is None else [names] if isinstance(names, str) else names:
        checks.choice("baseline", name, known)
        try:
            found[name] = named(_built(model, name, known[name]), name)
        except NotApplicableError as error:
            if names is not None:
                raise NotApplicableError(f"The baseline {name!r} does not apply. {error}") from None
    return found


def baseline_names(env: EnvLike) -> list[str]:
    """Return the names of a model's baselines, without building them to see which apply."""
    return list(_known(model_of(env)))


def _known(model: Model) -> dict[str, PolicyLike | Unbuilt]:
    registered = {name: policy for name, (_, policy) in registered_baselines(model).items()}
    return registered | {"random": Unbuilt(random)}


def _built(model: Model, name: str, given: PolicyLike | Unbuilt) -> Policy:
    if isinstance(given, Unbuilt):
        return given.build(model)
    try:
        policy = as_policy(model, given)[1]
    except InputError as error:
        raise InputError(f"The baseline {name!r} of {type(model).__name__}: {error}") from None
    return given if isinstance(given, Policy) else policy


def static_priority(env: EnvLike, order: Sequence[int]) -> Rule:
    """Return the preemptive priority rule for a scheduling network or a polling system.

    Args:
        env: An env, a vector env or a model of either family.
        order: Every class or queue once, the most urgent first.
    """
    model = model_of(env)
    in_order = family_of(model, methods=()).in_order
    if in_order is None:
        raise InputError(
            f"static_priority needs a NetworkScheduling or Polling env, not {type(model).__name__}."
        )
    return named(in_order(model, order), f"priority to {list(map(int, order))}")


def approximate_values(env: EnvLike) -> Callable[[ArrayLike], Floats] | None:
    """Return a relative value function in closed form, or None if the model has none.

    The function maps a batch of post-decision states, one per row, to their values, in units of
    cost. It ignores `capacity`, and takes modulated arrivals at their mean rates.

    Args:
        env: An env, a vector env or a model. Routing, polling and both call centres have a closed
            form, unless they are overloaded or have `switchover_times`.
    """
    model = model_of(env)
    if build := family_of(model).values:
        with suppress(NotApplicableError):
            return _ClosedForm(model, build(model))
    return None


@dataclass(frozen=True)
class _ClosedForm:
    model: Model
    values: Values = field(repr=False)

    __repr__ = short_repr

    def __call__(self, states: ArrayLike) -> Floats:
        return self.values(self.model.dynamics.states(np.atleast_2d(states)))

    def __reduce__(self) -> tuple[Any, ...]:
        return approximate_values, (self.model,)


@dataclass(frozen=True)
class LowerBound:
    """A cost that no policy can go below. It may be far below the optimum.

    Attributes:
        value: The bound on the average cost per unit of time.
        method: The relaxation that gives it.
    """

    value: float
    method: str

    __repr__ = short_repr


def lower_bound(env: EnvLike) -> LowerBound | None:
    """Return the best of the cheap, proven bounds on the optimal cost, without listing states.

    Each is the optimum of a relaxation of the model as it is given, with its capacities, its
    modulation and its service-time distributions.

    Args:
        env: An env, a vector env or a model, of any size.

    Returns:
        The bound, or None if none is proven, as for users' own models, or the cost is infinite.
    """
    model = view_of(env).model
    bounds = [
        LowerBound(float(value - _MARGIN * abs(value)), method)
        for method, relax in family_of(model).relaxations.items()
        if (value := relax(model)) is not None
    ]
    return max(bounds, key=lambda bound: bound.value, default=None)
