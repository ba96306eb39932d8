"""Index rules and lower bounds for multiclass networks.

The servers choose in turn. Each takes the class with the highest index, among the allowed ones
that have a job left for it.
"""

from collections.abc import Hashable, Iterator, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from planners.families.parts.programs import MOST_PAIRS, Program, balances, time_unit
from planners.families.parts.rules import end_to_end, positive, ranks
from planners.families.registry import Family, register_family
from planners.policies.rule import Rule
from qenvs.compiled.kernels import allowed
from qenvs.description import Floats, Parameters, State
from qenvs.families.network_scheduling import NetworkScheduling

_MOST_MOMENTS = 2_500  # variables in the second-moment programme


def in_order(model: NetworkScheduling, order: Sequence[int] | State) -> Rule:
    """Serve the first class in `order`."""
    count = len(model.laws)
    return _indexed(model, fixed=(count - ranks(order, count, "class"))[_classes(model)])


def last_buffer_first(model: NetworkScheduling) -> Rule:
    """Serve the class with the fewest services to go, on average; on a tie, the highest number."""
    count = len(model.laws)
    to_go = np.linalg.solve(np.eye(count) - model.routes, np.ones(count))
    return in_order(model, np.lexsort((-np.arange(count), to_go.round(9))))


def c_mu(model: NetworkScheduling) -> Rule:
    """Serve the class with the highest holding cost times service rate."""
    costs = model.dynamics.parameters.holding_costs
    return _indexed(model, fixed=costs[_classes(model)] * slot_rates(model))


def max_weight(model: NetworkScheduling) -> Rule:
    """Serve the class with the highest holding cost times jobs times service rate."""
    return _indexed(model, own=1.0)


def max_pressure(model: NetworkScheduling) -> Rule:
    """As `max_weight`, less the weight of the classes that come next. Idle if that is negative."""
    return _indexed(model, own=1.0, onward=1.0)


def slot_rates(model: NetworkScheduling) -> Floats:
    """Return the jobs per unit of time for each pair of a server and a class that it can serve."""
    p = model.dynamics.parameters
    return (p.service_rates / [law.mean for law in model.laws])[tuple(p.slots.T)]


def _classes(model: NetworkScheduling) -> State:
    return model.dynamics.parameters.slots[:, 1]


def _indexed(
    model: NetworkScheduling, fixed: Floats | float = 0.0, own: float = 0.0, onward: float = 0.0
) -> Rule:
    p, rates = model.dynamics.parameters, slot_rates(model)
    parameters = {
        **end_to_end("targets", [np.flatnonzero(row) for row in model.routes]),
        "fixed": fixed + np.zeros(len(rates)),
        "own": own * rates,
        "onward": onward * rates,
        "weights": positive(p.holding_costs),  # a class without weight could grow for ever
    }
    return Rule(model, _by_index, parameters)


def _by_index(p: Parameters, q: Parameters, state: State, scores: Floats) -> None:
    idle = len(p.capacity)
    for server in range(len(p.service_rates)):
        pick, highest = idle, -1e-300 if p.may_idle else -np.inf
        for slot in range(p.first_slot[server], p.first_slot[server + 1]):
            job_class, taken = p.slots[slot, 1], 0
            if p.is_shared[job_class]:
                for earlier in range(server):
                    taken += scores[earlier * (idle + 1) + job_class] < 0
            if state[job_class] > taken and allowed(p, state, server * (idle + 1) + job_class):
                index = _index(p, q, state, slot)
                if index > highest:
                    pick, highest = job_class, index + 1e-12 * abs(index)
        scores[server * (idle + 1) + pick] = -1.0


def _index(p: Parameters, q: Parameters, state: State, slot: int) -> float:
    job_class = p.slots[slot, 1]
    ahead = 0.0
    for arc in range(q.first[job_class], q.first[job_class + 1]):
        target = q.targets[arc]
        ahead += p.routing[job_class, target] * q.weights[target] * state[target]
    weight = q.weights[job_class] * state[job_class]
    return q.fixed[slot] + q.own[slot] * weight - q.onward[slot] * ahead


