"""Find out whether the optimal policy wins by not serving, which seldom is what was meant."""

from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from planners.exact.criteria import bellman_for
from planners.exact.flows import branches_of, has_stopped_serving, is_full, overflow
from planners.exact.iteration import policy_iteration
from planners.exact.tables import Tables
from qenvs import Model
from qenvs.description import Floats, Integers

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
    if not has_stopped_serving(model, tables, _likely(posts)):
        return None
    return "serves nobody, since turning customers away or letting them leave costs less."


def _likely(posts: Floats) -> Integers:
    return np.flatnonzero(posts > 1e-9 / len(posts))


def _lets_all_leave(model: Model, tables: Tables, posts: Floats) -> str | None:
    """A queue is never served if its customers hang up as fast as they join it."""
    dynamics = model.dynamics
    leaving = np.array([event.abandonment for event in dynamics.events])
    if not leaving.any():
        return None
    joined, left = np.zeros((2, len(dynamics.components)))
    for rows, states, branches in branches_of(model, tables, _likely(posts)):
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
    fulls = {
        dynamics.components[queue].name: tables.levels(tables.post_keys, queue) == high
        for queue, high in zip(dynamics.queues, dynamics.highs[dynamics.queues], strict=True)
    }
    name = max(fulls, key=lambda each: posts @ fulls[each])
    own_share = posts @ fulls[name]
    # If no policy can do much better, the system is simply overloaded.
    is_given_up = own_share > _ALWAYS and _can_avoid(tables, fulls[name], 0.99)
    if not (is_given_up or _can_avoid(tables, is_full(model, tables, tables.post_keys), share / 2)):
        return None
    return (
        f"keeps {name} full {own_share:.0%} of the time, since arrivals that are lost at a full "
        "queue cost less than those that are served."
    )


def _can_avoid(tables: Tables, is_bad: Any, share: float) -> bool:
    """Whether some policy spends less than that share in these posts."""
    free = replace(tables, option_lumps=np.zeros(len(tables.option_lumps)))
    for step in islice(policy_iteration(bellman_for(free, is_bad.astype(float))), _ITERATIONS):
        if not step.lower < share < step.upper:
            return step.upper <= share
    return False
