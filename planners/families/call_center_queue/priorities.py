"""Rules that rank the pairs of a skill and a group once and for all."""

import numpy as np

from planners.families.parts.centre import best_of, rounded
from planners.policies.rule import Rule
from qenvs.description import Floats, Parameters, State
from qenvs.families.call_center_queue import CallCenterQueue

_LONGEST_STRIDE = 32


def c_mu(model: CallCenterQueue) -> Rule:
    """Never idle. Take the pair with the highest holding cost times service rate.

    With hang-ups the cost includes theirs, and is divided by the patience rate: the c-mu/theta
    rule. Calls that never hang up then come first. Ties go to the group with the fewest skills, and
    then to the longest queue.
    """
    p = model.dynamics.parameters
    return _ranked(model, _places(_urgency(p), _breadth(p)), np.zeros(len(p.pairs), dtype=int))


def reserve(model: CallCenterQueue) -> Rule:
    """Return `with_reserve` at the best threshold, which is found by simulation."""
    p = model.dynamics.parameters
    if not _is_held(p).any():
        return with_reserve(model, 0)

    def is_better(threshold: int, than: int) -> bool:
        rules = [with_reserve(model, each) for each in (than, threshold)]
        return best_of(model, rules) is rules[1]

    # The cost falls and then rises. So stride on while that pays, and then halve the stride.
    best, stride = 0, 1
    while stride <= _LONGEST_STRIDE and is_better(best + stride, best):
        best, stride = best + stride, 2 * stride
    while stride := stride // 2:
        near = (each for each in (best + stride, best - stride) if each > 0)
        best = next((each for each in near if is_better(each, best)), best)
    return with_reserve(model, best)


def with_reserve(model: CallCenterQueue, threshold: int) -> Rule:
    """Use the group with the fewest skills, and then go by `c_mu`, but hold generalists back.

    A group is kept for its most urgent skill, among those that no narrower group has if there are
    any. It takes another call only if its other free agents and that skill's other waiting calls
    number `threshold` or more, or the queue is full. Where it may not idle, it takes those last.
    """
    p = model.dynamics.parameters
    return _ranked(model, _places(_breadth(p), _urgency(p)), threshold * _is_held(p))


def _urgency(p: Parameters) -> State:
    """Return each pair's place by its index, the highest first."""
    skill, group = p.pairs.T
    patience = p.patience_rates[skill]
    costs = p.holding_costs[skill] + patience * p.abandonment_costs[skill]
    index = costs * p.skill_rates[skill, group] / np.where(patience > 0, patience, 1)
    stays = (patience == 0) & (costs > 0)
    highest = np.where(stays, index[stays].max(initial=0), index[~stays].max(initial=0))
    return _places(~stays, -rounded(index / np.where(highest > 0, highest, 1)))


def _breadth(p: Parameters) -> State:
    return p.capable.sum(axis=0)[p.pairs[:, 1]]


def _is_held(p: Parameters) -> State:
    """Return whether each pair is any but the one that its group is kept for. A tie leaves none."""
    (skill, group), breadth = p.pairs.T, p.capable.sum(axis=0)
    narrowest = np.where(p.capable & (p.agents > 0), breadth, p.busy).min(axis=1)
    urgency = _places(narrowest[skill] < breadth[group], _urgency(p))
    first = np.full(len(p.agents), len(group))
    np.minimum.at(first, group, urgency)
    is_first = urgency == first[group]
    return ~is_first | (np.bincount(group, is_first)[group] > 1)


def _places(*keys: np.ndarray) -> State:
    """Sort by the first key, then by the next, and return the places. Equal items share one."""
    return np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()


def _ranked(model: CallCenterQueue, places: State, thresholds: State) -> Rule:
    return Rule(model, _by_place, {"places": places, "thresholds": thresholds})


def _by_place(p: Parameters, q: Parameters, state: State, scores: Floats) -> None:
    if state[p.deciding] == 0:
        return
    wait = len(p.pairs)
    for pair in range(wait):
        skill = p.pair_skill[pair]
        calls, free = state[skill], p.pair_agents[pair] - state[p.pair_busy[pair]]
        is_held = calls + free - 2 < q.thresholds[pair] and calls < p.capacity[skill]
        scores[pair] = q.places[pair] + 1 / (calls + 1) + is_held * (wait + 1)
    scores[wait] = wait + 1
