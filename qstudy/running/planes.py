"""Choose the planes through the states on which a policy's decisions differ most.

That a server cannot serve an empty queue is no decision. So a plane is judged by what it tells
about the action to someone who knows the mask, as much as to someone who does not.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from qenvs import Model
from qenvs.description import Floats, State
from qstudy.results import Axis, View
from qstudy.running.visits import Visits

MAX_VIEWS = 4
_MAX_CELLS, _MIN_CELLS = 20, 9  # along one axis
_MOST_ASKED_CELLS = 64
_SHOWN = 0.999  # of the decisions lie inside the axes
_SAMPLE = 20_000  # most visited states, on which the axes are chosen
_NEGLIGIBLE = 1e-4  # entropy per decision, such as a truncation's edge gives

_Plane = tuple[int, ...]  # one or two components
_Split = tuple[int, int] | None  # a component and its value


@dataclass(frozen=True)
class Wishes:
    """What a user has settled. Components are given by number.

    Attributes:
        x: The horizontal axis.
        y: The vertical axis.
        choice: The only choice that is shown.
        up_to: The largest count on the axes.
    """

    x: int | None = None
    y: int | None = None
    choice: int | None = None
    up_to: int | None = None


@dataclass(frozen=True)
class _Decisions:
    """States in which one choice is open, with their masks, actions and how often they occur."""

    states: State
    masks: State  # equal for equal masks
    actions: State
    weights: Floats

    def where(self, split: _Split) -> "_Decisions":
        """Return those with one value of a component."""
        rows = self.states[:, split[0]] == split[1] if split else slice(None)
        return _Decisions(*(each[rows] for each in vars(self).values()))

    def uncertainty(self, plane: _Plane = ()) -> Floats:
        """Return the summed action's entropy given a plane, with the mask and without."""
        known = [self.states[:, component] for component in plane]
        givens = [*known, self.masks], [*known, np.zeros_like(self.masks)]
        return np.array(
            [self._entropy([*each, self.actions]) - self._entropy(each) for each in givens]
        )

    def best_plane(self, planes: list[_Plane], scales: Floats) -> tuple[float, _Plane]:
        """Return the least uncertainty that a plane leaves, and the first plane that does."""
        # Rounding keeps noise from deciding between symmetric planes.
        found = [(round(float(self.uncertainty(each) @ scales), 4), each) for each in planes]
        return min(found, key=lambda each: each[0])

    def _entropy(self, columns: list[State]) -> float:
        keys = np.ravel_multi_index(columns, [each.max(initial=0) + 1 for each in columns])
        shares = np.bincount(np.unique(keys, return_inverse=True)[1], self.weights)
        return float(-(shares * np.log(shares)).sum())


def find_views(model: Model, visits: Visits, wishes: Wishes) -> list[View]:
    """Return the views that tell most about the actions."""
    is_open = visits.weights > 0
    samples = {
        choice: _sample(visits, choice, np.flatnonzero(rows))
        for choice, rows in enumerate(is_open.T)
        if rows.any() and wishes.choice in (None, choice)
    }
    ranked = sorted(samples, key=lambda choice: -round(samples[choice].uncertainty()[0], 4))
    views: list[View] = []
    for choice in ranked[:MAX_VIEWS]:
        room = MAX_VIEWS // min(len(ranked), MAX_VIEWS)
        # Where nothing differs, the plane is that of the choice where most does.
        lead = [axis.component for view in views[:1] for axis in (view.x, view.y) if axis]
        states = visits.states[is_open[:, choice]]
        views += _views(model, choice, states, samples[choice], room, wishes, tuple(lead))
    return sorted(views, key=lambda view: view.choice)


def _sample(visits: Visits, choice: int, rows: State) -> _Decisions:
    """A state counts by its share of the decisions, and by what is lost there.

    If the action is the same in all that count, as in a trap, every state counts alike.
    """

    def decisions(some: State, weights: Floats) -> _Decisions:
        masks, actions = visits.masks[some, choice], visits.actions[some, choice]
        return _Decisions(visits.states[some], masks, actions, weights)

    weights = visits.weights[:, choice] / visits.weights[:, choice].sum() + visits.losses
    often = rows[np.argsort(-weights[rows], kind="stable")[:_SAMPLE]]
    drawn = np.random.default_rng(0).permutation(rows)[:_SAMPLE]
    found = decisions(often, weights[often]), decisions(drawn, np.full(len(drawn), 1 / len(drawn)))
    return next((each for each in found if each.uncertainty()[1] > _NEGLIGIBLE), found[0])


def _views(
    model: Model,
    choice: int,
    states: State,
    sample: _Decisions,
    room: int,
    wishes: Wishes,
    lead: _Plane,
) -> list[View]:
    """Return one view of a choice, or one per value of a label if that tells clearly more."""
    dynamics = model.dynamics
    varying = np.flatnonzero(np.ptp(states, axis=0)).tolist()
    planes = sorted(_planes(model, varying, wishes), key=lambda plane: plane != lead)
    axes = {component for plane in planes for component in plane}
    splits = [each for each in varying if dynamics.components[each].labels and each not in axes]
    ways: list[list[_Split]] = [[None]]
    ways += [[(each, value) for value in np.unique(states[:, each]).tolist()] for each in splits]
    scales = 1 / np.maximum(sample.uncertainty(), _NEGLIGIBLE)
    found = [
        {split: sample.where(split).best_plane(planes, scales) for split in way}
        for way in ways
        if len(way) <= room
    ]
    best = min(found, key=lambda way: sum(each[0] for each in way.values()) * (1 + len(way) / 20))
    views = []
    for split, (_, plane) in best.items():
        x, *y = (_axis(model, each, states, sample, wishes.up_to) for each in plane)
        shown = {*plane, split and split[0]}
        hidden = tuple(dynamics.components[each].name for each in varying if each not in shown)
        title = f"{dynamics.components[split[0]].name} = {dynamics.word(*split)}" if split else ""
        views.append(
            View(choice, dynamics.actions[choice], x, y[0] if y else None, split, title, hidden)
        )
    return views


def _planes(model: Model, varying: list[int], wishes: Wishes) -> list[_Plane]:
    """Return the planes to choose from. A label is an axis only if the counts are too few."""
    asked = tuple(each for each in (wishes.x, wishes.y) if each is not None)
    free, wanted = [each for each in varying if each not in asked], 2 - len(asked)
    counts = [each for each in free if model.dynamics.components[each].role != "label"]
    others = counts if len(counts) >= wanted else counts + [e for e in free if e not in counts]
    rests = itertools.combinations(others, min(wanted, len(others)))
    return [((*rest, *asked) if wishes.x is None else (*asked, *rest)) or (0,) for rest in rests]


def _axis(model: Model, index: int, states: State, sample: _Decisions, up_to: int | None) -> Axis:
    component, values = model.dynamics.components[index], int(states[:, index].max()) + 1
    if component.labels and values <= _MAX_CELLS:
        return Axis(index, component.name, values, labels=tuple(component.labels[:values]))
    reached = np.cumsum(np.bincount(sample.states[:, index], sample.weights))
    usual = int(np.searchsorted(reached, _SHOWN * reached[-1])) + 1
    shown = min(values, max(usual + 2, _MIN_CELLS) if up_to is None else up_to + 1)
    most = _MAX_CELLS if up_to is None else _MOST_ASKED_CELLS
    width = math.ceil(shown / most) if shown > (1.5 if up_to is None else 1) * most else 1
    cells = min(math.ceil(shown / width), most)
    return Axis(index, component.name, cells, width, is_open=cells * width < values)
