"""Potentials of single states, on top of a smooth fit to all of them.

A state's potential solves Poisson's equation for the transitions that the path made. Left at that,
a rarely visited state would have a wild potential and an unvisited one none. So each state also
gets pseudo-observations that agree with the smooth fit, and its own outweigh them as they add up.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from planners.approximation.features import key_factors
from planners.approximation.fitting import Transitions
from planners.approximation.potential import Potential

_STRONGEST_PRIOR = 300  # pseudo-observations per state
_FEWEST_VISITS = 20  # with fewer, a correction is not worth its place in a policy
_MOST_STATES = 2**18
_SWEEPS = 300


def corrected(smooth: Potential, stretches: list[Transitions], prior_share: float) -> Potential:
    """Add to a smooth fit the potentials of its own errors in Poisson's equation.

    Each state's pseudo-observations number `prior_share` times the moves of the whole path.
    """
    factors = key_factors(smooth.features.n_components)
    keys = np.unique(np.concatenate([each.states @ factors for each in stretches]))
    (counts, errors), flows = np.zeros((2, len(keys))), sparse.csr_array((len(keys), len(keys)))
    for seen in stretches:
        places, values = np.searchsorted(keys, seen.states @ factors), smooth(seen.states)
        counts[places] += seen.counts
        errors[places] += seen.costs + seen.flows @ values - seen.counts * values
        arcs = seen.flows.tocoo()
        flows += sparse.csr_array((arcs.data, (places[arcs.row], places[arcs.col])), flows.shape)
    is_frequent = counts >= _FEWEST_VISITS
    if not is_frequent.any():
        return smooth
    prior = np.clip(prior_share * (counts.sum() - flows.diagonal().sum()), 1, _STRONGEST_PRIOR)
    errors = (errors - counts * errors.sum() / counts.sum())[is_frequent]
    flows = flows[is_frequent][:, is_frequent]
    totals = counts[is_frequent] - flows.diagonal() + prior
    flows -= sparse.diags_array(flows.diagonal())  # the sweeps would crawl through loops
    corrections = np.zeros(len(errors))
    for _ in range(_SWEEPS):
        corrections = (errors + flows @ corrections) / totals
    return replace(smooth, keys=keys[is_frequent], corrections=corrections)


def combined(base: Potential, size: float, other: Potential) -> Potential:
    """Return `base + size * other`, with the latter's barrier and only the largest corrections."""
    keys, places = np.unique(np.concatenate([base.keys, other.keys]), return_inverse=True)
    corrections = np.zeros(len(keys))
    np.add.at(corrections, places, np.concatenate([base.corrections, size * other.corrections]))
    kept = np.sort(np.argsort(np.abs(corrections))[-_MOST_STATES:])
    weights = base.weights + size * other.weights
    return Potential(base.features, weights, keys[kept], corrections[kept], other.trusted)
