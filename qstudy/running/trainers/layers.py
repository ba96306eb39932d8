"""What the envs that a trainer has built are made of, and what they do to observations."""

from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from planners.policies.copies import generators_kept, surroundings_kept
from planners.policies.trial import is_alike, runs_own_code
from planners.policies.twin import Twin, layers_of
from planners.policies.view import View, kept
from planners.policies.wrappers import is_a, steppers, view_of
from qenvs import InputError, Model, QueueingVectorEnv

_TRIED_STEPS = 2000
_COMPARED_STATES = 64


def is_env(thing: Any) -> bool:
    """Return whether something is an env of any library, or acts as one."""
    if isinstance(thing, gym.Env | gym.vector.VectorEnv):
        return True
    has_methods = hasattr(type(thing), "step") and hasattr(type(thing), "reset")
    return has_methods and hasattr(thing, "observation_space")


def is_remote(env: Any) -> bool:
    """Return whether a vector env's copies run in other processes."""
    return isinstance(env, gym.vector.AsyncVectorEnv) or is_a(env, "SubprocVecEnv")


def inside(env: Any) -> list[Any]:
    """Return the envs within one, outer first."""
    own = getattr(env, "__dict__", {})
    named = [own[name] for name in ("env", "venv", "_batch") if name in own] or own.get("envs")
    held = filter(is_env, named if isinstance(named, list) else own.values())
    return [layer for each in held for layer in (each, *inside(each))]


def names_of(env: Any) -> str:
    """Return the classes in an env that may change observations or actions."""
    with suppress(InputError):
        if names := view_of(env).names():
            return names
    layers = [each for each in (env, *inside(env)) if runs_own_code(each)]
    return ", ".join(dict.fromkeys(type(each).__name__ for each in layers or [env]))


def with_model_for_remote(env: Any, model: Model) -> Any:
    """Return an env with the model in place of copies in other processes, which may be closed."""
    if is_remote(env):
        return model
    if not hasattr(env, "num_envs") or not any(map(is_remote, inside(env))):
        return env
    local = object.__new__(type(env))  # `copy` would strip a VecNormalize
    inner = {name: each for name, each in vars(env).items() if name in ("env", "venv")}
    vars(local).update(vars(env), **{k: with_model_for_remote(v, model) for k, v in inner.items()})
    return local


def is_plain(env: Any) -> bool:
    """Return whether an env is known to show the model's own observations, masks and actions."""
    try:
        view = view_of(env)
    except InputError:
        return False
    return not (view.names() or any("?" in steppers(each) for each in view.layers))


def acts_plain(env: Any, model: Model) -> bool:
    """Return whether wrappers with steps of their own, such as loggers, change nothing in a run."""
    dynamics = model.dynamics
    with suppress(InputError):
        layers = layers_of(env)
        space = kept(getattr(env, "single_action_space", env.action_space))
        if space != dynamics.action_space():
            return False
        space.seed(0)
        with generators_kept(), surroundings_kept([*filter(runs_own_code, layers)], layers):
            twin = Twin(View(model, env=env, layers=tuple(layers)), True, 0)
            for step in range(_TRIED_STEPS // len(twin.logs) + 1):
                seen, masks, action = twin.seen[0], twin.masks, space.sample()
                twin.step([action] * len(twin.logs))
                if len(twin.logs[0]) != step + 1:
                    return False
                state, taken = twin.logs[0][-1]
                own = dynamics.observe(state), dynamics.masks(state[None]), np.ravel(action)
                if not is_alike((seen, np.asarray(masks)[:1], taken), own):
                    return False
        return True
    return False


def act_alike(envs: list[Any], model: Model) -> bool:
    """Return whether several envs show and do the same, in the states of some random walks."""
    walks = QueueingVectorEnv(model, _COMPARED_STATES)
    walks.reset(seed=0)
    walks.action_space.seed(0)
    for _ in range(_COMPARED_STATES):
        walks.step(walks.action_space.sample())

    def effects(env: Any) -> tuple[Any, ...]:
        view = view_of(env)
        space = kept(view.action_space)
        space.seed(0)
        seen, masks = view.show(walks.states, with_masks=True)
        return tuple(seen), masks, view.options(walks.states, [space.sample() for _ in seen])

    with suppress(InputError):
        first, *others = map(effects, envs)
        return all(is_alike(first, each) for each in others)
    return False
