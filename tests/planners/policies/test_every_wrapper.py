"""Every stock wrapper, alone and in pairs, agrees with a plain rollout or is refused by name."""

import importlib
import inspect
import itertools
import pkgutil
import zlib
from contextlib import suppress

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib.common.wrappers as contrib
import stable_baselines3.common
from gymnasium import spaces, wrappers
from gymnasium.wrappers import vector
from stable_baselines3.common import atari_wrappers as atari, vec_env
from stable_baselines3.common.monitor import Monitor

import planners
import qenvs
from planners.policies import trial
from qenvs import InputError

pytestmark = pytest.mark.filterwarnings("ignore")

MODEL = qenvs.ParallelRouting(
    arrival_rate=3, service_rates=[1, 2], holding_costs=[1, 3], capacity=2
)


def box(*shape, dtype=np.float32):
    return spaces.Box(0, 9, shape, dtype)


def as_dict(env):
    space = spaces.Dict(a=env.observation_space, b=env.observation_space)
    return wrappers.TransformObservation(env, lambda seen: {"a": seen, "b": seen[::-1]}, space)


def as_image(env):
    def paint(seen):
        return np.tile(np.uint8(60 * np.ravel(seen)), (4, 4, 1))

    return wrappers.TransformObservation(env, paint, spaces.Box(0, 255, (4, 4, 3), np.uint8))


def continuous(env):
    return wrappers.TransformAction(env, lambda action: int(action[0] > 4), box(1))


def reversed_masks(env):
    return env.unwrapped.action_masks()[::-1]


SINGLE = {
    wrappers.TimeLimit: lambda cls, env: cls(env, 50),
    wrappers.TransformObservation: lambda cls, env: cls(env, lambda seen: 2 - seen, box(3)),
    wrappers.FilterObservation: lambda cls, env: cls(as_dict(env), ["b"]),
    wrappers.GrayscaleObservation: lambda cls, env: cls(as_image(env)),
    wrappers.ReshapeObservation: lambda cls, env: cls(env, (3, 1)),
    wrappers.RescaleObservation: lambda cls, env: cls(env, np.float32(-1), np.float32(2**20)),
    wrappers.DtypeObservation: lambda cls, env: cls(env, np.int32),
    wrappers.DiscretizeObservation: lambda cls, env: cls(env, 3),
    wrappers.DelayObservation: lambda cls, env: cls(env, 1),
    wrappers.FrameStackObservation: lambda cls, env: cls(env, 2),
    wrappers.TransformAction: lambda cls, env: cls(env, lambda action: 1 - action, None),
    wrappers.ClipAction: lambda cls, env: cls(continuous(env)),
    wrappers.RescaleAction: lambda cls, env: cls(continuous(env), 0.0, 1.0),
    wrappers.DiscretizeAction: lambda cls, env: cls(continuous(env), 3),
    wrappers.StickyAction: lambda cls, env: cls(env, 0.3),
    wrappers.RepeatAction: lambda cls, env: cls(env, 2),
    wrappers.TransformReward: lambda cls, env: cls(env, abs),
    wrappers.ClipReward: lambda cls, env: cls(env, -1, 0),
    wrappers.AddWhiteNoise: lambda cls, env: cls(env, 0.1),
    wrappers.ObstructView: lambda cls, env: cls(env, 0.1, 2),
    contrib.ActionMasker: lambda cls, env: cls(env, reversed_masks),
} | dict.fromkeys(
    [
        *(wrappers.Autoreset, wrappers.PassiveEnvChecker, wrappers.OrderEnforcing),
        *(wrappers.RecordEpisodeStatistics, wrappers.NormalizeReward, wrappers.FlattenObservation),
        *(wrappers.NormalizeObservation, wrappers.TimeAwareObservation),
        *(wrappers.MaxAndSkipObservation, contrib.TimeFeatureWrapper, Monitor, atari.ClipRewardEnv),
    ],
    lambda cls, env: cls(env),
)
DRAWING = dict.fromkeys(  # too slow for pairs
    [wrappers.AddRenderObservation, wrappers.RenderCollection], lambda cls, env: cls(env)
)
GYM_VECTOR = {
    vector.TransformObservation: lambda cls, env: cls(env, lambda seen: 2 - seen),
    vector.VectorizeTransformObservation: lambda cls, env: cls(env, wrappers.FlattenObservation),
    vector.ReshapeObservation: lambda cls, env: cls(env, (3, 1)),
    vector.RescaleObservation: lambda cls, env: cls(env, np.float32(-1), np.float32(1)),
    vector.DtypeObservation: lambda cls, env: cls(env, np.int32),
    vector.TransformAction: lambda cls, env: cls(env, lambda actions: 1 - actions),
    vector.TransformReward: lambda cls, env: cls(env, abs),
    vector.VectorizeTransformReward: lambda cls, env: cls(env, wrappers.TransformReward, func=abs),
    vector.ClipReward: lambda cls, env: cls(env, -1, 0),
} | dict.fromkeys(
    [
        *(vector.RecordEpisodeStatistics, vector.DictInfoToList, vector.NormalizeReward),
        *(vector.NormalizeObservation, vector.FlattenObservation),
    ],
    lambda cls, env: cls(env),
)
VEC_ENV = {vec_env.VecFrameStack: lambda cls, env: cls(env, 2)} | dict.fromkeys(
    [vec_env.VecCheckNan, vec_env.VecMonitor, vec_env.VecNormalize], lambda cls, env: cls(env)
)
RECIPES = SINGLE | DRAWING | GYM_VECTOR | VEC_ENV
# These need a screen, a codec or OpenCV, and are of kinds that are tried above.
NOT_BUILT = {"HumanRendering", "RecordVideo", "VecVideoRecorder", "ResizeObservation", "WarpFrame"}
NOT_BUILT |= {"AtariWrapper", "VecEnvWrapper"}


