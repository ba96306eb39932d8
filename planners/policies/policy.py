"""The base class of the policies that planners return."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from planners.policies.wrappers import EnvLike, view_of
from qenvs import Model
from qenvs.compiled.snapshot import is_ours
from qenvs.description import Floats, State
from qenvs.reprs import described

_MASK_NAMES = ("mask", "masks", "action_mask", "action_masks")
_OWN_STREAM = tuple(b"policy")
_P = TypeVar("_P", bound="Policy")


class Policy(ABC):
    """A stationary policy. Call it on one observation, or use it as a trained SB3 model.

    Subclass it to write a policy that answers for many observations at once. If your
    `probabilities` has a second argument, it gets the masks, a row per observation.

    Args:
        model: The model whose observations it reads, or an env of it.
        seed: Seeds the draws of `predict`, if the policy is randomized.
    """

    def __init__(self, model: EnvLike, seed: int | None = 0) -> None:
        self.model = view_of(model).model
        # An env with the same seed must not share these draws, or events would follow actions.
        self._generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=_OWN_STREAM))

    def __repr__(self) -> str:
        model = getattr(self, "model", None)  # a subclass may not have set one
        return described(self, name=getattr(self, "_shown_name", self._title()), model=model)

    def _title(self) -> str | None:
        """What its repr calls it, unless it has been `named`."""
        return None

    @abstractmethod
    def probabilities(self, observations: ArrayLike) -> Floats:
        """Return one row per observation, with the probability of each action.

        Several choices stand side by side, as in the masks, and are drawn independently.
        """

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """Return the actions for one observation or a batch, as Stable-Baselines3 does.

        A randomized policy draws its action whatever `deterministic` says, since its likeliest
        action would be another policy.
        """
        given = np.asarray(observation)
        probabilities = probabilities_of(self, np.atleast_2d(given), action_masks)
        choices = len(self.model.dynamics.actions)
        uniforms = self._generator.random((len(probabilities), choices))
        actions = draw(self.model, probabilities, uniforms)
        return actions.reshape(given.shape[:-1] + ((choices,) if choices > 1 else ())), state

    def __call__(self, observation: ArrayLike) -> Any:
        """Return the action for one observation."""
        action = self.predict(observation)[0]
        return int(action) if action.ndim == 0 else action


def named(policy: _P, name: str) -> _P:
    """Return a policy whose repr now gives this name.

    Rules and tables keep it in a slot, since their `vars` go into the keys of a study's runs.
    """
    object.__setattr__(policy, "_shown_name", name)
    return policy


def mask_argument(function: Any) -> Callable[[Any, Any], Any] | None:
    """Return a function as one of an observation and a mask, or None if it takes no mask.

    It takes one if it needs a second argument, or has one with a name such as `mask`.
    """
    try:
        others = list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):
        return None
    for each in others:
        if each.name in _MASK_NAMES and each.kind in (
            each.POSITIONAL_OR_KEYWORD,
            each.KEYWORD_ONLY,
        ):
            return lambda seen, mask: function(seen, **{each.name: mask})
    is_positional = others and others[0].kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD
    return function if is_positional and others[0].default is inspect.Parameter.empty else None


def probabilities_of(policy: Policy, observations: Any, masks: Any) -> Floats:
    """Return a policy's probabilities. One that takes masks gets these, or else the model's."""
    method = policy.probabilities
    with_masks = None if is_ours(getattr(method, "__func__", None)) else mask_argument(method)
    if with_masks is None:
        return method(observations)
    masks = policy.model.masks(observations) if masks is None else np.atleast_2d(masks)
    return with_masks(observations, masks)


def choice_slices(model: Model) -> list[slice]:
    """Return the columns that each choice takes in masks and probabilities."""
    return [slice(*pair) for pair in pairwise(model.dynamics.layout.first_action.tolist())]


def one_hot(model: Model, options: State) -> Floats:
    """Return the probabilities of sure actions, given with one column per choice."""
    probabilities = np.zeros((len(options), model.dynamics.n_actions))
    np.put_along_axis(probabilities, options + model.dynamics.layout.first_action[:-1], 1.0, axis=1)
    return probabilities


def draw(model: Model, probabilities: Floats, uniforms: Floats) -> State:
    """Return one option per row and choice, by inverting the distribution at `uniforms`."""
    options = np.empty(uniforms.shape, dtype=np.int64)
    for choice, columns in enumerate(choice_slices(model)):
        options[:, choice] = draw_one(probabilities[:, columns], uniforms[:, choice])
    return options


def draw_one(weights: Floats, uniforms: Floats) -> State:
    """Return one column per row of weights, by inverting their distribution at `uniforms`."""
    reached = np.cumsum(weights, axis=1)
    return np.argmax(reached > uniforms[:, None] * reached[:, -1:], axis=1)
