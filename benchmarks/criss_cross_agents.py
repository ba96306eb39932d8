"""Our best agent's exact gap on the six criss-cross regimes, beside Dai and Gluzman's.

Run: OMP_NUM_THREADS=1 python benchmarks/criss_cross_agents.py [--regimes BH] [--seeds 0 1 2]
"""

import argparse
import statistics
import time
import warnings

import agents
import planners
import qenvs

# The optimum and the cost of PPO in "Queueing network controls via deep reinforcement learning".
PUBLISHED = {
    "IL": (0.671, 0.671),
    "BL": (0.843, 0.844),
    "IM": (2.084, 2.084),
    "BM": (2.829, 2.833),
    "IH": (9.970, 10.014),
    "BH": (15.228, 15.353),
}
LIGHT, HEAVY = 1_000_000, 3_000_000  # steps


def report(regime: str, seeds: list[int]) -> None:
    model = qenvs.make_model("qenvs/NetworkScheduling-v0", instance=f"criss-cross-{regime.lower()}")
    solution = planners.solve(model)
    steps = HEAVY if regime.endswith("H") else LIGHT
    costs, overflows, seconds = [], [], []
    for seed in seeds:
        start = time.process_time()
        agent = agents.train(model, steps=steps, seed=seed, variance_reduction=True)
        seconds.append(time.process_time() - start)
        evaluation = planners.evaluate(model, agent, tolerance=1e-6)
        costs.append(evaluation.cost)
        overflows.append(evaluation.overflow_probability)
    optimum, theirs = PUBLISHED[regime]
    cells = [
        regime,
        f"{solution.cost:.4f}",
        f"{agent.num_timesteps:,}",
        f"{solution.gap(statistics.median(costs)):.2%}",
        ", ".join(f"{solution.gap(cost):.2%}" for cost in costs),
        f"{max(overflows):.0e}",
        f"{statistics.median(seconds):.0f}",
        f"{theirs / optimum - 1:.2%}",
    ]
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--regimes", nargs="+", choices=PUBLISHED, default=list(PUBLISHED))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", planners.TruncationWarning)  # the table has a column for it
    print("| Regime | Optimum | Steps | Median gap | By seed | A queue full | CPU s | Their gap |")
    print("|---" * 8 + "|")
    for regime in arguments.regimes:
        report(regime, arguments.seeds)


if __name__ == "__main__":
    main()
