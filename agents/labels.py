"""The words that results use for agents. They are known without PyTorch."""

from typing import Any

ALGORITHMS = ("ppo", "maskable_ppo", "a2c", "dqn", "trpo", "qrdqn", "recurrent_ppo", "ars")
"""The names that `train` takes as `algorithm`."""

_ATTRIBUTE = "queueing_aids"  # Stable-Baselines3 saves and restores a model's attributes


def aids(model: Any) -> tuple[str, ...]:
    """Return, in words, the knowledge of the queueing model that `train` gave an agent.

    The entries are `"variance-reduced reward"`, `"cloned from <baseline>"` and `"started from
    <baseline>"`, and they survive saving and loading. A model-free agent has none, and so has one
    that `train` did not make.
    """
    return tuple(getattr(model, _ATTRIBUTE, ()))


def record_aids(model: Any, variance_reduction: bool, clone: Any, start: Any = None) -> None:
    """Store on an agent what `aids` will report."""
    words = ["variance-reduced reward"] if variance_reduction else []
    for verb, policy in ("cloned", clone), ("started", start):
        if policy is not None:
            words.append(f"{verb} from {policy if isinstance(policy, str) else 'a given policy'}")
    setattr(model, _ATTRIBUTE, words)
