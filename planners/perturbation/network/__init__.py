"""For a closed network and a path of its queue lengths, or a network with blocking."""

from planners.perturbation.network.closed import ClosedNetwork, Cost

__all__ = ["ClosedNetwork", "Cost"]
