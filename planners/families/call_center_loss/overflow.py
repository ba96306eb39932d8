"""The static overflow scheme of a call centre without waiting room.

A call tries one group with one skill, then one with two skills, and so on. The overflow from each
level is taken to be Poisson, and is split so as to balance the loads on the next (Bhulai, "Value
Function Approximation in Complex Queueing Systems", section 2.5).
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from planners.errors import NotApplicableError
from planners.value_functions import erlang_b
from planners.value_functions.multi_server import MAX_SERVERS
from qenvs.description import Floats, State
from qenvs.families.call_center_loss import CallCenterLoss

_MOST_BALANCED = 400  # pairs of a skill and a group in one level
_BINDING = 1e6  # the weight that turns a row of a least-squares problem into a constraint
_TRICKLE = 1e-30  # stands for a stream without calls, so that its groups still have prices


@dataclass(frozen=True, eq=False)
class Overflow:
    """The scheme, and its Poisson approximation.

    Attributes:
        levels: The number of skills of each group.
        splits: By skill and group, the chance that a call which reaches its level tries it.
        offered: By skill and group, the rate of the calls that try it.
        later_loss: By skill and group, the chance that a call blocked there is lost in the end.
    """

    levels: State
    splits: Floats
    offered: Floats
    later_loss: Floats


def overflow_scheme(model: CallCenterLoss) -> Overflow:
    """Pass the mean arrival rates through the levels. Groups without agents are skipped."""
    p = model.dynamics.parameters
    if p.agents.sum() > MAX_SERVERS:
        raise NotApplicableError(f"It handles {MAX_SERVERS:,} agents, not {p.agents.sum():,}.")
    levels, speeds = p.capable.sum(axis=0), p.agents * p.service_rates
    splits, offered, later_loss = np.zeros((3, *p.capable.shape))
    streams, passed = model.mean_rates(p.arrival_rates), []
    for level in np.unique(levels[p.agents > 0]):
        groups = np.flatnonzero((levels == level) & (p.agents > 0))
        streams = np.maximum(streams, _TRICKLE * speeds.max())
        split = splits[:, groups] = _balance(streams, p.capable[:, groups], speeds[groups])
        offered[:, groups] = streams[:, None] * split
        loads = offered[:, groups].sum(axis=0) / p.service_rates[groups]
        blocking = list(map(erlang_b, loads, p.agents[groups]))
        passed.append((groups, np.where(split.any(axis=1), split @ blocking, 1.0)))
        streams = streams * passed[-1][1]
    onward = np.ones(len(streams))
    for groups, share in reversed(passed):
        later_loss[:, groups], onward = onward[:, None], onward * share
    return Overflow(levels, splits, offered, later_loss)


def _balance(streams: Floats, capable: State, speeds: Floats) -> Floats:
    """Return the split with the most even loads, and of those the nearest to equal shares.

    The loads are most even, from the highest down, where the sum of speed times squared load is
    least. A level that is too large for that is split in proportion to the groups' speeds.
    """
    skills, groups = np.nonzero(capable)
    split = capable * speeds
    if len(np.unique(skills)) < len(skills) <= _MOST_BALANCED:
        totals = 1.0 * (np.unique(skills)[:, None] == skills)
        flows = (np.arange(len(speeds))[:, None] == groups) * streams[skills]
        flows /= streams[skills].max()
        strain = flows * np.sqrt(speeds.min() / speeds)[:, None]
        shares = _nearest(strain, np.zeros(len(speeds)), totals, np.ones(len(totals)))
        fixed, equal = np.vstack([totals, flows]), 1 / capable.sum(axis=1)[skills]
        split[skills, groups] = _nearest(np.eye(len(skills)), equal, fixed, fixed @ shares)
    return split / np.maximum(split.sum(axis=1, keepdims=True), 1e-300)


def _nearest(matrix: Floats, target: Floats, constraints: Floats, required: Floats) -> Floats:
    """Return the x >= 0 with `constraints @ x = required` that brings `matrix @ x` nearest."""
    rows = np.vstack([_BINDING * constraints, matrix])
    return nnls(rows, np.append(_BINDING * required, target), maxiter=100 * rows.shape[1])[0]
