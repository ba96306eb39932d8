"""One step of the values towards those of a policy."""

import numpy as np

from planners.exact.bellman import Bellman
from planners.markov.entered import Solver
from planners.markov.precision import rounding
from qenvs.compiled.jit import jit
from qenvs.description import Floats

TIGHT = True  # see qenvs/compiled/tight.py
_GREATEST_SHIFT = 100  # times the uniformization rate
_REFINEMENTS, _CYCLES = 8, 30  # of one step, and of one refinement


def take_step(
    bellman: Bellman, shift: float, upper: float, reduction: float, failures: int = 0
) -> float | None:
    """Move the values towards those of the picks, and return the greatest error that is left.

    It solves `(shift - Q) step = residuals` for the policy's generator Q, only as well as is needed
    to keep the new residuals below `upper`, the present upper bound, and leaves in `residuals`
    what they would be without that error. If it fails, it changes nothing and returns None, and
    the caller tries again with a larger shift. Each refinement aims to leave the share `reduction`
    of the error.
    """
    chain, discount, values = bellman.chain(), bellman.discount, bellman.values
    decay = (shift + bellman.leak) / discount  # the equation is divided by the discount
    # An earlier policy's levels would cost more in cycles than new ones cost to build.
    solver = Solver(chain, bellman.blocks, decay, bellman.grid, failures)
    # A constant in the residuals adds a huge constant to the step, and nothing else. So a typical
    # residual, the median of about a thousand, is taken out.
    centre = float(np.median(bellman.residuals[:: len(values) // 1000 + 1]))
    step, error, each = None, np.empty(len(values)), bellman.blocks.each
    each(_centred, bellman.residuals, centre, 1 / discount, error)
    for _ in range(_REFINEMENTS):
        correction, share_left = solver.solve(error, reduction, _CYCLES)
        if not share_left < 0.5:  # also if it is NaN
            break
        error = solver.remainder(error, correction)
        step = correction if step is None else np.add(step, correction, out=step)
        # After the step, a state's residual is `centre + shift * step + discount * error`. The one
        # in the state of least value stands for the policy's cost.
        found = np.array(each(_extremes, values, step, shift, error, discount))
        highest, worst, longest = found[:, :3].max(axis=0).tolist()
        lowest = int(found[np.argmin(found[:, 3]), 4])
        value, move = float(values[lowest]), float(step[lowest])
        slack = 0.01 * abs(upper - centre - shift * move) + 1e-10 * abs(upper)
        if centre + highest <= upper + slack + rounding(bellman.rate, longest) + bellman.noise():
            # The least value is kept at 0, where floats are finest.
            level_gain = centre + bellman.leak * (value + move)
            each(_advance, values, value, step, move, level_gain, shift, bellman.residuals)
            return worst
    if shift < _GREATEST_SHIFT * bellman.rate:
        return None
    damped_sweep(bellman)  # which is what so large a shift amounts to, and cannot fail
    bellman.residuals.fill(centre)
    return np.inf


@jit
def _centred(
    residuals: Floats, centre: float, scale: float, out: Floats, start: int, end: int
) -> None:
    for state in range(start, end):
        out[state] = (residuals[state] - centre) * scale


@jit
def _extremes(
    values: Floats, step: Floats, shift: float, error: Floats, discount: float, start: int, end: int
) -> tuple[float, float, float, float, int]:
    """Return the greatest residual, error and step, and the least new value with its state."""
    highest, worst, longest, least, lowest = -np.inf, 0.0, 0.0, np.inf, start
    for state in range(start, end):
        left = discount * error[state]
        highest = max(highest, left + shift * step[state])
        worst, longest = max(worst, abs(left)), max(longest, abs(step[state]))
        if values[state] + step[state] < least:
            least, lowest = values[state] + step[state], state
    return highest, worst, longest, least, lowest


@jit
def _advance(
    values: Floats,
    value: float,
    step: Floats,
    move: float,
    centre: float,
    shift: float,
    residuals: Floats,
    start: int,
    end: int,
) -> None:
    for state in range(start, end):
        values[state] = (values[state] - value) + (step[state] - move)
        residuals[state] = centre + shift * step[state]


def damped_sweep(bellman: Bellman) -> None:
    """A step of value iteration, damped so that periodic chains converge too."""
    bellman.values += (bellman.residuals - bellman.residuals[0]) * (0.95 / bellman.rate)
