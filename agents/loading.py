"""Load what Stable-Baselines3 saved. Its files are pickles: loading one runs the code in it."""

import json
import pickle
import warnings
import zipfile
from pathlib import Path

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from agents.settings import CLASSES
from agents.vec_env import QueueingVecEnv
from planners.policies.copies import generators_kept
from planners.policies.wrappers import EnvLike
from qenvs import InputError


def load(path: str | Path) -> BaseAlgorithm:
    """Return a saved agent of any of the `ALGORITHMS`, whoever trained it, on the CPU.

    The file holds pickles, so load only what you would run as a script.

    Args:
        path: What the agent's `save` wrote. As there, `.zip` may be left out.
    """
    file = Path(path) if Path(path).is_file() else Path(f"{path}.zip")
    if not file.is_file():
        raise InputError(f"There is no file {path}. Give the zip file that model.save() wrote.")
    algorithm = _algorithm(file)
    try:
        # Loading a seeded agent reseeds the global generators, which belong to the caller.
        with generators_kept(), warnings.catch_warnings():
            # A DQN with n-step returns takes its own restored buffer for a user's.
            warnings.filterwarnings("ignore", r"`n_steps=\d+` is ignored")
            return CLASSES[algorithm].load(file, device="cpu")
    except Exception as error:  # unpickling runs the file's own code, which may raise anything
        raise InputError(
            f"{file} cannot be loaded as {algorithm}: {error!r}. Install the packages, and make "
            "the classes importable, that it was trained with."
        ) from error


def load_normalized_env(path: str | Path, env: EnvLike) -> VecNormalize:
    """Return an env inside saved `VecNormalize` statistics, frozen, for the planners.

    The file is a pickle, so load only what you would run as a script.

    Args:
        path: What `VecNormalize.save` wrote.
        env: An env id, a model or an env.
    """
    simulator = QueueingVecEnv(env, 1)
    advice = "Give the file that VecNormalize.save() wrote."
    try:
        normalizer = pickle.loads(Path(path).read_bytes())
    except Exception as error:  # as above
        raise InputError(f"{path} cannot be read: {error}. {advice}") from error
    if not isinstance(normalizer, VecNormalize):
        raise InputError(f"{path} holds a {type(normalizer).__name__}. {advice}")
    names, space = simulator.model.dynamics.observation_names, normalizer.observation_space
    if space.shape != (len(names),) or getattr(space, "component_names", names) != names:
        raise InputError(
            f"{path} holds the statistics of another env, which observes "
            f"{getattr(space, 'component_names', space)} and not {names}. Pass the env and "
            "keywords that the agent was trained with."
        )
    normalizer.set_venv(simulator)
    normalizer.training = normalizer.norm_reward = False
    return normalizer


def _algorithm(file: Path) -> str:
    """Tell the algorithm from the attributes that were saved, without unpickling any."""
    try:
        with zipfile.ZipFile(file) as archive:
            saved = dict(json.loads(archive.read("data")))
    except (OSError, zipfile.BadZipFile, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{file} is no Stable-Baselines3 model ({error}). Give the zip file that model.save() "
            "wrote."
        ) from None
    classes = json.dumps([saved.get("policy_class"), saved.get("rollout_buffer_class")])
    if "exploration_rate" in saved:
        return "qrdqn" if "n_quantiles" in saved else "dqn"
    if "sb3_contrib.common.recurrent" in classes or "_last_lstm_states" in saved:
        return "recurrent_ppo"
    if "clip_range" in saved:
        return "maskable_ppo" if "sb3_contrib.common.maskable" in classes else "ppo"
    for attribute, algorithm in ("cg_max_steps", "trpo"), ("n_delta", "ars"), ("gae_lambda", "a2c"):
        if attribute in saved:
            return algorithm
    names = ", ".join(each.__name__ for each in CLASSES.values())
    raise InputError(
        f"{file} holds no model of an algorithm with discrete actions ({names}). If it is one of "
        "your own, load it with its class, and pass it to planners.evaluate."
    )
