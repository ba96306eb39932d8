"""Measure what the manual says of call centres that come from a log.

python benchmarks/call_centres.py recovery   # how well qenvs model recovers a known centre
python benchmarks/call_centres.py gaps       # the baselines' gaps with a rate for each skill
"""

import argparse
import runpy
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

import planners
import qenvs
from qstudy.centre.doubts import contradictions
from qstudy.centre.estimates import estimate
from qstudy.centre.log import Request, read_log
from qstudy.files import read_table

CALL_LOG = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "call_log.py"))
COLUMNS = {"arrival": "arrived", "call_type": "skill", "wait": "wait", "talk": "talk"}
RULES = {"CallCenterLoss": "specialists_first", "CallCenterQueue": "c_mu"}


def recovery(seeds: range) -> None:
    """Print each rate's mean error, and how often it lies within 1.96 standard errors."""
    asked = Request(**COLUMNS, outcome="outcome", answered=["AGENT"], hours="10-12")
    errors, alarms = defaultdict(list), 0
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            CALL_LOG["write_log"](path := Path(folder, "calls.csv"), seed=seed)
            log = read_log(read_table(path), asked)
        alarms += bool(contradictions(log))
        for each in map(vars, estimate(log, unit=60, answer_within=20)):
            arrivals, talk, patience = CALL_LOG["TYPES"][each["name"]]
            truths = {"arrival": arrivals, "service": 60 / talk, "patience": 60 / patience}
            for name, truth in truths.items():
                error = each[f"{name}_rate"] - truth
                errors[name].append(
                    (error / truth, abs(error) < 1.96 * each[f"{name}_rate_stderr"])
                )
    for name, found in errors.items():
        relative, is_covered = np.transpose(found)
        print(
            f"{name:9} mean error {relative.mean():+.2%}, spread {relative.std():.1%}, "
            f"covered {is_covered.mean():.1%}"
        )
    print(f"False alarms: {alarms} of {len(seeds)} logs.")


def random_centre(family: str, seed: int) -> qenvs.Model:
    """Skills' mean times differ up to 3.7-fold, and a group's own up to 2.7-fold from those."""
    random, has_queues = np.random.default_rng(seed), family == "CallCenterQueue"
    every = list(range(count := int(random.integers(2, 4))))
    overlapping = [every, every] if count == 2 else [[0, 1], [1, 2]]
    shapes = [[every], [[0], every], [*([skill] for skill in every), every], overlapping]
    shape, times = shapes[random.integers(4)], np.exp(random.uniform(0, 1.3, count))
    load = random.uniform(0.6, 1.0 if has_queues else 1.2)
    most = 8 if len(shape) == 1 else 5 if not has_queues else 4 if count == 2 else 2
    groups, arrivals = [], np.zeros(count)
    for skills in shape:
        agents = int(random.integers(3 if len(shape) == 1 else 1, most + 1))
        rates = np.exp(random.uniform(-1, 1, len(skills))) / times[skills]
        groups.append({"skills": skills, "agents": agents, "rate": rates})
        arrivals[skills] += load * agents * rates * random.dirichlet([3] * len(skills))

    def costs(low: float, high: float) -> Any:
        return random.uniform(low, high, count) if random.random() < 0.5 else (low + high) / 2

    if not has_queues:
        return qenvs.CallCenterLoss(arrival_rates=arrivals, groups=groups, loss_costs=costs(1, 6))
    are_patient = random.random() < 0.3
    return qenvs.CallCenterQueue(
        arrival_rates=arrivals * (0.8 if are_patient else 1),
        groups=groups,
        holding_costs=costs(1, 3),
        patience_rates=0 if are_patient else random.uniform(0.1, 0.6, count),
        abandonment_costs=costs(10, 30),
        idling=str(random.choice(["any", "never"])),
        capacity=20 if count == 2 else 8,
        overflow_cost=60,
    )


def gaps(seeds: range) -> None:
    """Print the median and the worst exact gap of one_step, and of a rule of thumb."""
    for family, rule in RULES.items():
        found = defaultdict(list)
        for model in (random_centre(family, seed) for seed in seeds):
            best = planners.solve(model, progress=False)
            assert planners.lower_bound(model).value <= best.bounds[1] * (1 + 1e-9)
            for name in "one_step", rule:
                policy = planners.baselines(model, name)[name]
                found[name].append(best.gap(planners.evaluate(model, policy, progress=False).cost))
        for name, values in found.items():
            print(f"{family:16} {name:18} median {np.median(values):.2%}  worst {max(values):.2%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["recovery", "gaps"])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    given = parser.parse_args()
    warnings.simplefilter("ignore")  # the gaps are those of the models as they are truncated
    measure, count = {"recovery": (recovery, 400), "gaps": (gaps, 40)}[given.what]
    measure(range(given.first, given.first + count))
