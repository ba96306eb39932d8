"""The Markov chain that a policy makes of the tables."""

from typing import Any

import numpy as np

from planners.exact.tables import Tables
from planners.markov.potentials import Potentials, places_in
from planners.markov.transient import Occupancy
from qenvs.description import Floats, Integers


class PolicyChain:
    """A policy's chain, on the posts that it uses or on the decisions, whichever are fewer.

    Attributes:
        weights: The probability of each option.
        choices: The probabilities from decisions to posts.
        lumps: The expected lump cost of the action in each decision state.
        rates: The chain's rates. With the diagonal, each row sums to the uniformization rate.
        costs: Its cost rates.
        start: Its initial distribution.
        keys: Its states' keys.
        grid: Its states' coordinates.
    """

    def __init__(self, tables: Tables, weights: Floats) -> None:
        self.tables, self.weights = tables, weights
        self.choices = tables.option_matrix(weights).copy()
        self.choices.eliminate_zeros()
        self.lumps = np.add.reduceat(weights * tables.option_lumps, tables.first_option[:-1])
        self.events = tables.event_matrix()
        is_used = np.zeros(len(tables.costs), dtype=bool)
        is_used[self.choices.indices] = True
        self._posts: Any = np.flatnonzero(is_used)
        if len(self._posts) <= len(self.lumps):
            events, choices = self.events, self.choices
            if not is_used.all():
                events, choices = events[self._posts], choices[:, self._posts]
            self.rates = events @ choices
            self.costs = tables.costs[self._posts] + events @ self.lumps
            self.start = choices[[tables.start]].toarray()[0]
        else:
            self._posts = None
            self.rates = self.choices @ self.events
            self.costs = self.choices @ tables.costs + tables.rate * self.lumps
            self.start = (np.arange(len(self.lumps)) == tables.start).astype(float)
        self.rates.eliminate_zeros()
        self.keys = tables.decision_keys if self._posts is None else tables.post_keys[self._posts]
        self.grid = tables.grid(self.keys)

    def distributions(self, distribution: Floats) -> tuple[Floats, Floats]:
        """Turn a stationary distribution into the share of ticks in each decision and post."""
        if self._posts is None:
            return distribution, distribution @ self.choices
        posts = np.zeros(len(self.tables.costs))
        posts[self._posts] = distribution
        return posts @ self.events / self.tables.rate, posts

    def from_posts(self, values: Floats) -> Floats:
        """Turn a rate in each post into one in each of the chain's states."""
        return self.choices @ values if self._posts is None else values[self._posts]

    def visited(self, members: Integers) -> tuple[Integers, Integers]:
        """Return the decision states and the posts that go with a closed set of its states."""
        weights = np.bincount(members, minlength=len(self.costs)).astype(float)
        decisions, posts = self.distributions(weights)
        return np.flatnonzero(decisions), np.flatnonzero(posts)

    def episode_distributions(self, found: Occupancy, steps: int) -> tuple[Floats, Floats]:
        """Likewise for the first steps, which begin with a decision and end with a post."""
        decisions, posts = self.distributions(found.shares)
        if self._posts is not None:
            decisions = np.maximum(decisions - self.distributions(found.last)[0] / steps, 0)
            decisions[self.tables.start] += 1 / steps
        return decisions, posts

    def decision_values(self, potentials: Potentials, with_lumps: bool = True) -> Potentials:
        """Turn the chain's potentials into the relative value of each decision state."""
        if self._posts is None:
            return potentials
        places = places_in(self._posts, len(self.tables.costs))
        return potentials.at(places).averaged(self.choices, self.lumps * with_lumps)

    def post_values(self, potentials: Potentials, cost: float) -> Potentials:
        """Likewise for every post-decision state, those that the policy never uses included."""
        excess = (self.tables.costs - cost) / self.tables.rate
        return self.decision_values(potentials).averaged(self.events, excess)
