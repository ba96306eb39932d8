"""Maximum-likelihood Coxian fits by accelerated EM.

The method is that of Asmussen, Nerman and Olsson, "Fitting Phase-Type Distributions via the EM
Algorithm". Plain EM needs many thousands of steps. The E-step also gives the gradient, so runs of
quasi-Newton steps go between the EM steps. The likelihood has local maxima: several fixed starts
race, and the less likely drop out round by round.

The parameters are the logarithms of each phase's exit rate, then of its rate of moving on.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from qenvs.description import Floats
from qenvs.times.coxian import Coxian
from qenvs.times.grid import Grid
from qenvs.times.likelihood import Expectations, expectations

_EM_STEPS = 10
_NEWTON_STEPS = 100
_SURVIVORS = (6, 4, 2, 2, 1, 1, 1, 1, 1, 1)  # how many starts are left after each round
_REACH = 2.0
_LOWEST_LOG_RATE = -40.0
_TOLERANCE = 1e-9


class _Attempt(NamedTuple):
    parameters: Floats
    log_likelihood: float = -np.inf
    gain: float = np.inf


def fit_em(grid: Grid, phases: int, mean: float) -> Coxian:
    """Return the most likely Coxian found, in the time unit that gives it this mean."""
    with np.errstate(all="ignore"):
        field = [_Attempt(_clip(grid, start)) for start in _starts(grid, phases)]
        for survivors in _SURVIVORS:
            field = [each if each.gain < _TOLERANCE else _improve(grid, each) for each in field]
            field = sorted(field, key=lambda each: -each.log_likelihood)[:survivors]
    exit_rates, move_rates = np.split(np.exp(field[0].parameters), [phases])
    rates = exit_rates + np.append(move_rates, 0)
    unscaled = Coxian(tuple(rates), tuple(move_rates / rates[:-1]))
    # An EM step keeps the mean of the grid; this removes the grid's own small error.
    return Coxian(tuple(rates * unscaled.mean / mean), unscaled.probs)


def _starts(grid: Grid, phases: int) -> Iterator[Floats]:
    """Yield a run of equal phases, followed by ever slower ones that span the tail.

    The starts differ in the length of the run, and in whether it covers the median or only the
    shortest times.
    """
    times, weights = grid.times.ravel(), grid.weights.ravel()
    survival = np.cumsum(weights[::-1])[::-1]
    spread = np.cumsum(weights * times**2)
    for run in sorted({max(1, round(share * phases)) for share in (0.25, 0.45, 0.7, 1)}):
        # The more phases the tail has, the more of the second moment they span.
        far = times[np.searchsorted(spread, (1 - 0.4 ** (phases - run + 1)) * spread[-1])]
        for outlasting in (0.5, 0.95):
            near = times[survival >= outlasting][-1]
            scales = np.geomspace(near, far, phases - run + 1)
            rates = np.append(np.full(run, run / near), 2 / scales[1:])
            beyond = np.interp(scales, times, survival) + 1e-30
            onward = np.append(np.ones(run - 1), beyond[1:] / beyond[:-1]).clip(1e-9, 0.95)
            yield np.log(np.append(rates * (1 - np.append(onward, 0)), rates[:-1] * onward))


def _improve(grid: Grid, attempt: _Attempt) -> _Attempt:
    """Run one round, which starts and ends with EM steps."""
    parameters = attempt.parameters
    for _ in range(_EM_STEPS):
        parameters = _em_step(grid, parameters)
    parameters = _em_step(grid, _newton_steps(grid, parameters))
    reached = float(np.nan_to_num(_expect(grid, parameters).log_likelihood, nan=-np.inf))
    return _Attempt(parameters, reached, reached - attempt.log_likelihood)


def _em_step(grid: Grid, parameters: Floats) -> Floats:
    counts, exposure = _counts(_expect(grid, parameters))
    updated = np.log(counts / exposure)
    return np.where(np.isnan(updated), parameters, _clip(grid, updated))


def _newton_steps(grid: Grid, parameters: Floats) -> Floats:
    # EM's own metric: without it the rare phases of the tail would hardly move.
    scale = 1 / np.sqrt(np.nan_to_num(_counts(_expect(grid, parameters))[0]) + 1e-8)

    def loss(scaled: Floats) -> tuple[float, Floats]:
        expected = _expect(grid, scaled * scale)
        counts, exposure = _counts(expected)
        gradient = (np.exp(scaled * scale) * exposure - counts) * scale
        if not np.isfinite(expected.log_likelihood + gradient.sum()):
            return 1e6, np.zeros_like(scaled)  # overflow: the line search backs off
        return -expected.log_likelihood, gradient

    options = {"maxfun": _NEWTON_STEPS, "maxcor": 30, "ftol": 1e-14, "gtol": 1e-9}
    # Longer leaps can make a phase so fast or so rare that it is lost for good.
    bounds = Bounds(*_clip(grid, parameters + np.array([[-_REACH], [_REACH]])) / scale)
    found = minimize(
        loss, parameters / scale, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return found.x * scale


def _clip(grid: Grid, parameters: Floats) -> Floats:
    """Keep the rates moderate, since the fastest phase sets the pace of a model's clock.

    A phase shorter than the finest step could also put a spike on one grid point.
    """
    phases = (parameters.shape[-1] + 1) // 2
    fastest = min(4 * phases / grid.lower_quartile, 1 / grid.times[0, 1])
    return np.clip(parameters, _LOWEST_LOG_RATE, np.log(fastest))


def _expect(grid: Grid, parameters: Floats) -> Expectations:
    rates, phases = np.exp(parameters), (len(parameters) + 1) // 2
    return expectations(grid, rates[:phases], rates[phases:])


def _counts(expected: Expectations) -> tuple[Floats, Floats]:
    """Return how often each parameter's event happens, and the time in which it could."""
    return np.append(expected.exits, expected.moves), np.append(expected.time, expected.time[:-1])
