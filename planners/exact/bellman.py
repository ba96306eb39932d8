"""Compiled sweeps of the optimality equation over the tables."""

from typing import NamedTuple

import numpy as np

from planners.exact.tables import Tables
from planners.markov import kernels
from planners.markov.kernels import Indices, Rates
from planners.markov.precision import rounding
from qenvs.compiled.jit import jit
from qenvs.description import Floats


class Options(NamedTuple):
    """The options of the decision states."""

    first: Indices
    posts: Indices
    lumps: Floats


class Events(NamedTuple):
    """The events of the post-decision states."""

    first: Indices
    decisions: Indices
    rates: Floats


class Bellman:
    """Values of the posts, the options that are greedy for them, and the residuals.

    With a `discount` per tick, `leak` is the rate at which the future is forgotten.
    """

    def __init__(self, tables: Tables, costs: Floats, discount: float = 1.0) -> None:
        self.options = Options(tables.first_option, tables.option_posts, tables.option_lumps)
        rates = tables.event_rates if discount == 1 else discount * tables.event_rates
        self.events = Events(tables.first_event, tables.event_decisions, rates)
        self.rate, self.leak = tables.rate, (1 - discount) * tables.rate
        self.costs, self.grid = costs, tables.grid(tables.post_keys)
        self.values, self.residuals = np.zeros(len(costs)), np.empty(len(costs))
        self.picks = tables.first_option[:-1].copy()
        self.decision_values = np.empty(len(self.picks))

    def sweep(self) -> tuple[float, float, int]:
        """Pick greedy options. Return the residuals' range, and how many picks changed."""
        changes = _pick(self.options, self.values, self.picks, self.decision_values)
        arguments = self.costs, self.values, self.decision_values, self.leak, self.residuals
        return *_residuals(self.events, *arguments), changes

    def relax(self, gain: float) -> None:
        """Run a Gauss-Seidel sweep each way, which improves actions and values together."""
        for backward in (False, True):
            arguments = self.costs, gain, self.leak, 1 / self.rate, backward, self.values
            _relax(self.options, self.events, *arguments)

    def noise(self) -> float:
        """Return how far apart rounding alone keeps the residuals."""
        return rounding(self.rate, self.values)

    def chain(self) -> tuple[Rates, Indices, Indices]:
        """Return the picks' chain on the posts they use, those posts, and each decision's state."""
        used, places = _number(self.options.posts, self.picks, len(self.values))
        chain = kernels.allocate(len(used), len(self.events.rates) + 1)
        _gather(self.events, used, places, chain)
        kernels.split_rows(chain.first, chain.targets, chain.rates, chain)
        return chain, used, places

    def advance(
        self, step: Floats, places: Indices, used: Indices, centre: float, shift: float
    ) -> float:
        """Add a step found on the chain, and the step that follows from it for the other posts.

        The least value is kept at 0, where floats are finest. Returns the new residual there.
        """
        lowest = int(np.argmin(self.values[used] + step))
        arguments = self.residuals, centre, 1 / (self.rate + shift), step, step[lowest]
        offset = self.values[used[lowest]]
        self.values -= offset
        _advance(self.events, *arguments, places, used, self.values)
        return float(centre + shift * step[lowest] + self.leak * (offset + step[lowest]))


@jit
def _pick(options: Options, values: Floats, picks: Indices, best: Floats) -> int:
    first, posts, lumps = options
    changes = 0
    for decision in range(len(picks)):
        pick = picks[decision]
        least = lumps[pick] + values[posts[pick]]
        for option in range(first[decision], first[decision + 1]):
            value = lumps[option] + values[posts[option]]
            if value < least:
                least, pick = value, np.uint32(option)
        changes += pick != picks[decision]
        picks[decision], best[decision] = pick, least
    return changes


@jit
def _residuals(
    events: Events, costs: Floats, values: Floats, best: Floats, leak: float, out: Floats
) -> tuple[float, float]:
    first, decisions, rates = events
    lower, upper, check = np.inf, -np.inf, 0.0
    for post in range(len(costs)):
        total = costs[post] - leak * values[post]
        for event in range(first[post], first[post + 1]):
            total += rates[event] * (best[decisions[event]] - values[post])
        out[post] = total
        lower, upper, check = min(lower, total), max(upper, total), check + 0.0 * total
    return lower + check, upper + check  # min and max alone would hide a NaN


@jit
def _number(posts: Indices, picks: Indices, count: int) -> tuple[Indices, Indices]:
    numbers, places = np.zeros(count, np.uint32), np.empty(len(picks), np.uint32)
    for decision in range(len(picks)):
        places[decision] = posts[picks[decision]]
        numbers[places[decision]] = 1
    used, filled = np.empty(min(count, len(picks)) + 1, np.uint32), 0
    for post in range(count):
        is_used = numbers[post]
        used[filled], numbers[post] = post, filled
        filled += is_used
    for decision in range(len(picks)):
        places[decision] = numbers[places[decision]]
    return used[:filled], places


@jit
def _gather(events: Events, used: Indices, places: Indices, chain: Rates) -> None:
    first, decisions, rates = events
    entry = 0
    for row in range(len(used)):
        for event in range(first[used[row]], first[used[row] + 1]):
            chain.targets[entry], chain.rates[entry] = places[decisions[event]], rates[event]
            entry += 1
        chain.first[row + 1] = entry


@jit
def _advance(
    events: Events,
    residuals: Floats,
    centre: float,
    scale: float,
    step: Floats,
    anchor: float,
    places: Indices,
    used: Indices,
    values: Floats,
) -> None:
    first, decisions, rates = events
    row = 0
    for post in range(len(values)):
        if row < len(used) and used[row] == post:
            values[post] += step[row] - anchor
            row += 1
        else:
            total = residuals[post] - centre
            for event in range(first[post], first[post + 1]):
                total += rates[event] * step[places[decisions[event]]]
            values[post] += total * scale - anchor


@jit
def _relax(
    options: Options,
    events: Events,
    costs: Floats,
    gain: float,
    leak: float,
    scale: float,
    backward: bool,
    values: Floats,
) -> None:
    first, decisions, rates = events
    for index in range(len(costs)):
        post = np.uint32(len(costs) - 1 - index if backward else index)
        own = values[post]
        total = costs[post] - gain - leak * own
        for event in range(first[post], first[post + 1]):
            decision, least = decisions[event], np.inf
            for option in range(options.first[decision], options.first[decision + 1]):
                least = min(least, options.lumps[option] + values[options.posts[option]])
            total += rates[event] * (least - own)
        values[post] = own + total * scale
