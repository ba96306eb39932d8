"""An algorithm's shipped defaults, with a user's hyperparameters laid over them."""

import inspect
import tomllib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np
from sb3_contrib import ARS, QRDQN, TRPO, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from torch import nn

from planners import checks
from planners.simulation.control_variate import stride_for
from qenvs import Model
from qenvs.errors import InputError, shorten, unknown_name
from qenvs.resources import configs_folder

CLASSES: dict[str, type[BaseAlgorithm]] = {
    "ppo": PPO,
    "maskable_ppo": MaskablePPO,
    "a2c": A2C,
    "dqn": DQN,
    "trpo": TRPO,
    "qrdqn": QRDQN,
    "recurrent_ppo": RecurrentPPO,
    "ars": ARS,
}
PLAIN_ACTORS = ("maskable_ppo", "ppo", "a2c", "trpo")  # these can be cloned, shared or started
ACTOR_CRITICS = (*PLAIN_ACTORS, "recurrent_ppo")  # these can make several choices per step
ACTIVATIONS = {"relu": nn.ReLU, "tanh": nn.Tanh, "silu": nn.SiLU}
NETWORKS = ("mlp", "shared")
USUAL_STEPS = 1_000_000

_FORMAT = 1
_WORK = 3e7  # with a start in a large model, the steps times the ticks per steadied sample
_SOLVABLE_DIGITS = 8  # of the number of states
_EXPLORATION = 0.1
_LEAST_ROLLOUTS = 60  # a short run gets fewer copies, so that it still has this many updates
_LEAST_BATCH = 64
_MANY_COUNTS = 16
_MOST_ROLLOUT = 10**8
_RESERVED = ("policy", "env", "seed", "_init_setup_model", "n_eval_episodes")
# What a file of defaults means if it leaves these out. At these values they change nothing.
_OFF = {
    "fit_potential": False,
    "full_queue_charge": 0.0,
    "long_queue_share": 0.0,
    "entropy_decay": 1.0,
}
_COUNTS = {
    "n_envs": (1, 2**16),
    "n_steps": (1, 10**6),
    "batch_size": (1, 10**8),
    "n_epochs": (1, 10**4),
    "buffer_size": (1, 10**9),
    "learning_starts": (0, 10**15),
    "train_freq": (1, 10**6),
    "gradient_steps": (-1, 10**6),
    "target_update_interval": (1, 10**15),
    "max_episode_steps": (-1, 10**15),
    "clone_steps": (1, 10**7),
    "threads": (1, 1024),
    "n_delta": (1, 10**4),
    "n_critic_updates": (0, 10**4),
    "verbose": (0, 2),
}
_NUMBERS = {
    **dict.fromkeys(("gamma", "gae_lambda", "tau", "learning_rate"), (0.0, 1.0)),
    **dict.fromkeys(("exploration_initial_eps", "exploration_final_eps"), (0.0, 1.0)),
    **dict.fromkeys(("ent_coef", "vf_coef", "max_grad_norm", "rms_prop_eps"), (0.0, 1e9)),
    **dict.fromkeys(("clip_range", "clip_range_vf", "target_kl"), (1e-9, 1e9)),
    "exploration": (1e-4, 0.5),
    "full_queue_charge": (0.0, 1e6),
    "long_queue_share": (0.0, 0.5),
    "entropy_decay": (1e-9, 1.0),
    "exploration_fraction": (1e-9, 1.0),
}
_SCHEDULES = ("learning_rate", "clip_range", "clip_range_vf")
_OPTIONAL = ("clip_range_vf", "target_kl")
_FLAGS = (
    "anneal_learning_rate",
    "scale_observations",
    "scale_rewards",
    "fit_potential",
    "normalize_advantage",
    "use_rms_prop",
)


