"""Closed-form relative value functions of single queues.

Each function returns the long-run average cost `g` per unit of time and the solution `V` of the
Poisson equations `g = cost(x) + sum_y rate(x, y) (V(y) - V(x))` with `V(empty) = 0`. An increment
is what one more job adds to `V`. The formulas are those of Bhulai, "Value Function Approximation
in Complex Queueing Systems", rearranged so that they neither overflow nor cancel.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
