"""Find out whether the optimal policy wins by not serving, which seldom is what was meant."""

from dataclasses import replace
from itertools import islice

import numpy as np

from planners.exact.bellman import Bellman
from planners.exact.flows import branches_of, completes_in, is_full, overflow
from planners.exact.iteration import policy_iteration
from planners.exact.tables import Tables
from qenvs import Model
from qenvs.description import Floats

_OFTEN = 0.1  # the share of time that a queue is full
_ALWAYS = 0.999
_ITERATIONS = 30  # to find a policy that is full far less often


def neglect(model: Model, tables: Tables, posts: Floats, discount: float | None) -> str | None:
    """Return how and why a policy with this distribution over the posts neglects its customers."""
    how = _serves_nobody(model, tables, posts) or _lets_all_leave(model, tables, posts)
    how = " It also ".join(filter(None, [how, _keeps_full(model, tables, posts)]))
    if not how:
        return None
    cures = type(model).cures_for_neglect + ("; or raise the discount" if discount else "")
    return (
        f"The optimal policy {how} So the optimum may not be the one that you mean, and a policy "
        f"that serves everyone gets a gap for it. To make serving pay, {cures}."
    )


def _serves_nobody(model: Model, tables: Tables, posts: Floats) -> str | None:
    likely = np.flatnonzero(posts > 1e-9 / len(posts))
    if completes_in(model, tables, likely) or not completes_in(
        model, tables, np.arange(len(posts))
    ):
        return None
    return "serves nobody, since turning customers away or letting them leave costs less."


def _lets_all_leave(model: Model, tables: Tables, posts: Floats) -> str | None:
    """A queue is never served if its customers hang up as fast as they join it."""
    dynamics = model.dynamics
    leaving = np.array([event.abandonment for event in dynamics.events])
    if not leaving.any():
        return None
    joined, left = np.zeros((2, len(dynamics.components)))
    for rows, states, branches in branches_of(
        model, tables, np.flatnonzero(posts > 1e-9 / len(posts))
    ):
        flows = posts[rows, None] * branches.rates[:, :-1]
        changes = branches.successors[:, :-1] - states[:, None]
        joined += np.einsum("re,rec->c", flows, np.maximum(changes, 0))
        left -= np.einsum("re,rec->c", flows[:, leaving], changes[:, leaving])
    names = [dynamics.components[q].name for q in dynamics.queues if left[q] > _ALWAYS * joined[q]]
    if not names:
        return None
    return f"serves nobody in {' or '.join(names)}, since letting them leave costs less."


def _keeps_full(model: Model, tables: Tables, posts: Floats) -> str | None:
    dynamics, share = model.dynamics, overflow(model, tables, posts)
    if share < _OFTEN:
        return None
    shares = {
        dynamics.components[queue].name: posts @ (tables.levels(tables.post_keys, queue) == high)
        for queue in dynamics.queues
        if (high := dynamics.highs[queue])
    }
    name = max(shares, key=shares.__getitem__, default=None)
    if name is None or (shares[name] < _ALWAYS and not _can_stay_below(model, tables, share / 2)):
        return None
    return (
        f"keeps {name} full {shares[name]:.0%} of the time, since arrivals that are lost at a full "
        "queue cost less than those that are served."
    )


def _can_stay_below(model: Model, tables: Tables, share: float) -> bool:
    """Whether some policy has a full queue less often than that. If not, it is simply overload."""
    free = replace(tables, option_lumps=np.zeros(len(tables.option_lumps)))
    bellman = Bellman(free, is_full(model, tables, tables.post_keys).astype(float))
    for step in islice(policy_iteration(bellman), _ITERATIONS):
        if not step.lower < share < step.upper:
            return step.upper <= share
    return False
