"""Trained networks as policies: Stable-Baselines3's agents, and plain PyTorch modules."""

import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.special import softmax

from planners.errors import HasMemoryError
from planners.policies.policy import mask_argument
from planners.policies.view import View, normalized, stacked
from planners.policies.viewed import Answers, Viewed, as_array
from qenvs import InputError
from qenvs.description import Floats
from qenvs.errors import shorten

_LIBRARIES = ("stable_baselines3.", "sb3_contrib.")
_ACTOR_STEPS = (
    "predict",
    "obs_to_tensor",
    "_predict",
    "get_distribution",
    "extract_features",
    "_get_action_dist_from_latent",
)
_MASKED = np.float32(-1e8)  # the logit that sb3-contrib gives a masked action
RECURRENT = (
    "The agent is recurrent, and only a policy without memory has an exact cost. Use "
    "planners.simulate, or planners.gap, which then simulates it."
)


class Predictor(Viewed):
    """An object with Stable-Baselines3's `predict`, asked in batches.

    Attributes:
        normalizer: The agent's own VecNormalize, if it is to stand in for one that the env lacks.
        memory: What `predict` last returned as its state, if it is run along real paths.
    """

    normalizer = memory = None

    def __init__(self, view: View, agent: Any, deterministic: bool, normalizer: Any = None) -> None:
        super().__init__(view)
        self.agent, self.deterministic, self.normalizer = agent, deterministic, normalizer
        self.keywords = dict(inspect.signature(agent.predict).parameters)
        self.takes_masks = "action_masks" in self.keywords
        self.is_network = getattr(agent.predict, "__module__", "").startswith(_LIBRARIES)

    @property
    def name(self) -> str:
        return type(self.agent).__name__

    def _ask(self, seen: Any, masks: Any) -> Answers:
        rows, seen = len(seen), stacked(seen)
        if self.normalizer is not None:
            seen = normalized(self.normalizer, seen)
        options: dict[str, Any] = {"action_masks": masks} if self.takes_masks else {}
        if not (self.deterministic or self.view.is_real):
            return Answers(chances=action_probabilities(self.agent, seen, **options))
        if self.deterministic and (actions := self._greedy(seen, **options)) is not None:
            return Answers(actions=actions)
        takes_any = any(each.kind is each.VAR_KEYWORD for each in self.keywords.values())
        if takes_any or "deterministic" in self.keywords:
            options["deterministic"] = self.deterministic
        if self.view.is_real and "state" in self.keywords:
            options["state"] = self.memory
        if self.view.is_real and "episode_start" in self.keywords:
            options["episode_start"] = np.full(rows, self.memory is None)
        found = self.agent.predict(seen, **options)
        actions = (
            as_array(found[0]) if isinstance(found, tuple | list) and len(found) == 2 else None
        )
        if not np.ndim(actions) or len(actions) != rows:  # type: ignore[arg-type]
            raise InputError(
                f"{self.name}.predict gives {shorten(found)} for a batch of {rows}. It must give "
                "(actions, state), as in Stable-Baselines3. Or pass a function of one observation."
            )
        if "state" in self.keywords and found[1] is not None:
            if not self.view.is_real:
                raise HasMemoryError(RECURRENT)
            self.memory = found[1]
        return Answers(actions=actions)

    def _greedy(self, seen: Any, action_masks: Any = None) -> Any:
        """Return what `predict` would, several times faster, or None if that is not known."""
        if not self._has_plain_actor or getattr(seen, "ndim", 0) != 2:
            return None
        import torch

        network, space = self.agent.policy, self.agent.action_space
        if network.training:
            network.set_training_mode(False)
        with torch.inference_mode():
            given = torch.as_tensor(seen, device=network.device).float()
            latent = network.mlp_extractor.forward_actor(network.pi_features_extractor(given))
            logits = network.action_net(latent).cpu().numpy()
        if np.isnan(logits).any():
            return None
        if action_masks is not None:
            logits = np.where(action_masks, logits, _MASKED)
        parts = np.split(logits, np.cumsum(getattr(space, "nvec", [0]))[:-1], axis=1)
        return np.column_stack([part.argmax(axis=1) for part in parts]).reshape(-1, *space.shape)

    @cached_property
    def _has_plain_actor(self) -> bool:
        """Whether it is an actor-critic that the libraries' own code takes from a Box to logits."""
        network = getattr(self.agent, "policy", None)
        steps = [getattr(network, name, None) for name in _ACTOR_STEPS]
        homes = [getattr(step, "__module__", "") for step in steps]
        return (
            self.is_network
            and all(home.startswith(_LIBRARIES) and "recurrent" not in home for home in homes)
            and isinstance(self.agent.observation_space, gym.spaces.Box)
            and isinstance(self.agent.action_space, gym.spaces.Discrete | gym.spaces.MultiDiscrete)
            and len(self.agent.action_space.shape or ()) < 2
        )


