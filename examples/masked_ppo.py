"""PPO with action masks in plain PyTorch, as a trainer for a study.

See Schulman and others, "Proximal Policy Optimization Algorithms". The action may be `Discrete` or
`MultiDiscrete`: the logits of several choices stand side by side, as their masks do.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

COPIES, TICKS, EPOCHS, MINIBATCHES = 64, 64, 4, 4
DISCOUNT, TRACE_DECAY, CLIP, ENTROPY = 0.99, 0.9, 0.2, 0.01


class Network(nn.Sequential):
    def __init__(self, inputs: int, outputs: int) -> None:
        hidden = nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh()
        super().__init__(*hidden, nn.Linear(64, outputs))

    def forward(self, observations: Tensor) -> Tensor:
        return super().forward(observations.log1p())  # queues have no natural scale


def choices(logits: Tensor, masks: Tensor, counts: list[int]) -> list[Any]:
    parts = logits.masked_fill(~masks, -1e8).split(counts, dim=-1)
    return [torch.distributions.Categorical(logits=part, validate_args=False) for part in parts]


def log_chance(laws: list[Any], actions: Tensor) -> Any:
    return sum(law.log_prob(actions[..., at]) for at, law in enumerate(laws))


@torch.no_grad()
def play(envs: Any, actor: Network, seen: Tensor, counts: list[int]) -> list[Tensor]:
    """Return observations, masks, actions, log chances, rewards and the next observations."""
    ticks = []
    for _ in range(TICKS):
        masks = torch.as_tensor(envs.action_masks())
        laws = choices(actor(seen), masks, counts)
        actions = torch.stack([law.sample() for law in laws], dim=-1)
        after, rewards, *_ = envs.step(actions.numpy().reshape(envs.action_space.shape))
        after, rewards = torch.as_tensor(after), torch.as_tensor(rewards).float()
        ticks.append((seen, masks, actions, log_chance(laws, actions), rewards, after))
        seen = after
    return [torch.stack(column) for column in zip(*ticks, strict=True)]


def train(
    make_env: Callable[..., Any],
    steps: int,
    seed: int,
    report: Callable[..., None],
    learning_rate: float = 3e-3,
) -> nn.Module:
    torch.manual_seed(seed)
    envs = make_env(COPIES, max_episode_steps=-1)  # the task goes on for ever
    space, seen = envs.single_action_space, torch.as_tensor(envs.reset(seed=seed)[0])
    counts = np.ravel(space.nvec if space.shape else space.n).tolist()
    actor, critic = Network(seen.shape[1], sum(counts)), Network(seen.shape[1], 1)
    optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters()])
    updates, scale = steps // (COPIES * TICKS), None

    for update in range(updates):
        optimiser.param_groups[0]["lr"] = learning_rate * (1 - update / updates)
        before, masks, actions, old, rewards, after = play(envs, actor, seen, counts)
        seen, scale = after[-1], scale or 10 * float(rewards.std()) + 1e-8
        with torch.no_grad():
            # Centred rewards keep the values near 0, and leave the best policy as it is.
            rewards, values = (rewards - rewards.mean()) / scale, critic(before)[..., 0]
            advantages = rewards + DISCOUNT * critic(after)[..., 0] - values
            for tick in reversed(range(TICKS - 1)):
                advantages[tick] += DISCOUNT * TRACE_DECAY * advantages[tick + 1]
        targets, advantages = values + advantages, (advantages - advantages.mean())
        batch = before, masks, actions, old, advantages / (advantages.std() + 1e-8), targets

        for _ in range(EPOCHS):
            for rows in torch.randperm(COPIES * TICKS).chunk(MINIBATCHES):
                shown, allowed, taken, was, gain, target = (x.flatten(0, 1)[rows] for x in batch)
                laws = choices(actor(shown), allowed, counts)
                ratio = (log_chance(laws, taken) - was).exp()
                gained = torch.min(ratio * gain, ratio.clamp(1 - CLIP, 1 + CLIP) * gain)
                entropy = sum(law.entropy() for law in laws)
                loss = (critic(shown)[:, 0] - target) ** 2 - gained - ENTROPY * entropy
                optimiser.zero_grad()
                loss.mean().backward()
                optimiser.step()
        if (update + 1) % max(updates // 10, 1) == 0:
            report((update + 1) * COPIES * TICKS, actor)
    return actor
