"""Flatten a policy over many components into a few planes that can be drawn.

Each cell sums over the components that are not shown, weighted by how often the policy visits them,
so no regret is left out.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from planners import Policy, Regret
from planners.exact.tables import batches
from planners.policies.policy import choice_slices
from qenvs import Model
from qenvs.description import Floats, State
from qstudy.results import Axis, PolicyMap, View
from qstudy.running.planes import Wishes, find_views
from qstudy.running.visits import Visits, visits_of


def choose_views(model: Model, optimum: Regret) -> list[View]:
    """Return the planes in which all policies for this model are shown."""
    return find_views(model, visits_of(optimum), Wishes())


def map_policy(model: Model, views: list[View], policy: Policy, regret: Regret) -> list[PolicyMap]:
    """Return a policy's actions, visits and regret in each view."""
    return map_visits(model, views, policy, visits_of(regret)) if views else []


def map_visits(model: Model, views: list[View], policy: Policy, visits: Visits) -> list[PolicyMap]:
    """Likewise for any visits, such as those to a slice of the states."""
    totals = [np.zeros((_cell_count(view), 2 + len(view.actions))) for view in views]
    slices, dynamics = choice_slices(model), model.dynamics
    open_rows = np.flatnonzero(visits.weights.any(axis=1))
    for rows in (open_rows[part] for part in batches(len(open_rows))):
        states = visits.states[rows]
        taken, masks = policy.probabilities(dynamics.observe(states)), dynamics.masks(states)
        for view, total in zip(views, totals, strict=True):
            shares = _unmasked(taken[:, slices[view.choice]], masks[:, slices[view.choice]])
            weights = visits.weights[rows, view.choice]
            columns = visits.frequencies[rows], visits.losses[rows], shares * weights[:, None]
            inside = weights > 0
            if view.split:
                inside &= states[:, view.split[0]] == view.split[1]
            np.add.at(total, _cells(view, states[inside]), np.column_stack(columns)[inside])
    return [_packed(total) for total in totals]


def _unmasked(probabilities: Floats, masks: NDArray[np.bool_]) -> Floats:
    """A masked action counts for the first allowed one, as in the env."""
    shares = probabilities * masks
    shares[np.arange(len(shares)), masks.argmax(axis=1)] += (probabilities * ~masks).sum(axis=1)
    return shares


def _cell_count(view: View) -> int:
    return view.x.cells * (view.y.cells if view.y else 1)


def _cells(view: View, states: State) -> State:
    def along(axis: Axis | None) -> Any:
        return np.minimum(states[:, axis.component] // axis.width, axis.cells - 1) if axis else 0

    return along(view.y) * view.x.cells + along(view.x)


def _packed(total: Floats) -> PolicyMap:
    weights = total[:, 2:].sum(axis=1)
    cells = np.flatnonzero(weights > 0)
    visits, regret = ([float(f"{value:.4g}") for value in total[cells, k]] for k in (0, 1))
    shares = np.rint(100 * total[cells, 2:] / weights[cells, None]).astype(int)
    return PolicyMap(cells.tolist(), visits, regret, shares.tolist())
