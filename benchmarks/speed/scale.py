"""The solver on millions of states: its time, its memory and its second core."""

import functools
import time
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import peers
from measure import apart, heading, median_times, require, resident_bytes, row
from solver import HEAVY, ROUTING, make, peer_seconds, solve_afresh

import planners
from planners.exact.limits import memory_needed
from planners.exact.tables import tables_of

PLOT = Path(__file__).parents[2] / "docs" / "img" / "solver-speed.png"
PEER_CAPACITIES, CAPACITIES = (5, 9, 15, 24, 36), (5, 9, 15, 24, 36, 60, 100, 215)
MILLIONS = {
    "Three-queue routing, capacity 100": ROUTING,
    "Criss-cross BH, capacity 100": HEAVY,
    "Polling at load 0.9, capacity 706": ("Polling", {"arrival_rates": 1.8, "capacity": 706}),
}


def _bytes_per_state(instance: tuple[str, dict[str, Any]]) -> tuple[int, int]:
    """Return the growth of this process's peak, and the solver's own estimate."""
    model = make(*instance)
    solve_afresh(model.replace(capacity=20))
    before = resident_bytes("VmRSS")
    states, tables = solve_afresh(model).n_states, tables_of(model)
    sizes = tables.decision_keys, tables.post_keys, tables.option_posts, tables.event_rates
    return (resident_bytes("VmHWM") - before) // states, memory_needed(*map(len, sizes)) // states


def a_million_states() -> None:
    models = [make(*instance) for instance in MILLIONS.values()]
    found: dict[tuple[int, int], planners.Solution] = {}

    def solve(place: int, threads: int) -> None:
        found[place, threads] = solve_afresh(models[place], threads)

    def both_clocks() -> Any:
        return np.array([time.process_time(), time.perf_counter()])

    tasks = (functools.partial(solve, at, n) for at in range(len(models)) for n in (1, 2))
    times = np.reshape(median_times(*tasks, repeats=3, clock=both_clocks), (len(models), 2, 2))
    heading(
        "Instance",
        "States",
        "Seconds",
        "Against routing",
        "On two cores",
        "Bytes per state",
        "Estimate",
    )
    for place, (name, instance) in enumerate(MILLIONS.items()):
        one, two, ((seconds, alone), (_, shared)) = found[place, 1], found[place, 2], times[place]
        require(one.bounds == two.bounds and np.array_equal(one.values, two.values), name)
        ratios = f"{seconds / times[0, 0, 0]:.2f}x", f"{alone / shared:.2f}x"
        row(
            name, f"{one.n_states:,}", f"{seconds:.1f}", *ratios, *apart(_bytes_per_state, instance)
        )


def against_states() -> None:
    heading("Capacity", "States", "Ours", *peers.PEERS)
    lines: dict[str, list[tuple[int, float]]] = {"queueing-envs": []}
    for capacity in CAPACITIES:
        model, start = make(*ROUTING).replace(capacity=capacity), time.process_time()
        best = solve_afresh(model)
        times = {"queueing-envs": time.process_time() - start}
        if capacity <= 100:
            [times["queueing-envs"]] = median_times(
                functools.partial(solve_afresh, model), repeats=3
            )
        if capacity in PEER_CAPACITIES:
            process = peers.textbook_form(model)
            times |= {peer: peer_seconds(peer, process, best) for peer in peers.PEERS}
        for name, seconds in times.items():
            lines.setdefault(name, []).append((best.n_states, seconds))
        row(capacity, f"{best.n_states:,}", *(f"{each:.3g}" for each in times.values()))
    _plot(lines)


def _plot(lines: dict[str, list[tuple[int, float]]]) -> None:
    figure, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
    for (name, points), marker in zip(lines.items(), "os^v", strict=True):
        axes.loglog(*zip(*points, strict=True), marker=marker, label=name)
    axes.set(xlabel="States", ylabel="CPU seconds", title="Solving three-queue routing at load 0.9")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(PLOT, dpi=130)
