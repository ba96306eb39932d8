"""Judge a policy, and map it on the axes where its decisions differ."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import planners
from planners import EnvLike, Policy, PolicyLike, Solution
from planners.exact.regret import optimum_of
from planners.exact.units import UNITS, Criterion, check_criterion
from planners.policies.adapters import as_policy
from planners.policies.table import split_actions
from planners.policies.wrappers import view_of
from qenvs import InputError, Model
from qstudy.messages import percent
from qstudy.plots.drawing import Sheet
from qstudy.plots.wishes import Slice, read_wishes
from qstudy.results import View
from qstudy.running.maps import map_visits
from qstudy.running.planes import Wishes, find_views
from qstudy.running.visits import Visits, losses_of, visits_of, weigh


def plot_policy(
    env: EnvLike,
    policy: PolicyLike | Solution,
    *,
    x: str | int | None = None,
    y: str | int | None = None,
    at: Mapping[Any, Any] | None = None,
    choice: int | None = None,
    up_to: int | None = None,
    deterministic: bool = True,
) -> Figure:
    """Return a figure of a policy's actions, on the axes where its decisions differ most.

    A cell sums over the other components, weighted by the policy's visits, and is striped if
    several actions are taken there. Routine states, whose mask alone tells the action, give way
    to the others. A cell fades if it is seldom visited, and is blank if it offers no choice. The
    figure is not registered with pyplot: display it, or call its `savefig`.

    Args:
        env: As in `planners.evaluate`. The axes are the model's own, whatever the wrappers.
        policy: Anything that `planners.evaluate` takes, or a `planners.Solution`.
        x: The component on the horizontal axis, by its name in `observation_names` or its index.
        y: Likewise for the vertical axis.
        at: Values of other components, such as `{"position": "queue 1", "jobs[2]": 0}`. Only
            the states with these values are shown.
        choice: Which of several choices to show. By default, the four that vary most.
        up_to: The largest count on the axes. By default they hold nearly all of the visits.
        deterministic: As in `planners.evaluate`.

    Examples:
        >>> env = gym.make("qenvs/Polling-v0")
        >>> figure = plot_policy(env, planners.solve(env), at={"position": "queue 1"})
        >>> figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()
        ('jobs[0]', 'jobs[1]')
    """
    model, judged = _judged(env, policy, deterministic)
    wishes, part = read_wishes(model, x, y, at, choice, up_to)
    found = planners.evaluate(model, judged)
    assert found._weights is not None
    rows = part.rows(found.observations)
    actions = split_actions(model, found._tables.top_actions(found._weights))[rows]
    seen, losses = found.observations[rows], np.zeros(len(actions))
    visits = _rescaled(weigh(model, seen, found.stationary[rows], losses, actions, actions))
    views = _views(visits, wishes, part)
    sheet = Sheet(views, f"Cost {found.cost:.6g} {UNITS['average']}", str(part))
    return sheet.of_policy(map_visits(model, views, judged, visits))


def plot_regret(
    env: EnvLike,
    policy: PolicyLike | Solution,
    *,
    x: str | int | None = None,
    y: str | int | None = None,
    at: Mapping[Any, Any] | None = None,
    choice: int | None = None,
    up_to: int | None = None,
    deterministic: bool = True,
    criterion: Criterion = "average",
    solution: Solution | None = None,
) -> Figure:
    """Return a figure of where a policy loses, beside its actions and the optimal ones.

    The axes are those that tell most about the two actions. Both are weighted by the policy's own
    visits, so a cell differs between them only if the decisions do. The arguments are those of
    `plot_policy` and `planners.regret`.
    """
    model, judged = _judged(env, policy, deterministic)
    wishes, part = read_wishes(model, x, y, at, choice, up_to)
    check_criterion(model, criterion)
    best = optimum_of(model, solution, criterion)
    found = planners.regret(model, judged, criterion=criterion, solution=best)
    visits, cost = visits_of(found, part.rows(found.observations)), found.evaluation.cost
    # Rounding is not drawn as regret.
    is_optimal = cost <= best.bounds[1] + 1e-7 * abs(best.cost)
    whole = losses_of(found).sum()
    visits = _rescaled(visits, np.inf if is_optimal else whole or np.inf)
    views = _views(visits, wishes, part)
    gap = "no gap" if is_optimal else f"a gap of {percent(found.gap)}"
    title = f"Cost {cost:.6g} {UNITS[criterion]} against {best.cost:.6g}: {gap}"
    maps = (map_visits(model, views, each, visits) for each in (best.policy, judged))
    return Sheet(views, title, str(part)).of_regret(*maps)


def _judged(env: EnvLike, policy: Any, deterministic: bool) -> tuple[Model, Policy]:
    """A solution reads the model's own observations, whatever the env's wrappers show."""
    if isinstance(policy, Solution):
        return as_policy(view_of(env).model, policy.policy)
    return as_policy(env, policy, deterministic)


def _rescaled(visits: Visits, whole_loss: float = 1.0) -> Visits:
    """Return the losses as shares of the whole, and the frequencies as shares of the slice's."""
    frequencies = visits.frequencies / (visits.frequencies.sum() or 1.0)
    return replace(visits, frequencies=frequencies, losses=visits.losses / whole_loss)


def _views(visits: Visits, wishes: Wishes, part: Slice) -> list[View]:
    if views := find_views(part.model, visits, wishes):
        return views
    which = "" if wishes.choice is None else f" in choice {wishes.choice}"
    raise InputError(
        f"{part.model.dynamics.name} has nothing to decide{which}{part}, so there is no map to "
        "draw." + " Give other values." * bool(part.values or which)
    )
