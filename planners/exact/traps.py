"""Find out whether a policy's long-run cost is that of a trap, which a run may never show."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from planners.exact.chain import PolicyChain
from planners.exact.flows import has_stopped_serving
from planners.exact.tables import decode
from planners.markov.classes import reached_from, recurrent_classes
from planners.markov.passage import is_quick, passage
from qenvs import Model
from qenvs.compiled.dynamics import Dynamics
from qenvs.description import Floats, Integers
from qenvs.registry import EPISODE_STEPS
from qenvs.reprs import short_repr

_RARE = EPISODE_STEPS
_SLOWEST_FILLING = 1e7  # steps
_MATTERS = 1e-3  # a share of the time, or of the cost


@dataclass(frozen=True)
class Trap:
    """States that a policy ends up in, and does not leave or hardly ever.

    Attributes:
        description: What the policy does there, in the model's words.
        steps: The expected steps from the start until the policy is caught.
        chance: The probability that it ends in this trap, and not elsewhere.
        cost_before: The mean cost per unit of time until then, whatever the criterion.
        is_bound: Whether `steps` is only a lower bound, as it may be in a very large model.
        is_from_the_start: Whether the policy neglects a queue all along, and not after some event.
    """

    description: str
    steps: float
    chance: float
    cost_before: float
    is_bound: bool = False
    is_from_the_start: bool = False

    __repr__ = short_repr

    @property
    def finding(self) -> str:
        """The trap and the way into it, in whole sentences."""
        who = f"With probability {self.chance:.3g}, this" if self.chance < 0.9995 else "This"
        if self.steps == 0:
            return f"{who} policy {self.description}, from the first step on."
        steps = min(float(f"{self.steps:.3g}"), 1e300)
        about = "over" if self.is_bound or steps == 1e300 else "about"
        return (
            f"{who} policy {self.description}. From the start that takes {about} "
            f"{steps:{',.0f' if steps < 1e9 else '.3g'}} steps, at a mean cost of "
            f"{self.cost_before:.4g} per unit of time until then. The long-run cost counts only "
            "what comes after."
        )

    def __str__(self) -> str:
        return f"{self.finding} evaluate(..., horizon=steps) gives the cost of a run."


def find_trap(model: Model, chain: PolicyChain, law: Floats) -> Trap | None:
    """Return the trap that decides the cost of a chain with the long-run distribution `law`."""
    dynamics = model.dynamics
    classes = recurrent_classes(chain.rates, chain.start)[1]
    classes.sort(key=lambda members: -law[members].sum())
    is_recurrent = np.zeros(len(law), dtype=bool)
    is_recurrent[np.concatenate(classes)] = True

    def trap(description: str, chance: float, is_target: Any, all_along: bool = False) -> Trap:
        way = passage(chain.rates, chain.costs, chain.start, is_target)
        return Trap(description, way.steps, float(chance), way.cost, way.is_bound, all_along)

    likely = [members for members in classes if law[members].sum() > 1e-9]
    for members in likely:
        if queues := _stuck_queues(dynamics, chain, members):
            all_along = not any(_ever_falls(chain, queue) for queue in queues)
            words = _stops_serving(dynamics, queues, all_along)
            return trap(words, law[members].sum(), is_recurrent, all_along)
    for members in likely:
        if has_stopped_serving(model, chain.tables, chain.visited(members)[1]):
            return trap("stops serving anyone, for good", law[members].sum(), is_recurrent)
    cost = law @ chain.costs
    costs = [law[each] @ chain.costs[each] / law[each].sum() for each in likely]
    if np.ptp(costs) > _MATTERS * abs(cost):
        worst = likely[int(np.argmax(costs))]
        where = _place(dynamics, chain, worst, law)
        words = (
            f"stays {where} for good, at a cost of {max(costs):.4g} per unit of time, while other "
            f"runs end at {min(costs):.4g}"
        )
        return trap(words, law[worst].sum(), is_recurrent)
    for is_inside in _suspects(dynamics, chain, law):
        share, is_target = law[is_inside].sum(), is_inside.copy()
        for members in classes:  # a walk that ends in another class would never arrive
            is_target[members] |= not is_inside[members].any()
        if is_quick(chain.rates, chain.start, is_target, _RARE / share / 4):
            continue
        found = trap(
            f"gets caught {_place(dynamics, chain, np.flatnonzero(is_inside), law)}", 1, is_target
        )
        is_unseen = abs(found.cost_before - cost) > _MATTERS * abs(cost)
        is_slow = found.steps * share > _RARE
        if is_slow and is_unseen and not _fills_gradually(dynamics, chain, law, is_target, found):
            return found
    return None


def _fills_gradually(
    dynamics: Dynamics, chain: PolicyChain, law: Floats, is_target: Any, found: Trap
) -> bool:
    """Whether the way is plain overload. A queue then spends that time rising, and not waiting."""
    if not len(dynamics.queues) or found.steps > _SLOWEST_FILLING:
        return False
    lengths = sum(_levels(chain, queue) for queue in dynamics.queues) + np.zeros(len(law))
    before = passage(chain.rates, lengths, chain.start, is_target).cost
    return bool(0.25 * (law @ lengths) < before < law @ lengths)


def _levels(chain: PolicyChain, component: int) -> Integers:
    return chain.tables.levels(chain.keys, component)


def _stuck_queues(dynamics: Dynamics, chain: PolicyChain, members: Integers) -> list[int]:
    """Return the queues that are full all through a class, before each decision and after it."""
    tables, (decisions, posts) = chain.tables, chain.visited(members)
    keys = np.append(tables.decision_keys[decisions], tables.post_keys[posts])
    limits = {queue: dynamics.highs[queue] for queue in dynamics.queues.tolist()}
    return [
        queue
        for queue, high in limits.items()
        # The least key usually settles it.
        if high and all((tables.levels(some, queue) == high).all() for some in (keys[:1], keys))
    ]


def _ever_falls(chain: PolicyChain, queue: int) -> bool:
    levels, reached = _levels(chain, queue), reached_from(chain.rates, chain.start)
    arcs = chain.rates[reached].tocoo()
    return bool((levels[arcs.col] < levels[reached[arcs.row]]).any())


def _stops_serving(dynamics: Dynamics, queues: list[int], all_along: bool) -> str:
    names = " and ".join(dynamics.components[queue].name for queue in queues)
    what = f"never serves {names}" if all_along else f"stops serving {names} for good"
    return f"{what}, which then {'stays' if len(queues) == 1 else 'stay'} full"


def _suspects(dynamics: Dynamics, chain: PolicyChain, law: Floats) -> Any:
    """Yield sets that a run must meet: the likeliest states, and those where a queue is full."""
    likeliest = np.sort(law[law > 0.5 / len(law)])[::-1]
    yield law >= likeliest[np.argmax(likeliest.cumsum() >= 0.5)]
    for queue in dynamics.queues.tolist():
        is_full = _levels(chain, queue) == dynamics.highs[queue]
        if law[is_full].sum() > _MATTERS:
            yield is_full


def _place(dynamics: Dynamics, chain: PolicyChain, members: Integers, law: Floats) -> str:
    state = decode(chain.tables.radices, chain.keys[members[[np.argmax(law[members])]]])[0]
    return f"around the state ({dynamics.state_in_words(state[: dynamics.observed])})"
