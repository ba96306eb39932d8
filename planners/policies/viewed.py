"""The base of the policies that users bring, which see the model through their env's wrappers."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from planners.errors import HasMemoryError
from planners.policies.policy import Policy, draw_one, one_hot
from planners.policies.view import View
from qenvs import InputError
from qenvs.compiled.snapshot import is_tensor
from qenvs.description import Floats, State
from qenvs.errors import shorten
from qenvs.runs_model import MASKS_READ

_BATCH = 4096  # rows whose activations still fit the processor's cache
_MOST_INPUTS = 2**23  # in one batch


class Answers(NamedTuple):
    """What a policy says to a batch of observations: its actions, or their probabilities."""

    actions: Any = None
    chances: Floats | None = None

    def drawn(self, view: View, generator: np.random.Generator) -> list[Any]:
        """Return an action per observation, as the wrapped env takes it."""
        if self.chances is None:
            return list(self.actions)
        parts = np.split(self.chances, np.cumsum(view.counts)[:-1], axis=1)
        options = [draw_one(part, generator.random(len(part))) for part in parts]
        return [view.action_of(row) for row in np.transpose(options)]


class Viewed(Policy):
    """Turns a user's policy into a function of the model's own observations.

    Attributes:
        view: The env's wrappers.
        takes_masks: Whether the policy is shown the masks.
        is_network: Whether it is known to depend on its input alone, up to rounding.
        unsteady_at: An observation for which a trial run got two answers from it, if any.
    """

    takes_masks = False
    is_network = False
    unsteady_at: Any = None

    def __init__(self, view: View) -> None:
        super().__init__(view.model)
        self.view = view

    @property
    @abstractmethod
    def name(self) -> str:
        """The policy's name in errors."""

    def _title(self) -> str:
        return self.name

    @abstractmethod
    def _ask(self, seen: Any, masks: Any) -> Answers:
        """Put a sequence of observations, as the wrapped env shows them, to the user's policy."""

    def probabilities(self, observations: ArrayLike) -> Floats:
        states = self.model.dynamics.states(observations)
        size = min(_BATCH, max(_MOST_INPUTS // self.view.width, 1))
        if len(states) <= size:
            return self._in_states(states)
        parts = np.split(states, range(size, len(states), size))
        return np.concatenate([self._in_states(part) for part in parts])

    def _in_states(self, states: State) -> Floats:
        answers = self.answers(states, *self.view.show(states, self.takes_masks))
        return self.translated(states, answers)

    def translated(self, states: State, answers: Answers) -> Floats:
        """Return the probabilities of the model's actions that the answers come to."""
        if answers.chances is None:
            return one_hot(self.model, self.view.options(states, answers.actions))
        return self.view.chances(states, answers.chances)

    def answers(self, states: State, seen: Any, masks: Any) -> Answers:
        """Return the policy's checked answers to what it is shown in `states`."""
        read: list[Any] = []
        token = MASKS_READ.set(read)
        try:
            answers = self._ask(seen, masks)
        except (MemoryError, HasMemoryError):
            raise
        except Exception as error:
            self._refuse_live_masks(states, read)
            raise self._failure(error) from error
        finally:
            MASKS_READ.reset(token)
        self._refuse_live_masks(states, read)
        if answers.chances is None:
            return answers
        return Answers(chances=self._normalised(states, answers.chances))

    def _failure(self, error: Exception) -> InputError:
        is_worded = isinstance(error, InputError)
        said = f"{type(error).__name__}: {str(error)[:300]}, in the policy {self.name}."
        what = str(error) if is_worded else said
        if isinstance(error, LookupError) and not is_worded:
            what += (
                " It is asked about every state that the env can reach, also those that training "
                "never saw. Give a table a default, as with table.get(key, default)."
            )
        elif self.view.changes_observations:
            what += (
                f" The policy gets its observations through {self.view.names()}. If it was made "
                "for the model's own, pass env.unwrapped."
            )
        return InputError(what)

    def _refuse_live_masks(self, states: State, read: list[Any]) -> None:
        """An env whose mask stays as it is, and fits not all the states, is standing still."""
        if self.view.is_real or not read or not all(np.array_equal(each, read[0]) for each in read):
            return
        masks, live = self.model.dynamics.masks(states), np.atleast_2d(read[0])[0]
        if masks.shape[1:] == live.shape and (masks != live).any():
            raise InputError(
                f"The policy {self.name} calls action_masks() on a live env, which is not in the "
                "state that the policy is asked about. Give the function a second argument, "
                "(observation, mask), or use model.masks(observations)."
            )

    def _normalised(self, states: State, chances: Any) -> Floats:
        """Check probabilities, and remove the rounding of single precision from their sums."""
        dynamics, counts = self.model.dynamics, self.view.counts
        rows = np.array(as_array(chances), dtype=float)
        if rows.shape != (len(states), sum(counts)):
            raise InputError(
                f"The policy {self.name} returned shape {rows.shape}. It must be "
                f"{len(states), sum(counts)}: a row per observation, a column per action."
            )
        totals = np.add.reduceat(rows, np.cumsum([0, *counts[:-1]]), axis=1)
        is_valid = (np.abs(totals - 1) < 1e-4).all(axis=1) & (rows >= 0).all(axis=1)
        for row in np.flatnonzero(~is_valid)[:1]:
            raise InputError(
                f"In state ({dynamics.state_in_words(states[row, : dynamics.observed])}) the "
                f"policy {self.name} gives the probabilities {shorten(rows[row].tolist())}. They "
                "must be 0 or more, and sum to 1 per choice. Turn logits into one action, or "
                "into probabilities."
            )
        return rows / np.repeat(totals, counts, axis=1)


def as_array(value: Any) -> Any:
    """Return a tensor as an array, and anything else as it is."""
    return value.detach().cpu().numpy() if is_tensor(value) else value