@dataclass(frozen=True)
class Settings:
    """Checked hyperparameters. `keywords` holds those of the algorithm's own constructor."""

    n_envs: int
    max_episode_steps: int
    network: str
    net_arch: Any
    activation: str
    anneal_learning_rate: bool
    scale_observations: bool
    scale_rewards: bool
    clone_steps: int
    exploration: float
    threads: int
    fit_potential: bool
    full_queue_charge: float
    long_queue_share: float
    entropy_decay: float
    keywords: dict[str, Any]
    defaults: dict[str, Any]

    @property
    def rollout(self) -> int:
        """The env steps between two updates."""
        return self.n_envs * _ticks(vars(self) | self.keywords)

    def spelt_out(self, model: Model, has_start: bool) -> dict[str, Any]:
        """Return them as hyperparameters, less the later ones that say nothing here.

        Stored runs are known by these, and must keep their keys.
        """
        values = asdict(self)
        del values["defaults"]
        if not has_start:
            del values["exploration"]
        if self.network == "mlp" and not _is_large(model):
            del values["network"]
        for name, off in _OFF.items():
            if values[name] == off == self.defaults[name]:
                del values[name]
        return values.pop("keywords") | values


def _is_large(model: Model) -> bool:
    """Return whether a model has so many queues, groups or classes that they must share weights."""
    components = model.dynamics.components
    return sum(each.role in ("queue", "count") for each in components) >= _MANY_COUNTS


def usual_steps(model: Model, has_start: bool) -> int:
    """Return the steps of a run that names none."""
    lengths = model.dynamics.highs[: model.dynamics.observed] + 1.0
    is_solvable = np.log10(lengths).sum() < _SOLVABLE_DIGITS
    return int(_WORK / stride_for(model)) if has_start and not is_solvable else USUAL_STEPS


def has_own_inputs(values: Mapping[str, Any]) -> bool:
    """Return whether hyperparameters replace the scaling of the observations."""
    keywords = values.get("policy_kwargs")
    extracts = isinstance(keywords, Mapping) and any(
        "features_extractor" in str(k) for k in keywords
    )
    return extracts or values.get("scale_observations") is False


def settings_for(
    algorithm: str,
    variance_reduction: bool,
    given: Any,
    horizon: int,
    steps: int,
    model: Model | None = None,
    has_start: bool = False,
    folder: str = ".",
) -> Settings:
    """Return the settings for a run of `steps`. The default network depends on the model.

    The defaults are those in `folder`, within `configs/agents`.
    """
    checks.choice("algorithm", algorithm, CLASSES)
    if not isinstance(given, Mapping | None):
        raise InputError(f"hyperparameters = {shorten(given)}: give a dict of names and values.")
    own = [field.name for field in fields(Settings) if field.name not in ("keywords", "defaults")]
    theirs = [
        name for name in inspect.signature(CLASSES[algorithm]).parameters if name not in _RESERVED
    ]
    for name in given or ():
        if name not in own + theirs:
            raise unknown_name(f"hyperparameter of {algorithm}", name, own + theirs)
    shares = (
        model is not None
        and _is_large(model)
        and algorithm in PLAIN_ACTORS
        and not has_own_inputs(given or {})
    )
    network = (given or {}).get("network", "shared" if shares else "mlp")
    checks.choice("network", network, NETWORKS)
    tables = {
        "variance_reduction": variance_reduction,
        "shared": network == "shared",
        "start": has_start,
    }
    values = {"max_episode_steps": horizon, "network": network, "exploration": _EXPLORATION}
    defaults = values | _OFF | _defaults(f"{folder}/{algorithm}", tables)
    values = {name: _checked(name, value) for name, value in {**defaults, **(given or {})}.items()}
    if algorithm == "ars":
        _check_episodes(values)
    _shrink(values, steps, given or {})
    if values["n_envs"] * _ticks(values) > _MOST_ROLLOUT:
        raise InputError(
            f"n_envs = {values['n_envs']:,} with {_ticks(values):,} ticks each is too long a "
            f"rollout. Lower either, so that their product is at most {_MOST_ROLLOUT:,}."
        )
    return Settings(**{name: values.pop(name) for name in own}, keywords=values, defaults=defaults)


