"""A rate-control env as a closed network, and that network's rates as a policy for the env.

A server picks a level anew at every tick. So by drawing between two levels it works at any rate
between them, and pays the cost on the line between theirs. A level that costs at least as much as
such a mixture is of no use, and is left out.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from planners.errors import NotApplicableError
from planners.estimates import Estimate
from planners.perturbation.chains.systems import MAX_EXACT_STATES
from planners.perturbation.network.closed import ClosedNetwork
from planners.perturbation.network.propagation import EstimatedFactors
from planners.policies.policy import Policy, choice_slices
from planners.policies.wrappers import EnvLike, model_of
from qenvs.description import Floats, Integers
from qenvs.errors import InputError
from qenvs.families.service_rate_control import ServiceRateControl
from qenvs.reprs import described

_INSTEAD = "Use planners.solve or policy_gradient."
_CREEP = 1e-10  # of a server's top rate. It stands for 0, at which there is no realization factor


def closed_model(env: EnvLike) -> ServiceRateControl:
    """Return the env's model, or raise `NotApplicableError` if Xia and Cao do not cover it."""
    model = model_of(env)
    if not (isinstance(model, ServiceRateControl) and model.dynamics.is_built_in):
        raise NotApplicableError(
            "Xia and Cao's methods need a ServiceRateControl env with that family's own dynamics "
            f"and costs, and this is {type(model).__name__}. {_INSTEAD}"
        )
    stations = len(model.levels)
    if model.customers is None or stations < 2:
        has = "arrival_rates" if model.customers is None else "one station"
        raise NotApplicableError(
            "Xia and Cao's methods need a closed network, with customers and two stations or more, "
            f"and this one has {has}. {_INSTEAD}"
        )
    if math.comb(model.customers + stations - 1, stations - 1) > MAX_EXACT_STATES:
        raise NotApplicableError(
            f"customers = {model.customers:,} at {stations} stations make more than the "
            f"{MAX_EXACT_STATES:,} states that Xia and Cao's methods list. {_INSTEAD}"
        )
    return model


@dataclass(frozen=True)
class _Server:
    """The levels that are of use, from the slowest, with their rates and costs."""

    levels: Integers
    rates: Floats
    costs: Floats

    @classmethod
    def of(cls, rates: Floats, costs: Floats) -> Self:
        kept: list[int] = []
        for level in np.lexsort((costs, rates)).tolist():
            if kept and rates[level] == rates[kept[-1]]:
                continue
            while len(kept) > 1:
                ends = [kept[-2], level]
                mixed = np.interp(rates[kept[-1]], rates[ends], costs[ends])
                if costs[kept[-1]] < mixed * (1 - 1e-12):
                    break
                kept.pop()
            kept.append(level)
        return cls(np.array(kept), rates[kept], costs[kept])

    def cost(self, rates: Floats) -> Floats:
        return np.interp(rates, self.rates, self.costs)

    def pieces(self, count: int) -> tuple[Floats, Floats]:
        """Return the ends and the slopes of the cost's straight pieces, with empty ones added."""
        more = 0, count + 1 - len(self.rates)
        slopes = np.diff(self.costs) / np.diff(self.rates)
        return np.pad(self.rates, more, "edge"), np.pad(slopes, more)

    def chances(self, rates: Floats) -> Floats:
        """Return the chance of each of `levels` that gives these mean rates."""
        sure = np.eye(len(self.levels))
        return np.column_stack([np.interp(rates, self.rates, each) for each in sure])


class RateControl:
    """What the searches need to know of an env.

    Attributes:
        model: The env's model.
        levels: Each server's rates that are of use, from the slowest.
        edges: The same as columns of equal length. Between two rows the costs are linear.
        slowest: The network with every server at its lowest positive rate in every state.
    """

    def __init__(self, env: EnvLike, **taken_from_it: Any) -> None:
        self.model = model = closed_model(env)
        for name in (name for name, value in taken_from_it.items() if value is not None):
            raise InputError(f"{name} is for a ClosedNetwork; an env has its own. Leave it out.")
        p = model.dynamics.parameters
        self._holding_costs = p.holding_costs
        self._servers = [
            _Server.of(np.maximum(rates, _CREEP * max(rates)), costs[: len(rates)])
            for rates, costs in zip(model.levels, p.level_costs, strict=True)
        ]
        self.levels = [server.rates for server in self._servers]
        count = max(2, *map(len, self.levels)) - 1
        pieces = zip(*(server.pieces(count) for server in self._servers), strict=True)
        self.edges, self._slopes = map(np.column_stack, pieces)
        routing = model.routes / model.routes.sum(axis=1, keepdims=True)
        lowest = [each[each > _CREEP * each[-1]][0] for each in self.levels]
        network = ClosedNetwork(routing, model.customers or 0, lowest)
        self.slowest = network.with_rates(network.rates_in(network.states))

    def cost(self, queues: Integers, rates: Floats) -> Floats:
        """Return the env's cost per unit of time, for each row of queue lengths and mean rates."""
        speeds = (server.cost(each) for server, each in zip(self._servers, rates.T, strict=True))
        return queues @ self._holding_costs + sum(speeds)

    def gradients(self, rates: Floats, found: EstimatedFactors) -> Floats:
        """Return the average cost's gradient, with the slopes of each piece in turn."""
        return found.weights[:, None] * (self._slopes[:, None] - found.factors.value / rates)

    def chances(self, rates: Floats) -> Floats:
        """Return the probabilities of the env's actions, for each row of mean rates."""
        table = np.zeros((len(rates), self.model.dynamics.n_actions))
        for server, own, actions in zip(
            self._servers, rates.T, choice_slices(self.model), strict=True
        ):
            table[:, actions.start + server.levels] = server.chances(own)
        return table


class RatePolicy(Policy):
    """The policy that `iterate_rates` or `descend_rates` finds for an env.

    Attributes:
        network: The env as a closed network, with the policy's mean rates by state and server.
        averages: The cost under the search's criterion, at the start and after each change.
        converged: Whether the last evaluation found nothing to change.
    """

    def __init__(
        self,
        control: RateControl,
        network: ClosedNetwork,
        averages: tuple[Estimate, ...],
        converged: bool,
    ) -> None:
        super().__init__(control.model)
        self.network, self.averages, self.converged = network, averages, converged
        self._table = control.chances(network.rates)

    def __repr__(self) -> str:
        return described(self, model=self.model, cost=self.averages[-1], converged=self.converged)

    @property
    def policy(self) -> Self:
        """Itself, so that it reads like the results of `solve` and `policy_gradient`."""
        return self

    def probabilities(self, observations: ArrayLike) -> Floats:
        network = self.network
        queues = self.model.dynamics.states(observations)[:, : network.stations]
        for wrong in queues[queues.sum(axis=1) != network.customers][:1]:
            raise InputError(
                f"The policy is for {network.customers} customers, and has no action for the "
                f"queues {wrong.tolist()}. Use it on an env with the keywords that it was made for."
            )
        return self._table[network.index(queues)]
