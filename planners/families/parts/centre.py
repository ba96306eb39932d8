"""What the rules of both call centres share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from planners.policies.rule import Rule
from planners.simulation.contest import cheapest
from qenvs import OpenModel
from qenvs.description import Floats

_MOST_STEPS, _MOST_SCORES = 200_000, 10_000_000  # in the simulation of one rule


def best_of(model: OpenModel, rules: Sequence[Rule | None]) -> Rule:
    """Return the cheapest of the rules that exist. A centre with many actions gets fewer steps."""
    given = [each for each in rules if each is not None]
    steps = min(_MOST_STEPS, max(_MOST_SCORES // model.dynamics.n_actions, 1000))
    return cheapest(model, given, steps) if len(given) > 1 else given[0]


def rounded(numbers: Any) -> Floats:
    """Drop the last bits, in which a change of units shows, so that it cannot break a tie."""
    fractions, exponents = np.frexp(numbers)
    return np.ldexp(np.round(fractions * 2**30), exponents - 30)


def is_like(model: OpenModel, keywords: dict[str, Any]) -> bool:
    """Return whether a centre has these calls and groups, in any unit of time."""
    p, groups = model.dynamics.parameters, keywords["groups"]
    skills = range(len(keywords["arrival_rates"]))
    capable = [[skill in each["skills"] for each in groups] for skill in skills]
    if model.modulation is not None or p.serving.any() or not np.array_equal(p.capable, capable):
        return False
    rates = np.append(p.arrival_rates, p.service_rates)
    ratios = rates / [*keywords["arrival_rates"], *(each["rate"] for each in groups)]
    is_scaled = np.ptp(ratios) <= 1e-9 * ratios.max()
    return bool(is_scaled and p.agents.tolist() == [each["agents"] for each in groups])