def now_and_earlier(
    algorithm: str,
    variance_reduction: bool,
    given: Any,
    horizon: int,
    steps: int,
    model: Model,
    has_start: bool,
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Return a run's hyperparameters, and the others that earlier releases gave it."""
    run = algorithm, variance_reduction, given, horizon, steps, model, has_start
    now = settings_for(*run).spelt_out(model, has_start)
    files = (configs_folder() / "agents" / "earlier").glob(f"*/{algorithm}.toml")
    folders = [f"earlier/{file.parent.name}" for file in sorted(files)]
    earlier = [settings_for(*run, folder=each).spelt_out(model, has_start) for each in folders]
    return now, [each for each in earlier if each != now]


def _defaults(file: str, tables: Mapping[str, bool]) -> dict[str, Any]:
    """Return a file's values, with those of its tables that apply laid over them."""
    path = configs_folder() / "agents" / f"{file}.toml"
    values = tomllib.loads(path.read_text(encoding="utf-8"))
    if values.pop("format", None) != _FORMAT:
        raise InputError(f"{path} must say format = {_FORMAT}. Reinstall queueing-envs.")
    for name, applies in tables.items():
        table = values.pop(name, {})
        values |= table if applies else {}
    return values


def _check_episodes(values: Mapping[str, Any]) -> None:
    """ARS compares whole episodes, and miscounts its steps in several copies."""
    if values["n_envs"] != 1:
        raise InputError(f"n_envs = {values['n_envs']}: ars runs one episode at a time. Give 1.")
    if values["max_episode_steps"] < 1:
        raise InputError(
            f"max_episode_steps = {values['max_episode_steps']}: ars learns from whole episodes. "
            "Give their length, such as 200."
        )


def _ticks(values: Mapping[str, Any]) -> int:
    if "n_delta" in values:
        return 2 * values["n_delta"] * values["max_episode_steps"]
    return values["train_freq" if "train_freq" in values else "n_steps"]


def _shrink(values: dict[str, Any], steps: int, given: Mapping[str, Any]) -> None:
    """Trade the size of the updates for their number in a short run. Given values stay."""
    usual = copies = values["n_envs"]
    while (
        "n_envs" not in given and copies > 1 and copies * _ticks(values) * _LEAST_ROLLOUTS > steps
    ):
        copies //= 2
    values["n_envs"] = copies
    if "batch_size" in values and "batch_size" not in given:
        values["batch_size"] = max(values["batch_size"] * copies // usual, _LEAST_BATCH)
    if "learning_rate" not in given:
        values["learning_rate"] *= (copies / usual) ** 0.25


def _checked(name: str, value: Any) -> Any:
    if (name in _SCHEDULES and callable(value)) or (name in _OPTIONAL and value is None):
        return value
    if name in _COUNTS:
        return checks.count(name, value, *_COUNTS[name])
    if name in _NUMBERS:
        return checks.number(name, value, *_NUMBERS[name])
    if name in _FLAGS and not isinstance(value, bool):
        raise InputError(f"{name} = {shorten(value)}: give true or false.")
    if name == "activation":
        checks.choice(name, value, ACTIVATIONS)
    if name == "policy_kwargs" and not isinstance(value, Mapping):
        raise InputError(f"{name} = {shorten(value)}: give a dict of the policy's keywords.")
    return _checked_layers(value) if name == "net_arch" else value


def _checked_layers(value: Any) -> Any:
    if isinstance(value, Mapping) and set(value) == {"pi", "vf"}:
        return {part: _checked_layers(layers) for part, layers in value.items()}
    if not isinstance(value, list | tuple) or len(value) > 32:
        raise InputError(
            f"net_arch = {shorten(value)}: give the widths of up to 32 layers, such as [64, 64], "
            "or one such list each for 'pi' and 'vf'."
        )
    return [checks.count("A width in net_arch", width, 1, 8192) for width in value]
