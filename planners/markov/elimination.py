"""Stationary laws and potentials by elimination without subtraction.

The method of Grassmann, Taksar and Heyman ("Regenerative analysis and steady state distributions
for Markov chains") gets every probability to full relative accuracy. It is the only reliable way
with a policy that is caught, very rarely but then very long, in some corner of the states.
"""

import math
from typing import Any

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, reverse_cuthill_mckee

from planners.markov.potentials import Potentials
from planners.markov.precision import AIM
from qenvs.compiled.jit import jit
from qenvs.description import Floats, Integers

_MOST_BYTES = 3e9
_WORK_PER_CALL = 5e8  # keeps Ctrl-C responsive
_REFINEMENTS = 12
_LAYER_BITS = 16  # the terms in one layer of the potentials differ by this power of 2 at most
_LAYERS = 2200 // _LAYER_BITS  # enough for the whole range of floats


def stationary_by_elimination(rates: Any, most_work: float) -> Floats | None:
    """Return an irreducible chain's distribution, or None if that takes over `most_work` steps."""
    if (order := _banded_order(rates, most_work)) is None:
        return None
    arcs, logarithms = rates.tocoo(), np.zeros(len(order))
    band = _eliminated(order[arcs.row], order[arcs.col], arcs.data, np.zeros(len(order)))
    _substitute(band, logarithms)
    if not logarithms.max() < np.inf:
        return None
    weights = np.exp(logarithms - logarithms.max())[order]
    return weights / weights.sum()


def potentials_by_elimination(
    rates: Any, costs: Floats, average: float, root: int, most_work: float
) -> Potentials | None:
    """Return each state's expected cost above the `average` until the chain reaches `root`.

    The result is None if that takes over `most_work` steps, or if Poisson's equation does not then
    hold in every state, relative to its terms there, which are huge at the edge of a trap.
    """
    if (order := _banded_order(rates, most_work)) is None:
        return None
    arcs, size = rates.tocoo(), len(order)
    ends, goes_on = arcs.col == root, (arcs.col != root) & (arcs.row != root)
    exits = np.zeros(size)
    np.add.at(exits, order[arcs.row[ends]], arcs.data[ends])
    exits[order[root]] = 1.0
    band = _eliminated(order[arcs.row], order[arcs.col], arcs.data * goes_on, exits)
    solved, errors = np.zeros((0, size)), costs - average
    for _ in range(_REFINEMENTS):
        layers, errors[root] = np.zeros((_LAYERS, size)), 0.0  # unwritten layers take no memory
        if not (used := _accumulate(band, exits, errors[np.argsort(order)], order[root], layers)):
            break
        solved = np.vstack([solved, layers[:used]])
        potentials = Potentials.of(solved)[order]
        terms = arcs.data * (potentials[arcs.col] - potentials[arcs.row])
        errors = costs - average + np.bincount(arcs.row, terms, size)
        allowed = AIM * (np.abs(costs).max() + np.bincount(arcs.row, np.abs(terms), size))
        if (np.abs(errors) <= allowed).all():
            return potentials
        errors[np.abs(errors) <= 1e-5 * allowed] = 0.0  # this much is the check's own rounding
    return None


def is_hopeless(size: int, most_work: float) -> bool:
    """Return whether a chain has too many states to be worth a look for a narrow band."""
    return size**2 > most_work * 50 and size > most_work / 1000


def _banded_order(rates: Any, most_work: float) -> Integers | None:
    """Return new numbers for the states that keep neighbours close, if they are close enough."""
    size = rates.shape[0]
    if is_hopeless(size, most_work) or size * _least_width(rates) ** 2 > most_work:
        return None
    arcs = rates.tocoo()
    orders = np.arange(size), np.argsort(reverse_cuthill_mckee(rates))
    widths = [int(np.abs(each[arcs.row] - each[arcs.col]).max(initial=0)) for each in orders]
    fits = size * min(widths) ** 2 <= most_work and 16 * size * min(widths) <= _MOST_BYTES
    return orders[int(np.argmin(widths))] if fits else None


