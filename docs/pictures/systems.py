"""Each env's drawing and optimal policy, a rendered frame, and a user's model."""

import re
import types
from pathlib import Path
from typing import Any

import gymnasium as gym
from PIL import Image

import planners
import qenvs
import qstudy
from qstudy.study.problems import find_env

# By page, the instance that it opens with, and the arguments of its map.
PAGES: dict[str, tuple[str, dict[str, Any]]] = {
    "parallel-routing": ("two-queues", {"up_to": 24}),
    "polling": ("bhulai-2.11", {"up_to": 8}),
    "call-center-loss": (
        "hard-premium",
        {"x": "busy[0]", "y": "busy[2]", "at": {"call": "skill 1", "busy[1]": 4}},
    ),
    "call-center-queue": (
        "hard-impatient-buyers",
        {"x": "waiting[1]", "y": "busy[1]", "at": {"waiting[0]": 0, "busy[0]": 2}, "up_to": 14},
    ),
    "service-rate-control": ("hard-rework", {"up_to": 10}),
    "buffer-sizing": (
        "hard-balanced",
        {
            "x": "jobs[0]",
            "y": "size[0]",
            "up_to": 6,
            "at": {"jobs[1]": 1, "size[1]": 1, "blocked[1]": "no"},
        },
    ),
    "network-scheduling": (
        "criss-cross-bm",
        {"x": "jobs[2]", "y": "jobs[1]", "choice": 0, "up_to": 8},
    ),
}


def draw(folder: Path) -> None:
    for page, (instance, arguments) in PAGES.items():
        model = qenvs.make_model(find_env(page), instance=instance)
        qenvs.draw(model).save(folder / f"{page}.svg")
        figure = qstudy.plot_policy(model, planners.solve(model), **arguments)
        figure.suptitle(f"The optimal policy of {instance}", fontsize=11)
        figure.supxlabel(
            "Pale cells are seldom visited, and white ones hold no choice.", fontsize=8
        )
        figure.set_figwidth(min(figure.get_figwidth(), 9.6))  # or a page would shrink its text
        figure.set_figheight(3.5)
        figure.savefig(folder / f"{page}-policy.png", dpi=110)
    _frame().save(folder / "frame.png")
    qenvs.draw(_standby(folder.parent / "own-model.md")).save(folder / "standby.svg")


def _frame() -> Image.Image:
    env = gym.make("qenvs/ParallelRouting-v0", instance="hundred-queues", render_mode="rgb_array")
    rule = planners.baselines(env, "bernoulli")["bernoulli"]
    observation, _ = env.reset(seed=0)
    for _ in range(4_000):
        observation, *_ = env.step(rule.predict(observation, deterministic=False)[0])
    return Image.fromarray(env.render())


def _standby(page: Path) -> qenvs.Model:
    """Return the model that the page's first block of code defines."""
    module = types.ModuleType("standby")
    exec(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)[0], vars(module))
    return module.Standby()
