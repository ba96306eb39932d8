"""How close bounds must come, and how close double precision lets them."""

import numpy as np

from qenvs.description import Floats

AIM, AT_WORST = 1e-8, 1e-6


def rounding(rate: float, values: Floats | float) -> float:
    """Return the spread of residuals that storing `values` as floats can cause on its own."""
    return 2e-15 * rate * float(max(-np.min(values), np.max(values)))


def allowed_width(
    tolerance: float | None, bounds: tuple[float, float], largest_cost: float, noise: float = 0.0
) -> float:
    """Return how far apart bounds may be.

    Without a `tolerance` that is `AIM`, widened to `noise` but never past `AT_WORST`. All are
    relative to the cost, except near a cost of 0, where only an absolute width can be met.
    """
    scale = max(bounds[0], -bounds[1], 1e-5 * largest_cost)
    if tolerance is None:
        return min(max(AIM * scale, noise), AT_WORST * scale)
    return tolerance * scale if scale else 0.0
