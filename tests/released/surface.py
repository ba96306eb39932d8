"""Describe the library in plain values, and list what an earlier description has lost."""

import dataclasses
import dis
import functools
import importlib
import inspect
import json

import gymnasium as gym
import numpy as np
import typer

import qenvs
from qstudy import cli

PACKAGES = ("qenvs", "planners", "agents", "qstudy")
_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def plain(value):
    return json.loads(json.dumps(value, default=lambda each: np.asarray(each).tolist()))


def _is_ours(thing):
    return thing.__module__.partition(".")[0] in PACKAGES


def signature(function):
    """Positional parameters are keyed by their place too, which callers rely on."""
    found = {}
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        found[each.name] = {"by name": each.kind.name != "POSITIONAL_ONLY"}
        if each.kind.name in _POSITIONAL:
            found[each.name]["place"] = place
        if each.kind.name.startswith("VAR_"):
            found[each.name] = {"default": each.kind.name}
        elif each.default is not each.empty:
            is_simple = isinstance(each.default, int | float | str | tuple | None)
            found[each.name]["default"] = repr(each.default) if is_simple else "an object"
    return {"parameters": found}


def _attribute_names(cls):
    names = set(getattr(cls, "model_fields", ()))
    if dataclasses.is_dataclass(cls):
        names |= {each.name for each in dataclasses.fields(cls)}
    for base in filter(_is_ours, cls.__mro__):
        names |= set(vars(base))
        for method in filter(inspect.isfunction, vars(base).values()):
            steps = dis.get_instructions(method) if method.__name__ == "__init__" else ()
            names |= {step.argval for step in steps if step.opname == "STORE_ATTR"}
    special = {"__call__", "__getitem__", "__iter__", "__len__"}
    return sorted(name for name in names if name in special or not name.startswith("_"))


def describe(thing):
    if inspect.isfunction(thing):
        return signature(thing)
    if isinstance(thing, dict | tuple | frozenset):
        return {"holds": dict.fromkeys(sorted(thing), True)}
    if not inspect.isclass(thing):
        return {}
    members = {name: getattr(thing, name, None) for name in _attribute_names(thing)}
    found = {
        "attributes": {
            name: signature(each) if inspect.isroutine(each) and _is_ours(each) else {}
            for name, each in members.items()
        },
        "is a": {base.__name__: True for base in thing.__mro__[1:-1] if _is_catchable(base)},
    }
    if issubclass(thing, qenvs.Model):  # pydantic changes a class's signature at its first use
        return found | signature(functools.partial(thing.__init__, None))
    return found if issubclass(thing, BaseException) else found | signature(thing)


def _is_catchable(base):
    return issubclass(base, BaseException) or (_is_ours(base) and base.__name__[0] != "_")


def exports(module_name, only=None):
    module = importlib.import_module(module_name)
    names = [name for name in module.__all__ if only is None or name in only]
    return {name: describe(getattr(module, name)) for name in names}


def commands():
    found = {}
    for verb in (None, *cli._VERBS):
        group = typer.main.get_command(cli._application(verb))
        parameters = (group.commands[verb] if verb else group).params
        arguments = [each for each in parameters if each.param_type_name == "argument"]
        listed = {}
        for each in parameters:
            names = [f"argument {arguments.index(each)}"] if each in arguments else each.opts
            facts = {"values": each.nargs, "is a flag": getattr(each, "is_flag", False)}
            listed |= dict.fromkeys(
                names, facts | {"default": True} if not each.required else facts
            )
        found[verb or "qenvs"] = {"parameters": listed}
    return found


def _space(space):
    if isinstance(space, gym.spaces.Box):
        return [space.dtype.name, space.low, space.high]
    return repr(space)


def _instance(env):
    model = env.unwrapped.model
    return {
        "keywords": model.keywords,
        "observation space": _space(env.observation_space),
        "observation names": env.unwrapped.observation_names,
        "action space": _space(env.action_space),
        "episode steps": env.spec.max_episode_steps,
    }


def family(env_id):
    instances = [None, *qenvs.model_class(env_id).instances]
    return plain({str(name): _instance(gym.make(env_id, instance=name)) for name in instances})


def trajectory(env, actions):
    """Step an env or a vector env from where it stands."""
    steps = []
    for action in actions:
        observation, reward, terminated, truncated, _ = env.step(action)
        steps.append((observation, reward, terminated, truncated, env.unwrapped.action_masks()))
    names = "observations", "rewards", "terminated", "truncated", "masks"
    return dict(zip(names, map(np.array, zip(*steps, strict=True)), strict=True))


def seeded_envs(env_id):
    """Yield each instance as an env and as a vector env, with episodes that end on the way."""
    for instance in qenvs.model_class(env_id).instances:
        keywords = {"instance": instance, "max_episode_steps": 40}
        for kind, env in [
            ("env", gym.make(env_id, **keywords)),
            ("vector", gym.make_vec(env_id, 2, **keywords)),
        ]:
            env.reset(seed=0)
            yield f"{instance} {kind}", env


def first_queue(queues, rates):
    """A closed network's cost. A recorded pickle names it."""
    return queues[:, 0]


def figures(thing):
    """Return the numbers that an object shows as attributes."""
    found = {}
    for name in _attribute_names(type(thing)):
        value = getattr(thing, name, None)
        if isinstance(value, int | float | tuple | np.ndarray):
            try:
                found[name] = np.asarray(value, dtype=float).ravel()[:12].tolist()
            except (TypeError, ValueError):
                continue
    return found


def losses(then, now, where=""):
    """List where `now` falls short of `then`. Additions are no loss, unless a caller must act."""
    if isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        then, now = dict(enumerate(then)), dict(enumerate(now))
    if not isinstance(then, dict) or not isinstance(now, dict):
        return [] if then == now else [f"{where}: was {then!r}, is {now!r}"]
    found = [f"{where}/{key} is gone" for key in then if key not in now]
    if where.endswith("/parameters"):
        needed = [key for key in now if key not in then and "default" not in now[key]]
        found += [f"{where}/{key} is new, and has no default" for key in needed]
    for key in [key for key in then if key in now]:
        found += losses(then[key], now[key], f"{where}/{key}")
    return found
