"""How far each path is from its limit: the memory's bandwidth, or a loop written for one model."""

import functools
from typing import Any

import gymnasium as gym
import numba
import numpy as np
from envs import BATCH_STEPS, COPIES, STEPS, random_walk
from measure import heading, median_times, require, row
from solver import HEAVY, ROUTING, make

import planners
import qenvs
from planners.exact.criteria import bellman_for
from planners.exact.tables import tables_of
from planners.markov import multigrid

ARRIVAL_RATE, SLOW, FAST = 2.1, 1.0, 2.0
TICKS = 2**23


@numba.njit
def _read(numbers: Any) -> int:
    total = 0
    for number in numbers:
        total += number
    return total


def sweeps() -> None:
    heading("Pass over a million states", "Bytes per state", "Time", "Reading as many", "Ratio")

    def compare(name: str, work: Any, arrays: list[Any]) -> None:
        numbers = np.ones(sum(each.nbytes for each in arrays) // 8, np.int64)
        ours, reading = median_times(work, functools.partial(_read, numbers), repeats=9)
        times = (f"{1e3 * each:.1f} ms" for each in (ours, reading))
        row(name, round(numbers.nbytes / tables.n_states), *times, f"{ours / reading:.1f}x")

    for name, instance in ("routing", ROUTING), ("criss-cross", HEAVY):
        tables = tables_of(make(*instance))
        bellman = bellman_for(tables, tables.costs)
        vectors = [tables.costs, bellman.values, bellman.residuals, bellman.picks]
        compare(
            f"Bellman sweep, {name}",
            bellman.sweep,
            [*bellman.options[:2], *bellman.events, *vectors],
        )
        level = multigrid.build(bellman.chain(), 1e-3, bellman.grid)
        vectors = [bellman.residuals, np.ones_like(bellman.values), np.ones_like(bellman.values)]
        product = functools.partial(level.remainder, *vectors)
        compare(f"Product with the chain, {name}", product, [*level.chain, *vectors])


@numba.njit(inline="always")
def _tick(first: int, second: int, arriving: int, action: int, uniform: float) -> Any:
    """Two-queue routing without a capacity, and without a branch."""
    first, second = first + arriving * (1 - action), second + arriving * action
    cost, point = first + second, uniform * (ARRIVAL_RATE + SLOW + FAST)
    first -= (point >= ARRIVAL_RATE) & (point < ARRIVAL_RATE + SLOW) & (first > 0)
    second -= (point >= ARRIVAL_RATE + SLOW) & (second > 0)
    return first, second, np.int64(point < ARRIVAL_RATE), cost


@numba.njit
def _path(generator: Any, ticks: int) -> float:
    first = second = arriving = total = 0
    for _ in range(ticks):
        action = np.int64(second < first)
        first, second, arriving, cost = _tick(first, second, arriving, action, generator.random())
        total += cost
    return total / ticks


@numba.njit
def _step_all(
    states: Any, actions: Any, uniforms: Any, seen: Any, rewards: Any, masks: Any
) -> None:
    for copy in range(len(actions)):
        found = _tick(
            states[copy, 0], states[copy, 1], states[copy, 2], actions[copy], uniforms[copy]
        )
        for component in range(3):
            states[copy, component] = seen[copy, component] = found[component]
        rewards[copy], masks[copy, 0], masks[copy, 1] = -found[3], 1, found[2]


class _Nothing(gym.Env):
    """What Gymnasium's wrappers cost by themselves."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        return 0, {}

    def step(self, action: Any) -> Any:
        return 0, 0.0, False, False, {}


def steps() -> None:
    system = {"arrival_rate": ARRIVAL_RATE, "service_rates": [SLOW, FAST], "capacity": None}
    model, generator = qenvs.ParallelRouting(**system), np.random.default_rng(0)
    rule = planners.baselines(model, "shortest_queue")["shortest_queue"]
    simulate = functools.partial(planners.simulate, model, rule, TICKS, 0, warmup=0)
    found, by_hand = simulate(), _path(generator, TICKS)
    require(abs(found.cost - by_hand) < 6 * found.stderr, f"{found.cost}, {by_hand}")
    states, actions = (
        np.zeros((COPIES, 3), np.int64),
        generator.integers(2, size=(BATCH_STEPS, COPIES)),
    )

    def batch_by_hand() -> None:
        for each in actions:
            outputs = (
                np.empty((COPIES, 3), np.float32),
                np.empty(COPIES),
                np.empty((COPIES, 2), np.int8),
            )
            _step_all(states, each, generator.random(COPIES), *outputs)

    env_id = "qenvs/ParallelRouting-v0"
    gym.register("Nothing-v0", _Nothing, max_episode_steps=10_000)
    single = (
        random_walk(gym.make(env_id, **system), STEPS),
        random_walk(gym.make("Nothing-v0"), STEPS),
    )
    batch = random_walk(gym.make_vec(env_id, COPIES, **system), BATCH_STEPS), batch_by_hand
    cases = {
        "One env, against one that does nothing": (single, STEPS),
        f"A copy of {COPIES:,}, against a hand-written loop": (batch, BATCH_STEPS * COPIES),
        "`simulate`, against a hand-written loop": (
            (simulate, lambda: _path(generator, TICKS)),
            TICKS,
        ),
    }
    heading("Step of two-queue routing", "Ours", "The limit", "Ratio")
    for name, (tasks, count) in cases.items():
        ours, limit = median_times(*tasks)
        row(
            name,
            *(f"{1e9 * each / count:,.0f} ns" for each in (ours, limit)),
            f"{ours / limit:.1f}x",
        )


def distances() -> None:
    sweeps()
    print()
    steps()
