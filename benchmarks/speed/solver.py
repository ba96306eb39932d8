"""The exact planners: against Storm, from an earlier solution, and on a trained network."""

import functools
import statistics
import time
import warnings
from typing import Any

import numpy as np
import peers
from measure import apart, heading, median_times, require, row

import planners
import qenvs
from planners.exact import tables

warnings.simplefilter("ignore", planners.TruncationWarning)

_BH = {"instance": "criss-cross-bh"}
INSTANCES: dict[str, tuple[str, dict[str, Any]]] = {
    "Two-queue routing, capacity 100": ("ParallelRouting", {"instance": "two-queues"}),
    "Criss-cross BH, never idling, capacity 30": (
        "NetworkScheduling",
        _BH | {"capacity": 30, "idling": "never"},
    ),
    "Three-queue routing, capacity 40": ("ParallelRouting", {"instance": "three-queues"}),
    "Polling at load 0.9, capacity 157": ("Polling", {"arrival_rates": 1.8, "capacity": 157}),
    "Call centre at load 0.875": ("CallCenterQueue", {"instance": "heavy-traffic"}),
}
ROUTING = "ParallelRouting", {"instance": "three-queues", "capacity": 100}
HEAVY = "NetworkScheduling", _BH
STORMS_SECONDS = 30  # at least, on each instance


def make(family: str, keywords: dict[str, Any]) -> qenvs.Model:
    return qenvs.make_model(f"qenvs/{family}-v0", **keywords)


def solve_afresh(model: qenvs.Model, threads: int = 1, **options: Any) -> planners.Solution:
    tables._CACHE.clear()  # so that the states are listed again
    return planners.solve(model, tolerance=peers.TOLERANCE, threads=threads, **options)


def peer_seconds(peer: str, process: peers.Process, best: planners.Solution) -> float:
    """Return the time of a peer's solve, in a process of its own."""
    seconds, cost = apart(peers.PEERS[peer], process, best.cost)
    require(abs(best.gap(cost)) < 3 * peers.TOLERANCE, f"{peer} {cost}, {best.cost}")
    return seconds


def against_storm() -> None:
    heading("Instance", "States", "Optimum", "Ours", "Storm", "Ratio")
    for name, instance in INSTANCES.items():
        model = make(*instance)
        best, process = solve_afresh(model), peers.textbook_form(model)
        solve = functools.partial(solve_afresh, model)
        turns: list[tuple[float, ...]] = []
        # A short turn can fall wholly within a slow spell of the machine, so it takes more of them.
        while len(turns) < 3 or sum(theirs for _, theirs in turns) < STORMS_SECONDS:
            turns.append((*median_times(solve), peer_seconds("Storm", process, best)))
        ours, theirs = map(statistics.median, zip(*turns, strict=True))
        times = f"{ours:.2g}", f"{theirs:.3g}", f"{theirs / ours:.0f}x"
        row(name, f"{best.n_states:,}", f"{best.cost:.5f}", *times)


def warm_starts() -> None:
    heading("Instance", "From 4% less load", "From three quarters of the capacity")
    for name, instance in INSTANCES.items():
        model = make(*instance)
        rates = "arrival_rate" if "arrival_rate" in model.keywords else "arrival_rates"
        changes = {rates: 0.96}, {"capacity": 0.75}
        starts = [None, *(solve_afresh(_scaled(model, **each)) for each in changes)]
        cold, *warm = median_times(
            *(functools.partial(solve_afresh, model, start=s) for s in starts)
        )
        row(name, *(f"{each / cold:.0%}" for each in warm))


def _scaled(model: qenvs.Model, **factor: float) -> qenvs.Model:
    [(name, share)], keywords = factor.items(), model.keywords
    scaled = share * np.array(keywords[name])
    return model.replace(**{name: (scaled.astype(int) if name == "capacity" else scaled).tolist()})


class _Stopwatch:
    """An agent that adds up the time spent in its network."""

    def __init__(self, agent: Any) -> None:
        self.agent, self.seconds = agent, 0.0
        self.observation_space, self.action_space = agent.observation_space, agent.action_space

    def predict(self, observations: Any, deterministic: bool, action_masks: Any) -> Any:
        start = time.process_time()
        answer = self.agent.predict(observations, None, None, deterministic, action_masks)
        self.seconds += time.process_time() - start
        return answer

    def outside(self) -> float:
        return time.process_time() - self.seconds


def evaluate_a_network() -> None:
    import agents

    heading("Instance", "The agent's gap", "`solve`", "`evaluate`", "The network")
    for name, instance in INSTANCES.items():
        model, repeats = make(*instance), 5
        agent = agents.train(model, steps=300_000, seed=0, variance_reduction=True)
        gap, watch = planners.gap(model, agent), _Stopwatch(agent)
        solving, evaluating = median_times(
            functools.partial(solve_afresh, model),
            functools.partial(planners.evaluate, model, watch, tolerance=peers.TOLERANCE),
            repeats=repeats,
            clock=watch.outside,
        )
        times = solving, evaluating, watch.seconds / (repeats + 1)
        row(name, f"{gap:.1%}", *(f"{each:.2g}" for each in times))
