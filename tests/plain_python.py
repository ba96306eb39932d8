"""Run kernels as plain Python, on arrays that hold a `TIGHT` module to its promises."""

import itertools
import math
import sys
from unittest import mock

import numpy as np

from qenvs.compiled import jit, small_jobs
from qenvs.compiled.small_jobs import Interpreted


class Guarded(np.ndarray):
    def __getitem__(self, index):
        _refuse_negative(index)
        return super().__getitem__(index)

    def __setitem__(self, index, value):
        _refuse_negative(index)
        super().__setitem__(index, value)


def _refuse_negative(index):
    for each in index if type(index) is tuple else (index,):
        if type(each) is not slice and each < 0 and sys._getframe(2).f_globals.get("TIGHT"):
            raise IndexError(f"A TIGHT module uses the index {index}.")


def _guarded(value, found):
    if isinstance(value, np.ndarray):
        found.append(value)
        return value.view(Guarded)
    if not isinstance(value, tuple):
        return value
    items = [_guarded(each, found) for each in value]
    return type(value)(*items) if hasattr(value, "_fields") else tuple(items)


def _plain(value):
    if isinstance(value, np.ndarray):
        return np.asarray(value)
    return tuple(map(_plain, value)) if type(value) is tuple else value


class Checked(Interpreted):
    def __call__(self, *arguments):
        arrays = []
        guarded = _guarded(arguments, arrays)
        shared = [
            (one, one.copy())
            for one, other in itertools.combinations(arrays, 2)
            if np.may_share_memory(one, other) and np.shares_memory(one, other)
        ]
        result = super().__call__(*guarded)
        assert all(one.tobytes() == before.tobytes() for one, before in shared), "arrays overlap"
        return _plain(result)


def without_compiling():
    """Within this, each model's kernel that is asked for is `Checked` Python."""
    return mock.patch("qenvs.compiled.dynamics.entry_point", lambda kernel, _: Checked(kernel))


def check_small_jobs():
    """From now on, small jobs run `Checked`, however many there are."""
    jit.Interpreted = Checked
    small_jobs._MOST_JOBS = dict.fromkeys(small_jobs._MOST_JOBS, math.inf)
