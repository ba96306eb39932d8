"""Turn whatever a user calls a policy into a `Policy`."""

import sys
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np

from planners.errors import HasMemoryError
from planners.policies import fit
from planners.policies.functions import Function, Subclassed
from planners.policies.networks import RECURRENT, Network, Predictor, evaluation_mode
from planners.policies.policy import Policy
from planners.policies.trial import try_out
from planners.policies.view import View
from planners.policies.viewed import Viewed
from planners.policies.wrappers import EnvLike, steppers, view_of
from qenvs import InputError, Model
from qenvs.compiled.snapshot import is_ours
from qenvs.errors import shorten


class _Agent(Protocol):
    """A trained Stable-Baselines3 model, or anything that answers as one does."""

    def predict(self, observation: Any, /) -> tuple[Any, Any]: ...


PolicyLike: TypeAlias = Policy | _Agent | Callable[[Any], Any] | Callable[[Any, Any], Any]
"""A planner's policy, a trained model, a PyTorch module, or a function of one observation."""


def as_policy(env: EnvLike, policy: PolicyLike, deterministic: bool = True) -> tuple[Model, Policy]:
    """Return the env's model, and `policy` as a function of the model's own observations."""
    view = view_of(env)
    if isinstance(policy, Policy):
        _check_fit(view.model, view_of(getattr(policy, "model", view.model)).model)
        is_bare = not (view.wrappers or view.normalizers) or view.is_tabular  # ours read no index
        is_built_in = is_ours(getattr(policy.probabilities, "__func__", None))
        if is_built_in and is_bare and not any("?" in steppers(each) for each in view.layers):
            return view.model, policy
    if is_agent(policy):
        fit.check_fit(view, policy)
        if hasattr(getattr(policy, "policy", policy), "lstm_actor"):
            raise HasMemoryError(RECURRENT)
    viewed = through(view, policy, deterministic)
    if getattr(policy, "num_timesteps", 1):
        fit.warn_of_empty_statistics(view, policy)
    try_out(viewed)
    return view.model, viewed


def is_agent(policy: Any) -> bool:
    """Return whether a policy is a user's, and answers as a Stable-Baselines3 model does."""
    return hasattr(policy, "predict") and not isinstance(policy, type | Policy)


def through(view: View, policy: Any, deterministic: bool) -> Viewed:
    """Return a user's policy of any kind as one that sees the model through `view`."""
    if isinstance(policy, Policy):
        return Subclassed(view, policy)
    if is_agent(policy):
        normalizer = None if view.normalizers else fit.attached_normalizer(policy)
        return Predictor(view, policy, deterministic, normalizer)
    is_module = isinstance(policy, getattr(sys.modules.get("torch.nn"), "Module", ()))
    if is_module and not _is_function(view, policy, deterministic):
        return Network(view, policy, deterministic)
    if callable(policy) and not (isinstance(policy, type) and issubclass(policy, Policy)):
        return Function(view, policy)
    raise InputError(
        f"policy = {shorten(policy)} is no policy. Give a function of the observation, a trained "
        "model with predict(), a PyTorch module, or a value from planners.baselines(env)."
    )


def _is_function(view: View, module: Any, deterministic: bool) -> bool:
    """A module that takes one array, and returns an action or probabilities, is a function."""
    dynamics = view.model.dynamics
    states = np.array([dynamics.start, np.minimum(dynamics.highs, 1)])
    try:
        with evaluation_mode(module):
            answers = Function(view, module).answers(states, *view.show(states, with_masks=True))
            if answers.chances is None:
                view.options(states, answers.actions)
    except Exception:
        return False
    if deterministic and answers.chances is not None:
        fit.warn_of_misfit(
            f"The module {type(module).__name__} gives probabilities for one array, so it is "
            "judged as a function that draws from them. To judge its likeliest action, give logits."
        )
    return True


def _check_fit(model: Model, other: Model) -> None:
    ours, theirs = model.dynamics, other.dynamics
    shapes = [(each.observation_names, each.action_space()) for each in (ours, theirs)]
    if shapes[0] != shapes[1]:
        raise InputError(
            f"The policy was made for {theirs.name} with {shorten(shapes[1], 200)}, but the env is "
            f"{ours.name} with {shorten(shapes[0], 200)}. Make the policy from this env."
        )