def stock_wrappers():
    bases = gym.Wrapper, gym.vector.VectorWrapper, vec_env.VecEnvWrapper
    for package in wrappers, stable_baselines3.common, contrib:
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            with suppress(ImportError, gym.error.DependencyNotInstalled):
                members = inspect.getmembers(importlib.import_module(found.name), inspect.isclass)
                yield from (
                    c for _, c in members if issubclass(c, bases) and c.__module__ == found.name
                )


class Spy(qenvs.QueueingEnv):
    """Notes each action that reaches the model."""

    def step(self, action):
        self.taken.setdefault(tuple(self._state), set()).add(int(action))
        return super().step(action)


def build(classes):
    """Return the env, with the wrappers that fit each level, and its first copy's spy."""

    def single():
        env = Spy(MODEL, render_mode="rgb_array")
        env.taken, env = {}, wrappers.TimeLimit(env, 1000)
        for cls in classes:
            env = RECIPES[cls](cls, env) if issubclass(cls, gym.Wrapper) else env
        return env

    outer = [cls for cls in classes if not issubclass(cls, gym.Wrapper)]
    if not outer:
        return (env := single()), env.unwrapped
    env = (gym.vector.SyncVectorEnv if outer[0] in GYM_VECTOR else vec_env.DummyVecEnv)([single])
    spy = env.envs[0].unwrapped
    for cls in outer:
        env = RECIPES[cls](cls, env)
    return env, spy


def erratic_policy(space):
    """Any change to an observation or to a mask is likely to change its action."""

    def policy(seen, mask):
        parts = list(seen.values()) if isinstance(seen, dict) else [seen]
        numbers = np.concatenate([np.ravel(each) for each in (*parts, mask)], dtype=np.float32)
        number = zlib.crc32((numbers.round(3) + 0).tobytes()) >> 8
        if isinstance(space, spaces.Box):
            return np.float32([number % 10 * min(space.high[0], 9) / 9])
        return number % space.n

    return policy


