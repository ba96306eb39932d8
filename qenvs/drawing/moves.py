"""Find what a model's events and actions do to its state, on a short seeded walk."""

import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qenvs.compiled import kernels
from qenvs.compiled.dynamics import Dynamics
from qenvs.compiled.faults import check_branches
from qenvs.compiled.small_jobs import small_job
from qenvs.description import Floats, State
from qenvs.errors import InputError

_PATHS = 4  # of which half fill the queues
_PATIENCE = 150  # steps without a new move, after which the walk ends
_MOST_NUMBERS, _FEW_NUMBERS = 3e8, 2000  # in the whole walk; and in a step that needs no compiling


class Move(NamedTuple):
    """One way in which an event or an action, by number, changes the state.

    Attributes:
        cause: The event or the action.
        takes: The counts that fall.
        gives: The counts that rise.
        labels: Those that change, each with the value that an event sets or an action finds.
    """

    cause: int
    takes: tuple[int, ...]
    gives: tuple[int, ...]
    labels: tuple[tuple[int, int], ...]


class Walk:
    """The moves that a model makes. The walk prefers what it has tried least.

    Attributes:
        events: The events' moves.
        actions: The actions' moves.
        rates: By event, the rates above 0 that it had, without any modulation.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self.events: set[Move] = set()
        self.actions: set[Move] = set()
        self.rates: dict[int, set[float]] = defaultdict(set)
        self._dynamics, self._generator = dynamics, np.random.default_rng(0)
        roles = np.array([component.role for component in dynamics.components])
        self._is_count, self._is_label = np.isin(roles, ("queue", "count")), roles == "label"
        self._weights = self._generator.integers(2**62, size=len(roles) + 1)
        self._known: set[tuple[bool, int]] = set()
        self._taken, self._fired = np.zeros(dynamics.n_actions), np.zeros(len(dynamics.events))
        numbers = _PATHS * len(roles) * (len(dynamics.events) + dynamics.n_actions)
        try:
            with small_job(numbers <= _FEW_NUMBERS):
                self._walk(int(min(_MOST_NUMBERS / numbers, 20 * _PATIENCE)))
        except (InputError, IndexError) as error:  # an env may run well, and never go there
            warnings.warn(f"The drawing of {dynamics.name} may lack routes. {error}", stacklevel=1)

    def _walk(self, most_steps: int) -> None:
        states, quiet = np.tile(self._dynamics.start, (_PATHS, 1)), 0
        for _ in range(most_steps):
            known = len(self._known)
            states = self._happen(self._act(states))
            quiet = 0 if len(self._known) > known else quiet + 1
            if quiet > _PATIENCE:
                return

    def _act(self, states: State) -> State:
        dynamics = self._dynamics
        masks = dynamics.masks(states)
        rows, actions = np.nonzero(masks)
        after = states[rows]
        # A lone option counts through all the choices, so each action is applied by itself.
        options = np.ascontiguousarray(actions[:, None])
        dynamics.run(kernels.decide_many, dynamics.layout, after, options, np.empty(len(rows)))
        self._note(actions, states[rows], after, is_event=False)
        firsts = dynamics.layout.first_action[:-1]
        urges = np.split(self._urges(masks, self._taken), firsts[1:], axis=1)
        chosen = np.column_stack([each.argmax(axis=1) for each in urges])
        is_free = np.add.reduceat(masks, firsts, axis=1, dtype=int) > 1
        np.add.at(self._taken, chosen + firsts, is_free)
        return dynamics.decide(states, chosen)[0]

    def _happen(self, states: State) -> State:
        dynamics = self._dynamics
        branches = dynamics.branches(states)
        check_branches(dynamics, states, branches)
        rates = branches.rates[:, :-1]
        rows, events = np.nonzero(rates)
        after, layout = branches.successors[rows, events], dynamics.layout
        self._note(events, states[rows], after, is_event=True)
        factors = 1 if layout.period < 0 else layout.modulation[states[rows, layout.period], events]
        own = rates[rows, events] / factors
        for event, rate in zip(events.tolist(), own.tolist(), strict=True):
            self.rates[event].add(rate)
        urges = self._urges(rates > 0, self._fired)
        drains = (after - states[rows]) @ self._is_count < 0
        urges[rows, events] *= np.where(drains & (rows % 2 == 1), 1e-30, 1)
        # The last column is the tick without an event, for a state that has none.
        chosen = np.where(urges.any(axis=1), urges.argmax(axis=1), -1)
        np.add.at(self._fired, chosen, chosen >= 0)
        return branches.successors[np.arange(len(states)), chosen]

    def _urges(self, is_possible: NDArray[np.bool_], tries: Floats) -> Floats:
        return is_possible * self._generator.exponential(size=is_possible.shape) / (1 + tries)

    def _note(self, causes: State, before: State, after: State, is_event: bool) -> None:
        values = after if is_event else before
        codes = np.sign(after - before) * self._is_count
        codes += (values + 1) * ((after != before) & self._is_label)
        keys = codes @ self._weights[1:] + causes * self._weights[0]
        for row, key in enumerate(keys.tolist()):
            if (is_event, key) not in self._known:
                self._known.add((is_event, key))
                move = self._move(int(causes[row]), codes[row])
                (self.events if is_event else self.actions).add(move)

    def _move(self, cause: int, codes: State) -> Move:
        takes, gives, labels = (
            tuple(np.flatnonzero(changed).tolist())
            for changed in (codes < 0, (codes > 0) & self._is_count, (codes > 0) & self._is_label)
        )
        return Move(cause, takes, gives, tuple((each, int(codes[each]) - 1) for each in labels))
