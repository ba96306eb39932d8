"""Clocks, fresh processes and Markdown tables."""

import multiprocessing
import resource
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np


def median_times(
    *tasks: Callable[[], Any], repeats: int = 5, clock: Callable[[], float] = time.process_time
) -> list[float]:
    """Time the tasks in turn, so that they meet the same noise. A first round compiles."""
    times: list[list[float]] = [[] for _ in tasks]
    for _ in range(repeats + 1):
        for task, taken in zip(tasks, times, strict=True):
            start = clock()
            task()
            taken.append(clock() - start)
    return np.median(np.array(times)[:, 1:], axis=1).tolist()


def children_time() -> float:
    """Return the CPU time of the processes that this one has started and waited for."""
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a new process."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def resident_bytes(field: str) -> int:
    """Return this process's memory: `VmRSS` now, or `VmHWM` at its peak."""
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return 1024 * int(status[field].split()[0])


def heading(*names: str) -> None:
    row(*names)
    print("|---" * len(names) + "|")


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def require(agrees: bool, message: str) -> None:
    if not agrees:
        raise SystemExit(f"The answers disagree: {message}")
