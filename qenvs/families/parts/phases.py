"""Coxian service at the head of each queue, for the families that offer it."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from qenvs.description import Component, Parameters, State
from qenvs.times.coxian import Coxian, to_coxian

TIGHT = True  # see compiled/tight.py


def _checked(entry: dict[str, Any]) -> dict[str, Any]:
    to_coxian(entry)
    return entry


ServiceTime = Annotated[
    dict[str, Any],
    BeforeValidator(lambda entry: entry.entry() if isinstance(entry, Coxian) else entry),
    AfterValidator(_checked),
]


def phase_parts(laws: Sequence[Coxian], first: int) -> tuple[list[Component], dict[str, Any]]:
    """Return the phase components, to be placed from index `first` on, and their parameters.

    Exponential service needs no component. The rates are per queue and phase.
    """
    components: list[Component] = []
    phase_at = np.full(len(laws), -1)
    finishing, advancing = np.zeros((2, len(laws), max(law.phases for law in laws)))
    for queue, law in enumerate(laws):
        onward = np.array([*law.probs, 0.0])
        finishing[queue, : law.phases] = law.rates * (1 - onward)
        advancing[queue, : law.phases] = law.rates * onward
        if law.phases > 1:
            phase_at[queue] = first + len(components)
            components.append(Component(f"phase[{queue}]", law.phases - 1, "label"))
    return components, {"phase_at": phase_at, "finishing": finishing, "advancing": advancing}


def phase_of(p: Parameters, state: State, queue: int) -> int:
    """Return how many phases the job at the head of a queue has finished."""
    return state[p.phase_at[queue]] if p.phase_at[queue] >= 0 else 0


def leave_queue(p: Parameters, state: State, queue: int) -> None:
    """Take the head job out of its queue."""
    state[queue] -= 1
    if p.phase_at[queue] >= 0:
        state[p.phase_at[queue]] = 0


def phase_note(p: Parameters, state: State, queue: int) -> str:
    """Return the phase in words, where there is one."""
    return f"phase {phase_of(p, state, queue)}" if p.phase_at[queue] >= 0 and state[queue] else ""


def why_phase_is_idle(p: Parameters, state: State) -> str | None:
    """Return why a state is out of reach if an empty queue is part of the way through a service."""
    for queue in range(len(p.phase_at)):
        if phase_of(p, state, queue) and not state[queue]:
            return f"jobs[{queue}] is empty, so its phase must be 0"
    return None
