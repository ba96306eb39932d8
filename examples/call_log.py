"""Write the log of a simulated call centre, to try `qenvs model` on.

    python examples/call_log.py calls.csv

It shares no code with the library, so the tests also use it as an independent check.
"""

import csv
import datetime as dt
import heapq
import random
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

# By type: calls per minute, mean talk time and mean patience in seconds.
TYPES = {"billing": (1.0, 150, 300), "support": (0.5, 280, 420), "sales": (0.25, 110, 120)}
Types = dict[str, tuple[float, float, float]]
Draw = Callable[[random.Random, float], float]


def exponential(generator: random.Random, mean: float) -> float:
    return generator.expovariate(1 / mean)


def one_day(
    generator: random.Random, types: Types, agents: int, seconds: float, talk_time: Draw
) -> Iterator[tuple[float, str, float, float]]:
    """Yield each call's arrival, type, wait and talk time. Calls are answered in their order."""
    free_at, rates = [0.0] * agents, [each[0] / 60 for each in types.values()]
    now = generator.expovariate(sum(rates))
    while now < seconds:
        [name] = generator.choices(list(types), rates)
        wait, patience = max(free_at[0] - now, 0), exponential(generator, types[name][2])
        talk = talk_time(generator, types[name][1]) if wait <= patience else 0
        if talk:
            heapq.heapreplace(free_at, now + wait + talk)
        yield now, name, min(wait, patience), talk
        now += generator.expovariate(sum(rates))


def write_log(
    path: str | Path,
    types: Types = TYPES,
    agents: int = 6,
    days: int = 20,
    seed: int = 0,
    talk_time: Draw = exponential,
    busyness: Callable[[random.Random], float] = lambda _: 1.0,
) -> None:
    """Write so many weekdays, from 9:00 to 13:00. `busyness` draws a factor on a day's calls."""
    generator = random.Random(seed)
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["arrived", "skill", "wait", "talk", "outcome"])
        for day in range(days):
            opening = dt.datetime(2024, 4, 1, 9) + dt.timedelta(days=day // 5 * 7 + day % 5)
            factor = busyness(generator)
            today = {name: (factor * rate, *times) for name, (rate, *times) in types.items()}
            for now, name, wait, talk in one_day(generator, today, agents, 4 * 3600, talk_time):
                arrived = opening + dt.timedelta(seconds=int(now))
                outcome = "AGENT" if talk else "HANG"
                writer.writerow([arrived, name, f"{wait:.1f}", f"{talk:.1f}", outcome])


if __name__ == "__main__":
    write_log(sys.argv[1] if sys.argv[1:] else "calls.csv")
