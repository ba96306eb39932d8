"""Make a Stable-Baselines3 agent from checked settings."""

from typing import Any

import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.utils import LinearSchedule

from agents.features import scaling_kwargs
from agents.masked_policy import MaskedPolicy
from agents.scoring_policy import MaskedScoringPolicy, ScoringPolicy, WithRawObservation
from agents.settings import ACTIVATIONS, ACTOR_CRITICS, CLASSES, Settings
from agents.structure import structure_of
from agents.vec_env import QueueingVecEnv
from planners.learning.softening import Softened
from qenvs import InputError

_POLICIES: dict[str, Any] = {"maskable_ppo": MaskedPolicy, "recurrent_ppo": "MlpLstmPolicy"}


def build_agent(
    algorithm: str,
    env: QueueingVecEnv,
    settings: Settings,
    start: Softened | None,
    seed: int | None,
) -> BaseAlgorithm:
    """Return an untrained agent."""
    keywords, is_masked = dict(settings.keywords), algorithm == "maskable_ppo"
    if settings.anneal_learning_rate and not callable(keywords["learning_rate"]):
        keywords["learning_rate"] = LinearSchedule(keywords["learning_rate"], 0.0, 1.0)
    own = scaling_kwargs(env.model) if settings.scale_observations else {}
    own |= {"net_arch": settings.net_arch, "activation_fn": ACTIVATIONS[settings.activation]}
    policy = _POLICIES.get(algorithm, "MlpPolicy")
    if settings.network == "shared" or start is not None:
        policy = MaskedScoringPolicy if is_masked else ScoringPolicy
        structure = structure_of(env.model) if settings.network == "shared" else None
        own |= {
            "features_extractor_class": WithRawObservation,
            "structure": structure,
            "start": start,
        }
    keywords["policy_kwargs"] = own | dict(keywords.get("policy_kwargs", {}))
    if "optimizer_class" not in keywords["policy_kwargs"] and "ppo" in algorithm:
        keywords["policy_kwargs"].setdefault("optimizer_kwargs", {"eps": 1e-5, "fused": True})
    try:
        agent = CLASSES[algorithm](policy, env, seed=seed, **keywords)
    except (AssertionError, MemoryError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{algorithm} refuses these hyperparameters: {error}") from error
    if algorithm in ACTOR_CRITICS:
        # A random critic outweighs the first rewards, and can send the actor the wrong way.
        torch.nn.init.zeros_(agent.policy.get_parameter("value_net.weight"))
    return agent
