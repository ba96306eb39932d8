"""sb3-contrib's masked policy, with the same numbers at a fraction of the cost."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from torch import Tensor

from planners.approximation.features import distinct

_MASKED = -1e8  # the logit that sb3-contrib gives a masked action


class MaskedPolicy(MaskableActorCriticPolicy):
    """Runs the networks once per distinct state, and the actor only where there is a decision.

    Only the two methods that training calls are replaced; `predict` is sb3-contrib's own.
    """

    def forward(
        self, obs: Tensor, deterministic: bool = False, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return actions, values and the actions' log-probabilities."""
        if deterministic or action_masks is None or not self.share_features_extractor:
            return super().forward(obs, deterministic, action_masks)
        features = self.features_extractor(obs.float())
        masks = torch.as_tensor(action_masks, dtype=torch.bool, device=obs.device)
        logs = self._log_probabilities(self._logits(features), masks)
        options = [_draw(part) for part in logs]
        chosen = torch.cat([part.gather(0, each) for part, each in zip(logs, options, strict=True)])
        actions = torch.cat(options).T.reshape(-1, *(self.action_space.shape or ()))
        return actions, self._values(features), chosen.sum(0)

    def evaluate_actions(
        self, obs: Tensor, actions: Tensor, action_masks: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return values, the actions' log-probabilities and entropies."""
        if action_masks is None or not self.share_features_extractor:
            return super().evaluate_actions(obs, actions, action_masks)
        examples, places = _distinct(obs)
        features = self.features_extractor(examples.float())
        rows = torch.nonzero(action_masks.sum(1) > len(self._counts()))[:, 0]
        masks = action_masks.index_select(0, rows).bool()
        asked, answers = places.index_select(0, rows).unique(return_inverse=True)
        logits = self._logits(features.index_select(0, asked)).index_select(0, answers)
        logs = self._log_probabilities(logits, masks)
        options = actions.reshape(len(obs), -1).index_select(0, rows).long().T.split(1)
        chosen = torch.cat([part.gather(0, each) for part, each in zip(logs, options, strict=True)])
        joined = torch.cat(logs)
        forced = features.new_zeros(len(obs))
        return (
            self._values(features).index_select(0, places),
            forced.index_copy(0, rows, chosen.sum(0)),
            forced.index_copy(0, rows, -(joined.exp() * joined).sum(0)),
        )

    def _counts(self) -> list[int]:
        space: Any = self.action_space
        return np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec).tolist()

    def _values(self, features: Tensor) -> Tensor:
        return self.value_net(self.mlp_extractor.forward_critic(features))

    def _logits(self, features: Tensor) -> Tensor:
        return self.action_net(self.mlp_extractor.forward_actor(features))

    def _log_probabilities(self, logits: Tensor, masks: Tensor) -> list[Tensor]:
        """One matrix per choice, with a row per option: PyTorch is slow along short rows."""
        columns = torch.where(masks, logits, _MASKED).T.contiguous()
        return [part.log_softmax(0) for part in columns.split(self._counts())]


def _distinct(observations: Tensor) -> tuple[Tensor, Tensor]:
    """Return the observations without repeats, unless these are few, and each one's place."""
    bits = observations.detach().float().cpu().contiguous().numpy().view(np.int32)
    _, rows, places = distinct(bits.reshape(len(bits), -1).astype(np.int64))
    if len(rows) > 0.8 * len(places):
        return observations, torch.arange(len(places), device=observations.device)
    return observations[rows], torch.as_tensor(places, device=observations.device)


def _draw(log_probabilities: Tensor) -> Tensor:
    reached = log_probabilities.exp().cumsum(0)
    if reached[-1].isnan().any():
        raise ValueError("Training diverged: the policy gives NaN. Lower the learning_rate.")
    # A point in (0, total] never lands on an option of probability 0.
    points = (1 - torch.rand_like(reached[-1])) * reached[-1]
    return (reached < points).sum(0, keepdim=True)
