"""Observation scaling that is fixed, and is saved with the network."""

from collections.abc import Sequence
from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from planners.policies.wrappers import EnvLike, model_of

_QUEUE_UNIT = 10.0  # jobs; not the capacity, so that an agent carries over to another


class ScaledObservation(BaseFeaturesExtractor):
    """Turns a model's counts and labels into inputs of order one. See `scaling_kwargs`.

    A label becomes one-hot. A number gives its logarithm, its scaled value and a flag for zero,
    and also a flag for its limit if that is real and no truncation.

    Args:
        observation_space: The env's.
        roles: The role of each component: `"queue"`, `"count"` or `"label"`.
        highs: The largest value of each. That of a queue is not used.
    """

    numbers: torch.Tensor
    units: torch.Tensor
    flagged: torch.Tensor
    levels: torch.Tensor

    def __init__(
        self, observation_space: spaces.Space[Any], roles: Sequence[str], highs: Sequence[int]
    ) -> None:
        numbers = [index for index, role in enumerate(roles) if role != "label"]
        flags = [
            (index, level)
            for index, (role, high) in enumerate(zip(roles, highs, strict=True))
            for level in {"queue": [0], "count": [0, high]}.get(role, range(high + 1))
        ]
        super().__init__(observation_space, 2 * len(numbers) + len(flags))
        units = [_QUEUE_UNIT if roles[each] == "queue" else max(highs[each], 1) for each in numbers]
        self.register_buffer("numbers", torch.tensor(numbers, dtype=torch.long))
        self.register_buffer("units", torch.tensor(units, dtype=torch.float32)[:, None])
        self.register_buffer("flagged", torch.tensor([index for index, _ in flags]))
        self.register_buffer("levels", torch.tensor([[float(level)] for _, level in flags]))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        """Return the inputs for a batch of observations."""
        components = observations.T.contiguous()  # long rows are several times faster
        numbers = components.index_select(0, self.numbers)
        flags = components.index_select(0, self.flagged).eq_(self.levels)
        return torch.cat([(numbers + 1).log() - 1, numbers / self.units - 0.5, flags - 0.5]).T


def scaling_kwargs(env: EnvLike) -> dict[str, Any]:
    """Return the `policy_kwargs` that put observation scaling inside an agent's network.

    Unlike `VecNormalize`, it needs no second file and never clips a long queue.

    Args:
        env: An env id, a model or an env.
    """
    dynamics = model_of(env).dynamics
    observed = dynamics.components[: dynamics.observed]
    return {
        "features_extractor_class": ScaledObservation,
        "features_extractor_kwargs": {
            "roles": [component.role for component in observed],
            "highs": [int(component.high or 0) for component in observed],
        },
    }