def flow_bound(model: NetworkScheduling) -> float | None:
    """The variables are each server's useful time on each class, the jobs, and the time full."""
    p, unit = model.dynamics.parameters, time_unit(model)
    # A full class holds back the jobs that would go to it, which shifts random routes.
    is_rerouted = model.capacity is not None and not np.isin(model.routes, (0, 1)).all()
    if is_rerouted or len(p.slots) * (model.routes > 0).sum(axis=1).max() > MOST_PAIRS:
        return None
    if len(p.slots) > MOST_PAIRS or not balances(model):
        return None
    program = _flow_program(model, unit)
    peaks = _peaks(model) * p.overflow_cost
    return program.minimum([*_named("jobs", p.holding_costs), *_named("full", peaks)])


def second_moments(model: NetworkScheduling) -> float | None:
    """Add that the mean of the product of any two classes' jobs does not drift.

    This is the programme of Bertsimas, Paschalidis and Tsitsiklis, "Optimization of Multiclass
    Queueing Networks". Its new variables are the mean jobs of a class, counted only while a server
    works on a given class.
    """
    p, unit, count = model.dynamics.parameters, time_unit(model), len(model.laws)
    is_plain = model.capacity is None and not model.modulation and (p.phase_at < 0).all()
    if not (is_plain and balances(model)) or len(p.slots) * count > _MOST_MOMENTS:
        return None
    program, rates = _flow_program(model, unit), unit * slot_rates(model)
    for slot, job_class in enumerate(p.slots[:, 1].tolist()):
        program.at_most([(("busy", slot), 1), (("while", slot, job_class), -1)], 0)
    for server, job_class in np.ndindex(len(p.service_rates), count):
        slots = range(p.first_slot[server], p.first_slot[server + 1])
        during = [(("while", slot, job_class), 1.0) for slot in slots]
        program.at_most([*during, (("jobs", job_class), -1)], 0)
    arrivals = unit * p.arrival_rates
    for one, other in combinations_with_replacement(range(count), 2):
        arriving = [(("jobs", one), arrivals[other]), (("jobs", other), arrivals[one])]
        serving = _product_drift(model, rates, one, other)
        program.equal([*arriving, *serving], -arrivals[one] * (one == other))
    return program.minimum(_named("jobs", p.holding_costs))


def _product_drift(
    model: NetworkScheduling, rates: Floats, one: int, other: int
) -> Iterator[tuple[Hashable, float]]:
    """Yield what each server's completions add to the drift of `jobs[one] * jobs[other]`."""
    for slot, origin in enumerate(model.dynamics.parameters.slots[:, 1].tolist()):
        to_one, to_other = model.routes[origin, one], model.routes[origin, other]
        is_one, is_other = origin == one, origin == other
        both = to_one * (one == other) - to_one * is_other - to_other * is_one + is_one * is_other
        yield ("while", slot, other), rates[slot] * (to_one - is_one)
        yield ("while", slot, one), rates[slot] * (to_other - is_other)
        yield ("busy", slot), rates[slot] * both


def _flow_program(model: NetworkScheduling, unit: float) -> Program:
    p, program, rates = model.dynamics.parameters, Program(), unit * slot_rates(model)
    servers, classes = p.slots.T
    for server in range(len(p.service_rates)):
        program.at_most(_named("busy", servers == server), 1)
    arrivals, peaks = model.mean_rates(p.arrival_rates), _peaks(model)
    for job_class, peak in enumerate(peaks):
        jobs, full, own = ("jobs", job_class), ("full", job_class), classes == job_class
        removed = _named("busy", rates * (own - model.routes[classes, job_class]))
        program.equal([*removed, (full, unit * peak)], unit * arrivals[job_class])
        program.at_most([*_named("busy", own), (jobs, -1)], 0)
        if peak:
            program.at_most([(full, p.capacity[job_class]), (jobs, -1)], 0)
            program.at_most([(full, peak / arrivals[job_class])], 1)
    return program


def _peaks(model: NetworkScheduling) -> Floats:
    """Return each class's highest rate of arrivals that can be lost."""
    rates = model.dynamics.parameters.arrival_rates * (model.capacity is not None)
    factors = model.modulation.stream_factors(len(rates)).max(axis=0) if model.modulation else 1
    return rates * factors


def _named(name: str, weights: Any) -> list[tuple[Hashable, float]]:
    return [((name, int(index)), float(weights[index])) for index in np.flatnonzero(weights)]


register_family(
    NetworkScheduling,
    [c_mu, max_weight, max_pressure, last_buffer_first],
    Family(None, {"second-moment LP": second_moments, "flow LP": flow_bound}, in_order),
)
