"""What planners need to know about Stable-Baselines3's trained models."""

from typing import Any

import gymnasium as gym
import numpy as np

from planners.policies.wrappers import View
from qenvs import InputError
from qenvs.description import Floats
from qenvs.errors import shorten


def attached_normalizer(agent: Any) -> Any:
    """Return the VecNormalize that scales the observations of an agent still holding its env."""
    normalizer = getattr(agent, "get_vec_normalize_env", lambda: None)()
    return normalizer if normalizer is not None and normalizer.norm_obs else None


def check_fit(view: View, agent: Any) -> None:
    """Refuse an agent that was trained on other observations or actions than it will get."""
    dynamics = view.model.dynamics
    if hasattr(getattr(agent, "policy", None), "lstm_actor"):
        raise InputError("The agent is recurrent. Only a policy without memory can be evaluated.")
    actions = getattr(agent, "action_space", None)
    if actions not in (None, dynamics.action_space()) and not view.of_type(gym.ActionWrapper):
        raise _other_env(view, f"has the action space {actions}", str(dynamics.action_space()))
    space = getattr(agent, "observation_space", None)
    if space is None or view.of_type(gym.ObservationWrapper):
        return
    names = dynamics.observation_names
    if space.shape != (len(names),) or getattr(space, "component_names", names) != names:
        seen = getattr(space, "component_names", f"an array of shape {space.shape}")
        raise _other_env(view, f"observes {shorten(seen, 200)}", shorten(names, 200))
    last = getattr(agent, "_last_obs", None)  # saved with the model
    if last is not None and not view.normalizers and (np.abs(np.rint(last)) != last).any():
        raise InputError(
            "The agent was trained on scaled observations, but the env gives plain counts. Wrap "
            "the env as in training, for example with VecNormalize.load(statistics, env)."
        )


def _other_env(view: View, has: str, expected: str) -> InputError:
    return InputError(
        f"The agent was trained on another env: it {has}, where {view.model.dynamics.name} has "
        f"{expected}. Pass the env, keywords and wrappers that it was trained with."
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
