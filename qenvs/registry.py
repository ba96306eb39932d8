"""Env ids, and the way from an id to a model."""

import pkgutil
from typing import Any

import gymnasium as gym

from qenvs import families
from qenvs.errors import InputError, shorten, unknown_name
from qenvs.model import Model

EPISODE_STEPS = 10_000
_ENTRY_POINT = "qenvs.env:QueueingEnv"
_LISTED_FIRST = """parallel_routing polling call_center_loss call_center_queue service_rate_control
buffer_sizing network_scheduling"""  # other families follow by name


def register(env_id: str, model: type[Model] | str, max_episode_steps: int = EPISODE_STEPS) -> None:
    """Give a model class an id, for `gym.make` and `gym.make_vec`.

    Args:
        env_id: Such as `"mine/Admission-v0"`.
        model: The class, or `"module:Class"`, which also keeps the env's spec plain JSON.
        max_episode_steps: Steps until truncation.
    """
    gym.register(
        env_id,
        entry_point=_ENTRY_POINT,
        vector_entry_point="qenvs.vector:QueueingVectorEnv",
        max_episode_steps=max_episode_steps,
        kwargs={"model": model},
    )


def register_families() -> None:
    """Give each file in `qenvs/families` its id, without loading it."""
    files = [each.name for each in pkgutil.iter_modules(families.__path__) if not each.ispkg]
    for file in dict.fromkeys([*_LISTED_FIRST.split(), *files]):
        name = file.title().replace("_", "")
        register(f"qenvs/{name}-v0", f"qenvs.families.{file}:{name}")


def env_ids() -> list[str]:
    """Return the ids of all registered models, users' own included."""
    return [name for name, spec in gym.registry.items() if spec.entry_point == _ENTRY_POINT]


def is_built_in(env_id: str) -> bool:
    """Return whether an id is one of our families', so that loading it runs no other code."""
    model = gym.spec(env_id).kwargs["model"] if env_id in env_ids() else None
    return isinstance(model, str) and model.startswith("qenvs.families.")


def model_class(env_id: str) -> type[Model]:
    """Return the class behind an id. Its `instances` are the named instances."""
    if env_id not in env_ids():
        raise unknown_name("env id", env_id, env_ids())
    return _load(gym.spec(env_id).kwargs["model"])


def make_model(env_id: str, /, **keywords: Any) -> Model:
    """Return the model that `gym.make(env_id, **keywords)` runs on.

    Examples:
        >>> make_model("qenvs/Polling-v0", capacity=12).keywords["capacity"]
        12
    """
    return model_class(env_id)(**keywords)


def build_model(model: Model | type[Model] | str, keywords: dict[str, Any]) -> Model:
    """Return a model from whatever an env was given."""
    if isinstance(model, Model):
        return model.replace(**keywords) if keywords else model
    return _load(model)(**keywords)


def _load(model: type[Model] | str) -> type[Model]:
    try:
        found = pkgutil.resolve_name(model) if isinstance(model, str) else model
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"model = {shorten(model)} cannot be imported: {error}.") from error
    if not (isinstance(found, type) and issubclass(found, Model)):
        raise InputError(f"model = {shorten(model)} must be a subclass of qenvs.Model.")
    return found
