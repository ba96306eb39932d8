"""How often the interval of the interquartile mean gap holds the truth, on made-up gaps."""

import numpy as np
from scipy import stats

from qstudy.overall.bootstrap import interquartile_mean

PROBLEMS, TRIALS = 14, 1000
TYPICAL = np.geomspace(0.001, 0.03, PROBLEMS)[:, None]  # each problem's median gap


def main() -> None:
    generator = np.random.default_rng(0)

    def gaps(seeds: int) -> np.ndarray:
        return TYPICAL * generator.lognormal(size=(PROBLEMS, seeds))

    truth = stats.trim_mean(gaps(500_000).ravel(), 0.25)
    for seeds in 3, 5, 10:
        intervals = [interquartile_mean(gaps(seeds), trial).interval for trial in range(TRIALS)]
        share = np.mean([low <= truth <= high for low, high in intervals])
        print(f"{seeds} seeds: {share:.1%} of {TRIALS:,} intervals hold the truth")


if __name__ == "__main__":
    main()
