"""From ticks of the uniformized clock to time. The gaps between ticks are exponential."""

from typing import Any

import numpy as np
from scipy.special import gammainc

from qenvs.description import Floats

_LONGEST = 2.0**53


def chance_in_time(ticks: Any, mean_ticks: Any) -> Floats:
    """Return the chance that so many ticks fit into a time that holds `mean_ticks` on average."""
    return np.where(np.equal(ticks, 0), 1.0, gammainc(np.maximum(ticks, 1), mean_ticks))


def most_ticks(mean_ticks: float) -> int:
    """Return a number of ticks beyond which `chance_in_time` is below 1e-12."""
    return int(min(mean_ticks + 7.5 * np.sqrt(mean_ticks) + 20, _LONGEST)) if mean_ticks else 0