def _least_width(rates: Any) -> float:
    """No order has a narrower band, since it must hold all that lies a few steps from a state."""
    reached, before = breadth_first_order(rates, 0)
    steps, state = 0, reached[-1]
    while state and steps < len(reached) / 2:
        steps, state = steps + 1, before[state]
    return 0.0 if state else (len(reached) - 1) / (2 * max(steps, 1))


def _eliminated(sources: Integers, targets: Integers, rates: Floats, exits: Floats) -> Floats:
    """Return the rates as a band around the diagonal, after eliminating every state."""
    width = int(np.abs(sources - targets).max(initial=0))
    band = np.zeros((len(exits), 2 * width + 1))
    np.add.at(band, (sources, targets - sources + width), rates)
    stride = max(int(_WORK_PER_CALL / (width + 1) ** 2), 1)
    for last in range(len(exits) - 1, -1, -stride):
        _eliminate(band, exits, last, max(last - stride, -1))
    return band


@jit
def _eliminate(band: Floats, exits: Floats, last: int, stop: int) -> None:
    """Remove states from `last` down, and pass their visitors on to where they go next.

    `exits` are the rates of leaving the chain. A state's total rate is left on the diagonal.
    """
    width = band.shape[1] // 2
    for state in range(last, stop, -1):
        reach = min(width, state)
        onward = band[state, width - reach : width]
        total = exits[state]
        for rate in onward:
            total += rate
        band[state, width] = total
        for distance in range(1, reach + 1):
            share = band[state - distance, width + distance] / total
            if share != 0.0:
                exits[state - distance] += share * exits[state]
                row = band[state - distance, width + distance - reach : width + distance]
                for index in range(reach):
                    row[index] += share * onward[index]


@jit
def _substitute(band: Floats, logarithms: Floats) -> None:
    """Logarithms, since the valley between two modes can lie below the smallest float."""
    width = band.shape[1] // 2
    for state in range(1, len(band)):
        scale, inflow = -np.inf, 0.0
        for distance in range(1, min(width, state) + 1):
            if band[state - distance, width + distance] > 0.0:
                scale = max(scale, logarithms[state - distance])
        for distance in range(1, min(width, state) + 1):
            rate = band[state - distance, width + distance]
            if rate > 0.0 and scale > -np.inf:
                inflow += rate * math.exp(logarithms[state - distance] - scale)
        # Not NumPy's log, whose last bit may differ from that of compiled code.
        logarithm = scale + math.log(inflow) if inflow > 0.0 else -np.inf
        outflow = band[state, width]
        logarithms[state] = logarithm - math.log(outflow) if outflow > 0.0 else np.nan


@jit
def _accumulate(band: Floats, exits: Floats, excess: Floats, root: int, layers: Floats) -> int:
    """Write each potential as that of the likeliest next state, plus a step in its own layer.

    Return the number of layers in use, or 0 if a step is not finite.
    """
    width = band.shape[1] // 2
    for state in range(len(band) - 1, 0, -1):
        for distance in range(1, min(width, state) + 1):
            share = band[state - distance, width + distance] / band[state, width]
            excess[state - distance] += share * excess[state]
    layer_by_size, used = np.full(_LAYERS, -1), 0
    for state in range(len(band)):
        first = max(state - width, 0)
        onward, likeliest, fastest = band[state, width + first - state : width], root, exits[state]
        for index, rate in enumerate(onward):
            if rate > fastest:
                likeliest, fastest = first + index, rate
        total = excess[state]
        for layer in layers[:used]:
            base = layer[state] = layer[likeliest]
            total -= exits[state] * base
            for index, rate in enumerate(onward):
                total += rate * (layer[first + index] - base)
        step = total / band[state, width]
        if not math.isfinite(step):
            return 0
        for _ in range(2):  # the second pass stores what rounding dropped in the first
            size = math.frexp(step)[1] // _LAYER_BITS  # if negative, from the end
            if layer_by_size[size] < 0:
                layer_by_size[size], used = used, used + 1
            before = layers[layer_by_size[size], state]
            layers[layer_by_size[size], state] = before + step
            step -= before + step - before
    return used
