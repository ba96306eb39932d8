"""The shares of calls that a centre is judged by, for both call-centre families."""

import numpy as np

from qenvs import Model
from qenvs.compiled.snapshot import is_ours
from qenvs.description import TOTAL, Floats, Simulated

WAITS, HANGS_UP, LOST = "share that waits", "share that hangs up", "share lost"
SERVICE_LEVEL = "service level"


def moves_calls_as_ours(model: Model) -> bool:
    """Return whether calls come and go as in our centres. A subclass may have changed that."""
    return all(is_ours(getattr(type(model), name)) for name in ("describe", "fire", "act"))


def part_of(flows: Floats, fates: Floats) -> Floats:
    """Return the flows that meet a fate. Where nothing flows, the fate need not be known."""
    return np.where(flows > 0, flows * fates, 0.0)


def shares(
    names: list[str], flows: Floats, offered: Floats, errors: Floats | None = None
) -> dict[str, float]:
    """Return flows as shares of the offered calls, by skill and in all; NaN without calls.

    `errors` are the flows' standard errors, which are 0 for those that are exact.
    """
    errors = np.zeros(len(flows)) if errors is None else errors
    if len(names) > 1:
        names, errors = [*names, TOTAL], np.append(errors, np.linalg.norm(errors))
        flows, offered = np.append(flows, flows.sum()), np.append(offered, offered.sum())
    offered = np.where(offered > 0, offered, np.nan)
    values, errors = np.minimum(flows / offered, 1.0), errors / offered
    return {
        name: Simulated(value, error) if error > 0 else value
        for name, value, error in zip(names, values.tolist(), errors.tolist(), strict=True)
    }
