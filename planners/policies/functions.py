"""Users' own code as a policy: a function of one observation, or a subclass of `Policy`."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from planners.policies.policy import Policy, mask_argument, probabilities_of
from planners.policies.view import View, stacked
from planners.policies.viewed import Answers, Viewed, as_array
from qenvs import InputError
from qenvs.description import Floats


class Function(Viewed):
    """A function of an observation, and perhaps its mask. It gives an action or probabilities."""

    def __init__(self, view: View, function: Any) -> None:
        super().__init__(view)
        self.function = function

    @property
    def name(self) -> str:
        return f"{getattr(self.function, '__name__', type(self.function).__name__)}()"

    @cached_property
    def _with_mask(self) -> Any:
        return mask_argument(self.function)

    @property
    def takes_masks(self) -> bool:  # type: ignore[override]
        return self._with_mask is not None

    def _ask(self, seen: Any, masks: Any) -> Answers:
        given = map(self._with_mask, seen, masks) if self.takes_masks else map(self.function, seen)
        answers = [each if type(each) is int else self._plain(each) for each in given]
        counts = self.view.counts
        is_spread = [type(each) is not int and self._is_spread(each) for each in answers]
        if not any(is_spread) or self._wrappers_take(answers[is_spread.index(True)]):
            return Answers(actions=answers)
        rows = np.zeros((len(answers), sum(counts)))
        for row, answer, spread in zip(rows, answers, is_spread, strict=True):
            row[:] = _flat(answer) if spread else self._one_hot(answer)
        return Answers(chances=rows)

    def _plain(self, answer: Any) -> Any:
        """Return an answer without tensors, and in an array of its own."""
        if isinstance(answer, np.integer):
            return int(answer)
        if not isinstance(answer, list | tuple):
            answer = as_array(answer)
            return answer.copy() if isinstance(answer, np.ndarray) else answer
        if len(answer) == 2 and answer[1] is None:
            raise InputError(
                f"The policy {self.name} returns an action and a state, as an agent's predict "
                "does. Pass the agent itself."
            )
        return [self._plain(part) for part in answer]

    def _is_spread(self, answer: Any) -> bool:
        """Whether an answer has one number per action, and not one per choice."""
        counts = self.view.counts
        with suppress(TypeError, ValueError):
            return len(counts) != len(_flat(answer)) == sum(counts)
        return False

    def _wrappers_take(self, answer: Any) -> bool:
        """An action wrapper may take a vector of scores, without saying so in its space."""
        if self.view.changes_actions:
            with suppress(Exception):
                return bool(self.view.options(self.model.dynamics.start[None], [answer]).size)
        return False

    def _one_hot(self, action: Any) -> Floats:
        counts = self.view.counts
        with suppress(TypeError, ValueError):
            options = _flat(action) - np.ravel(getattr(self.view.action_space, "start", 0))
            pairs = zip(counts, options, strict=True)
            row = np.concatenate([np.arange(count) == option for count, option in pairs])
            if row.sum() == len(counts):
                return row
        raise self.model.dynamics.bad_action(action)


def _flat(answer: Any) -> Floats:
    parts = answer if isinstance(answer, list) else [answer]
    return np.concatenate([np.ravel(part) for part in parts], dtype=float)


class Subclassed(Viewed):
    """A `Policy` that a user wrote, or one of ours inside wrappers."""

    def __init__(self, view: View, policy: Policy) -> None:
        super().__init__(view)
        self.policy = policy
        self.takes_masks = mask_argument(policy.probabilities) is not None

    @property
    def name(self) -> str:
        return type(self.policy).__name__

    def _ask(self, seen: Any, masks: Any) -> Answers:
        return Answers(chances=probabilities_of(self.policy, stacked(seen), masks))
