"""Small models for the tests of the agents."""

import numpy as np

import planners
import qenvs
from agents.potential import Ticks

ROUTING_ID = "qenvs/ParallelRouting-v0"
NETWORK_ID = "qenvs/NetworkScheduling-v0"
# Tight limits make the masks matter. An overflow cost says that they are meant.
KEYWORDS = {
    ROUTING_ID: {"arrival_rate": 1.5, "service_rates": [0.6, 2], "capacity": 4, "overflow_cost": 5},
    NETWORK_ID: {"capacity": 3, "overflow_cost": 5},
}
TINY = {"n_envs": 8, "net_arch": [8]}


def small(env_id):
    return qenvs.make_model(env_id, **KEYWORDS[env_id])


def ticks_of(states, actions, costs=None, successors=None):
    zeros = np.zeros(len(states))
    actions = np.reshape(actions, (len(states), -1))
    successors = states if successors is None else successors
    return Ticks(states, actions, zeros if costs is None else costs, successors, zeros, zeros + 1)


def every_observation(model):
    return planners.evaluate(model, planners.solve(model).policy).observations