def action_probabilities(agent: Any, observations: Any, **masks: Any) -> Floats:
    """Return the probabilities with which `predict(deterministic=False)` takes each action."""
    if hasattr(agent, "exploration_rate"):
        greedy = agent.predict(observations, deterministic=True)[0]
        count, exploring = agent.action_space.n, agent.exploration_rate
        return (1 - exploring) * np.eye(count)[greedy] + exploring / count
    network = getattr(agent, "policy", agent)
    if not hasattr(network, "get_distribution"):
        raise InputError(
            f"deterministic=False needs the action distribution, which {type(agent).__name__} does "
            "not expose. Give a function that returns the actions' probabilities."
        )
    import torch

    network.set_training_mode(False)
    with torch.no_grad():
        found = network.get_distribution(network.obs_to_tensor(observations)[0], **masks)
        parts: Any = getattr(found, "distributions", None) or found.distribution
        parts = parts if isinstance(parts, list) else [parts]
        laws: list[Any] = [getattr(part, "distribution", part) for part in parts]
        return torch.cat([law.probs for law in laws], dim=1).double().cpu().numpy()


class Network(Viewed):
    """A PyTorch module that gives a logit per action. Masked actions get no probability."""

    takes_masks = True

    def __init__(self, view: View, module: Any, deterministic: bool) -> None:
        super().__init__(view)
        self.module, self.deterministic = module, deterministic
        layers = sys.modules["torch.nn"]
        recurrent = layers.RNNBase, layers.RNNCellBase
        self.is_network = not any(isinstance(part, recurrent) for part in module.modules())

    @property
    def name(self) -> str:
        return type(self.module).__name__

    def _ask(self, seen: Any, masks: Any) -> Answers:
        counts, logits = self.view.counts, self._logits(stacked(seen), masks)
        if logits.shape != (len(seen), sum(counts)) or logits.shape != masks.shape:
            raise self._no_logits(f"shape {logits.shape}, and the masks have {masks.shape}")
        edges = np.cumsum(counts)[:-1]
        parts = np.split(logits, edges, axis=1)
        if logits.min() >= 0 and all(np.allclose(part.sum(axis=1), 1) for part in parts):
            logits = np.log(np.maximum(logits, np.finfo(float).tiny))  # it ends in a softmax
        if np.isnan(logits[masks]).any():
            raise self._no_logits("NaN")
        lowest = np.finfo(float).min
        parts = np.split(np.where(masks, np.maximum(logits, lowest / 2), lowest), edges, axis=1)
        if self.deterministic:
            rows = [np.eye(part.shape[1])[part.argmax(axis=1)] for part in parts]
        else:
            rows = [softmax(part, axis=1) for part in parts]
        return Answers(chances=np.hstack(rows))

    def _logits(self, seen: Any, masks: Any) -> Floats:
        import torch

        weight = next(self.module.parameters(), torch.zeros(()))
        if isinstance(seen, dict):
            given: Any = {key: torch.as_tensor(each).to(weight) for key, each in seen.items()}
        elif hasattr(getattr(self.view.env, "observation_space", None), "numbering"):
            given = torch.as_tensor(seen, device=weight.device)  # Tabular's, for an embedding
        else:
            given = torch.as_tensor(seen).to(weight)
        with torch.no_grad(), evaluation_mode(self.module):
            if with_masks := mask_argument(self.module.forward):
                found = with_masks(given, torch.as_tensor(masks, device=weight.device))
            else:
                found = self.module(given)
        found = found.logits if isinstance(found, torch.distributions.Categorical) else found
        if not isinstance(found, torch.Tensor):
            raise self._no_logits(shorten(type(found)))
        return as_array(found.double())

    def _no_logits(self, found: str) -> InputError:
        return InputError(
            f"The module {self.name} gives {found}. It must give one tensor, with a row per "
            f"observation and {sum(self.view.counts)} logits. Pass the part of it that does, or a "
            "function (observation, mask) that returns the action."
        )


@contextmanager
def evaluation_mode(module: Any) -> Iterator[None]:
    """Switch off a module's dropout, and keep its batch statistics, for the length of the block."""
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for part, is_training in modes:
            part.training = is_training
