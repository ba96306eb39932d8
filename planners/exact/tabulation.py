"""Ask a policy about every state, and find the probability of each option in the tables."""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np
from numpy.typing import NDArray

from planners.exact.tables import BATCH, Tables, batches
from planners.markov.kernels import Indices
from planners.policies.copies import generators_kept
from planners.policies.policy import Policy
from planners.policies.table import TablePolicy
from planners.policies.viewed import Viewed
from planners.progress import progress_bar
from qenvs import InputError, Model
from qenvs.compiled.jit import jit
from qenvs.description import Floats, State

_ASKED_TWICE = 512


class UnsteadyPolicyError(InputError):
    """A policy gave two answers for one observation."""


def option_weights(
    model: Model, tables: Tables, policy: Policy, progress: bool | None = None
) -> Floats:
    """Return the probability of each option. Masked actions count for the first allowed one."""
    if isinstance(policy, TablePolicy) and policy.keys is tables.decision_keys:
        return (tables.option_actions == policy.actions[tables.owners()]).astype(float)
    weights = np.ones(len(tables.option_posts))
    layout = model.dynamics.layout
    options = tables.first_option, tables.option_actions, weights
    # Judging an agent must not change how its training goes on.
    with generators_kept() if isinstance(policy, Viewed) else nullcontext():
        for rows, states, probabilities in answers(model, tables, policy, progress):
            _weigh(rows, probabilities, model.dynamics.masks(states), layout.first_action, *options)
    return weights


def answers(
    model: Model, tables: Tables, policy: Policy, progress: bool | None
) -> Iterator[tuple[State, State, Floats]]:
    """Yield numbers, states and probabilities, for the decision states that offer a choice."""
    open_rows = np.flatnonzero(np.diff(tables.first_option) > 1)
    size = max(min(BATCH, 16 * BATCH // model.dynamics.n_actions), 1)
    share = -(-_ASKED_TWICE * size // max(len(open_rows), size))
    with progress_bar("Asking the policy", progress, len(open_rows), unit_scale=True) as bar:
        for part in batches(len(open_rows), size):
            states = tables.decisions(open_rows[part])
            observations = model.dynamics.observe(states)
            probabilities = np.ascontiguousarray(policy.probabilities(observations), dtype=float)
            _check_answers(model, policy, observations, probabilities, share)
            yield open_rows[part], states, probabilities
            bar.update(len(states))


def _check_answers(
    model: Model, policy: Policy, observations: Any, probabilities: Floats, repeats: int
) -> None:
    dynamics = model.dynamics
    totals = np.add.reduceat(probabilities, dynamics.layout.first_action[:-1], axis=1)
    if not (probabilities.min() >= 0 and np.abs(totals - 1).max() < 1e-6):
        raise InputError("The policy's probabilities must be 0 or more, and sum to 1 per choice.")
    if isinstance(policy, Viewed) and (policy.view.wrappers or not policy.is_network):
        # One draw per state would be evaluated as if it were the policy itself.
        again = np.linspace(len(observations) - 1, 0, repeats).astype(int)
        change = np.abs(policy.probabilities(observations[again]) - probabilities[again])
        unsteady = next(iter(observations[again[change.max(axis=1) > 1e-5]]), policy.unsteady_at)
        if unsteady is not None:
            through = f", through {policy.view.names()}," if policy.view.wrappers else ""
            raise UnsteadyPolicyError(
                f"The policy {policy.name}{through} gave two answers for "
                f"({dynamics.state_in_words(unsteady)}), so it is random or has memory. Make it "
                "return the probabilities of the actions, or use planners.simulate."
            )


@jit
def _weigh(
    rows: State,
    probabilities: Floats,
    masks: NDArray[np.bool_],
    first_action: State,
    first_option: Indices,
    option_actions: Indices,
    weights: Floats,
) -> None:
    choices = len(first_action) - 1
    folded = np.empty(first_action[-1])
    for index in range(len(rows)):
        for choice in range(choices):
            fallback, masked, total = -1, 0.0, 0.0
            for action in range(first_action[choice + 1] - 1, first_action[choice] - 1, -1):
                total += probabilities[index, action]
                if masks[index, action]:
                    fallback = action
                else:
                    masked += probabilities[index, action]
            for action in range(first_action[choice], first_action[choice + 1]):
                extra = masked if action == fallback else 0.0
                folded[action] = (probabilities[index, action] + extra) / total
        for option in range(first_option[rows[index]], first_option[rows[index] + 1]):
            joint, weight = np.int64(option_actions[option]), 1.0
            for choice in range(choices - 1, -1, -1):
                count = first_action[choice + 1] - first_action[choice]
                weight *= folded[first_action[choice] + joint % count]
                joint //= count
            weights[option] = weight