def roll_out(env, policy, steps):
    is_sb3, is_single = isinstance(env, vec_env.VecEnv), isinstance(env, gym.Env)
    first = env if is_single else env.unwrapped.envs[0]
    seen = env.reset() if is_sb3 else env.reset()[0]
    for _ in range(steps):
        if not is_single:
            seen = (
                {key: each[0] for key, each in seen.items()} if isinstance(seen, dict) else seen[0]
            )
        action = policy(seen, first.get_wrapper_attr("action_masks")())
        seen, _, *ends, _ = env.step(action if is_single else np.array([action]))
        if np.any(ends) and not is_sb3:
            seen = env.reset()[0]


def freeze(env):
    while env is not None:
        vars(env).update(
            {name: False for name in ("training", "_update_running_mean") if name in vars(env)}
        )
        env = vars(env).get("env") or vars(env).get("venv") or vars(env).get("envs", [None])[0]


def verdict(*classes):
    try:
        env, spy = build(classes)
        policy = erratic_policy(getattr(env, "single_action_space", env.action_space))
        spy.np_random = np.random.default_rng(0)
        roll_out(env, policy, 30)  # which gives a normaliser its statistics
    except (AssertionError, AttributeError, IndexError, KeyError, TypeError, ValueError):
        return "does not run"
    freeze(env)
    try:
        found = planners.evaluate(env, policy)
    except InputError as error:
        assert any(cls.__name__ in str(error) for cls in classes), (classes, error)  # noqa: PT017
        return "refused"
    spy.taken.clear()
    needed = {tuple(seen) for seen in found.observations[found.stationary > 0]}
    for _ in range(50):
        if not needed <= spy.taken.keys():
            roll_out(env, policy, 100)
    assert needed <= spy.taken.keys(), classes
    assert {len(actions) for actions in spy.taken.values()} == {1}, classes
    seen_in_the_run = planners.evaluate(MODEL, lambda seen: min(spy.taken.get(tuple(seen), [0])))
    assert found.cost == pytest.approx(seen_in_the_run.cost), classes
    return "agrees"


@pytest.fixture(autouse=True)
def short_trials(monkeypatch):
    monkeypatch.setattr(trial, "EPISODE_STEPS", 32)
    monkeypatch.setattr(trial, "_ASKED_STEPS", 8)


WITH_MEMORY = {
    *(wrappers.DelayObservation, wrappers.FrameStackObservation, wrappers.StickyAction),
    *(wrappers.RepeatAction, wrappers.TimeAwareObservation, wrappers.MaxAndSkipObservation),
    *(contrib.TimeFeatureWrapper, vec_env.VecFrameStack),
}


@pytest.mark.parametrize("cls", RECIPES, ids=lambda cls: f"{cls.__module__}.{cls.__name__}")
def test_each_alone(cls):
    is_on_batches = issubclass(
        cls, gym.vector.VectorObservationWrapper | gym.vector.VectorActionWrapper
    )
    is_refused = cls in WITH_MEMORY or (is_on_batches and cls is not vector.NormalizeObservation)
    assert verdict(cls) == ("refused" if is_refused else "agrees")


@pytest.mark.parametrize(
    "outer", SINGLE | GYM_VECTOR | VEC_ENV, ids=lambda cls: f"{cls.__module__}.{cls.__name__}"
)
def test_each_pair(outer):
    inner = itertools.chain(SINGLE, *(level for level in (GYM_VECTOR, VEC_ENV) if outer in level))
    assert {verdict(cls, outer) for cls in inner} - {"does not run"}


def test_all_the_other_stock_wrappers_are_refused():
    others = [c for c in stock_wrappers() if c not in RECIPES and c.__name__ not in NOT_BUILT]
    assert len(others) > 10
    for cls in others:  # most take only Atari games or images, so their own set-up is left out
        wrapper = object.__new__(cls)
        if issubclass(cls, vec_env.VecEnvWrapper):
            vec_env.VecEnvWrapper.__init__(wrapper, build([vec_env.VecMonitor])[0])
        else:
            wrapper.env = build([] if issubclass(cls, gym.Wrapper) else [vector.ClipReward])[0]
        with pytest.raises(InputError, match=cls.__name__):
            planners.evaluate(wrapper, lambda seen: 0)
