"""The simulator against Ciw, and the gain from a second core."""

import functools
import tempfile
import time
from pathlib import Path
from typing import Any

import ciw
import numpy as np
from measure import heading, median_times, require, row

import planners
import qenvs
import qstudy

ARRIVAL_RATE, SERVICE_RATES = 2.1, [1.0, 2.0]
TURNS, PATHS, HORIZON, STEPS = 7, 3, 5_000, 2**24
SWEEP = """
[[problem]]
env = "qenvs/ParallelRouting-v0"
instance = "three-queues"
sweep.arrival_rate = [4.0, 4.2, 4.4, 4.6, 4.8, 5.0, 5.2, 5.4]
capacity = 40
"""


def _model() -> qenvs.Model:
    return qenvs.ParallelRouting(
        arrival_rate=ARRIVAL_RATE, service_rates=SERVICE_RATES, capacity=60
    )


class _ToShortestQueue(ciw.ArrivalNode):
    """Routes on arrival, which spares Ciw the events of a dispatching node."""

    def send_individual(self, next_node: Any, next_individual: Any) -> None:
        nodes = self.simulation.transitive_nodes
        shortest = min(nodes, key=lambda node: node.number_of_individuals)
        super().send_individual(shortest, next_individual)


def _ciw_path(seed: int) -> tuple[float, int, float]:
    """Return the seconds, the arrivals and departures, and the mean number of jobs."""
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(ARRIVAL_RATE), None],
        service_distributions=[ciw.dists.Exponential(rate) for rate in SERVICE_RATES],
        number_of_servers=[1, 1],
        routing=[[0.0, 0.0], [0.0, 0.0]],
    )
    ciw.seed(seed)
    path = ciw.Simulation(network, arrival_node_class=_ToShortestQueue)
    start = time.process_time()
    path.simulate_until_max_time(HORIZON)
    seconds, records = time.process_time() - start, path.get_all_records()
    jobs = sum(each.exit_date - each.arrival_date for each in records) / HORIZON
    return seconds, path.nodes[0].number_of_individuals + len(records), jobs


def against_ciw() -> None:
    model = _model()
    rule = planners.baselines(model, "shortest_queue")["shortest_queue"]
    exact = planners.evaluate(model, rule).cost
    unlimited = model.replace(capacity=None)
    cases = {
        "a built-in rule, `capacity=None`": (
            unlimited,
            planners.baselines(unlimited, "shortest_queue")["shortest_queue"],
        ),
        "a built-in rule": (model, rule),
        "a Python function": (model, lambda seen: seen[:2].argmin()),
    }
    runs = [
        functools.partial(planners.simulate, *case, STEPS, 0, warmup=0) for case in cases.values()
    ]
    found, paths = [run() for run in runs], []

    def turn() -> list[float]:
        """Return each simulator's events per second. Ticks in which nothing happens are none."""
        paths.extend(_ciw_path(len(paths)) for _ in range(PATHS))
        seconds, events, _ = np.sum(paths[-PATHS:], axis=0)
        shares = [each.averages.event_rates.sum() / model.dynamics.rate for each in found]
        return [events / seconds, *(STEPS * np.array(shares) / median_times(*runs, repeats=1))]

    speeds, jobs = np.array([turn() for _ in range(TURNS)]), np.array(paths)[:, 2]
    require(abs(jobs.mean() - exact) < 4 * jobs.std(ddof=1) / len(jobs) ** 0.5, f"{jobs.mean()}")
    require(all(abs(each.cost - exact) < 4 * each.stderr for each in found), f"{found}, {exact}")
    heading("Simulator", "Events per second", "Against Ciw")
    for name, own in zip(
        ["Ciw", *(f"`simulate`, {each}" for each in cases)], speeds.T, strict=True
    ):
        row(name, f"{np.median(own):,.0f}", f"{np.median(own / speeds[:, 0]):.0f}x")


def second_core() -> None:
    model = _model().replace(capacity=None)
    rule = planners.baselines(model, "shortest_queue")["shortest_queue"]

    def replications(threads: int) -> list[float]:
        return [planners.simulate(model, rule, 4 * STEPS, 0, replications=8, threads=threads).cost]

    def sweep(jobs: int) -> list[float]:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "sweep.toml").write_text(SWEEP)
            results = qstudy.compare(Path(folder, "sweep.toml"), Path(folder, "out"), jobs=jobs)
        return [run.score.cost for problem in results.problems for run in problem.runs]

    heading("Work", "One core", "Two cores", "Gain")
    for name, work in {"`simulate`, 8 paths": replications, "A sweep of 8 loads": sweep}.items():
        costs: list[list[float]] = []
        tasks = [lambda n=n, work=work, costs=costs: costs.append(work(n)) for n in (1, 2)]
        one, two = median_times(*tasks, repeats=1, clock=time.perf_counter)
        require(all(each == costs[0] for each in costs), f"{name}: {costs}")
        row(name, f"{one:.3g}", f"{two:.3g}", f"{one / two:.2f}x")
