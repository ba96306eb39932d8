"""Cao and Wan's Algorithm 3p for a closed network, without a list of its states."""

import numpy as np
from numpy.typing import ArrayLike

from planners import checks
from planners.estimates import Estimate
from planners.perturbation.chains.direct import refuse_new_arcs, weigh_moves
from planners.perturbation.network.closed import ClosedNetwork, Cost, moves_of
from planners.perturbation.paths import Path
from qenvs.description import Floats, Integers
from qenvs.errors import InputError


def direct_network_derivative(
    path: Path,
    network: ClosedNetwork,
    cost: Cost,
    *,
    window: float,
    rate_changes: ArrayLike = 0,
    routing_changes: ArrayLike | None = None,
    centred: bool = True,
) -> Estimate:
    """Return the derivative of a closed network's time-average cost, estimated by Algorithm 3p.

    States are never listed, so the network may be of any size. Its rates must be constant.

    Args:
        path: A simulated or recorded path of `network`.
        network: The network.
        cost: `cost(queues, rates)`, as for `realization_factors`. If it depends on the rates,
            that effect is included.
        window: Time over which a move's effect is counted.
        rate_changes: How fast each station's rate changes.
        routing_changes: How fast each routing probability changes; rows sum to 0.
        centred: As for `direct_derivative`.
    """
    network.require_constant_rates("Algorithm 3p")
    rate_change = checks.one_each("rate_changes", rate_changes, network.stations, "station")
    flows = network.rates[:, None] * network.routing
    changes = rate_change[:, None] * network.routing
    if routing_changes is not None:
        matrix = checks.square_matrix("routing_changes", routing_changes, network.stations)
        checks.row_sums("routing_changes", matrix, 0)
        refuse_new_arcs("routing_changes", matrix, network.routing, diagonal=False)
        changes += network.rates[:, None] * matrix.toarray()
    elif not rate_change.any():
        raise InputError("Nothing changes: give rate_changes, routing_changes or both.")
    # A customer who returns to the same station leaves the state as it was.
    np.fill_diagonal(flows, 0)
    np.fill_diagonal(changes, 0)

    def weights(queues: Integers) -> tuple[Floats, Floats, Floats]:
        move, busy = moves_of(queues), queues[:-1] > 0
        leaving = busy @ flows.sum(axis=1)
        speedup = busy @ changes.sum(axis=1) / leaving
        return (changes[move] / flows[move])[:, None], speedup[:, None], leaving

    return weigh_moves(
        network.steps(path),
        lambda queues: network.cost_rates(cost, queues),
        weights,
        1,
        window,
        centred,
        lambda queues: network.cost_slopes(cost, queues) @ rate_change[:, None],
    )[0]
