"""When is a slow server worth using? A model, and a rule of our own as its baselines.

One queue feeds a fast and a slow server, and service is never interrupted. One threshold on the
queue's length turns out to have a gap of 0. Run this file, or try

    qenvs evaluate examples/slow_server.py:SlowServer threshold_4
"""

import gymnasium as gym
import numpy as np

import planners
import qenvs
from qenvs import Clock, Component, Description, Event, Parameters, State, Tag

JOBS, SLOW_BUSY = 0, 1  # JOBS wait, or are with the fast server, which never idles
ARRIVAL, FAST_DONE, SLOW_DONE = range(3)
WAIT, USE_SLOW = range(2)


class SlowServer(qenvs.OpenModel):
    arrival_rate: float = 0.8
    fast_rate: float = 1.0
    slow_rate: float = 0.15
    capacity: int = 80

    def describe(self) -> Description:
        return Description(
            components=[Component("jobs", self.capacity), Component("slow busy", 1, "count")],
            clocks=[
                Clock(self.arrival_rate, [Event("arrival", ARRIVAL, arrival=True)]),
                Clock(self.fast_rate, [Event("fast departure", FAST_DONE, completion=True)]),
                Clock(self.slow_rate, [Event("slow departure", SLOW_DONE, completion=True)]),
            ],
            actions=["wait", "use the slow server"],
        )

    @staticmethod
    def cost(p: Parameters, state: State) -> float:
        return state[JOBS] + state[SLOW_BUSY]

    @staticmethod
    def rate(p: Parameters, state: State, event: Tag) -> float:
        if event.kind == ARRIVAL:
            return p.arrival_rate * (state[JOBS] < p.capacity)
        if event.kind == FAST_DONE:
            return p.fast_rate * (state[JOBS] > 0)
        return p.slow_rate * state[SLOW_BUSY]

    @staticmethod
    def fire(p: Parameters, state: State, event: Tag) -> float:
        if event.kind == SLOW_DONE:
            state[SLOW_BUSY] = 0
        else:
            state[JOBS] += 1 if event.kind == ARRIVAL else -1
        return 0.0

    @staticmethod
    def allowed(p: Parameters, state: State, action: int) -> bool:
        return action == WAIT or (state[JOBS] > 1 and state[SLOW_BUSY] == 0)

    @staticmethod
    def act(p: Parameters, state: State, action: int) -> float:
        if action == USE_SLOW:
            state[JOBS] -= 1
            state[SLOW_BUSY] = 1
        return 0.0


def threshold(p: Parameters, q: Parameters, state: State, prices: np.ndarray) -> None:
    prices[USE_SLOW] = -1.0 if state[JOBS] >= q.threshold else 1.0


def thresholds(model: SlowServer) -> dict[str, planners.Rule]:
    return {
        f"threshold_{jobs}": planners.Rule(model, threshold, {"threshold": jobs})
        for jobs in range(2, 7)
    }


planners.register_baselines(SlowServer, thresholds)


def main() -> None:
    qenvs.register("examples/SlowServer-v0", SlowServer)
    env = gym.make("examples/SlowServer-v0")
    print(qenvs.check_model(env))
    best = planners.solve(env)
    print(f"optimum: {best.cost:.6f}")
    for name, rule in planners.baselines(env).items():
        print(f"{name}: gap {abs(planners.gap(env, rule, solution=best)):.4%}")


if __name__ == "__main__":
    main()
