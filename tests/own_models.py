"""A model as a user writes it, in a file whose text a test can vary."""

import importlib
import itertools
import sys

# M/M/1 at load 0.5, so the mean number of jobs is 1.
MM1 = """
import numba
import numpy as np
import qenvs
from qenvs import Clock, Component, Description, Event

HOLD = 1.0
WEIGHTS = np.ones(2)

def weight():
    return WEIGHTS[0]

class MM1(qenvs.OpenModel):
    mu: float = 1.0
    floor: int = 1
    capacity: int | None = 40

    def describe(self):
        clocks = [Clock(0.5, [Event("in", 0, arrival=True)]), Clock(1.0, [Event("out", 1)])]
        parameters = {"mu": self.mu, "floor": self.floor, "top": self.capacity or 2**40}
        return Description([Component("jobs", self.capacity)], clocks, ["wait"], parameters)

    def cost(p, state):
        return HOLD * weight() * state[0]

    def rate(p, state, event):
        return 0.5 * (state[0] < p.top) if event.kind == 0 else p.mu * (state[0] >= p.floor)

    def fire(p, state, event):
        state[0] += 1 - 2 * event.kind
        return 0.0

    def act(p, state, action):
        return 0.0
"""
_NUMBERS = itertools.count()


def new_module(folder, monkeypatch, text=MM1):
    """Write a module that no other test has imported, and return it."""
    name = f"own_model_{next(_NUMBERS)}"
    (folder / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    return importlib.import_module(name)


def mm1(**functions):
    """Return the class, with some of its functions replaced."""
    scope = {"__name__": __name__}
    exec(MM1, scope)
    return type("MM1", (scope["MM1"],), {"__module__": __name__, **functions})


def waits(seen):
    return 0
