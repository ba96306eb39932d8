"""Public functions say what they return, and their examples run."""

import doctest
import importlib
import inspect
import re

import gymnasium as gym
import pytest

import planners
import qenvs

PACKAGES = (
    "qenvs planners planners.perturbation planners.value_functions agents qstudy qstudy.files"
)
WITH_EXAMPLES = """solve evaluate gap regret improve simulate gradient policy_gradient baselines
register_baselines make_model check_model train compare"""


def public_functions():
    for package in map(importlib.import_module, PACKAGES.split()):
        for found in (getattr(package, name) for name in package.__all__):
            members = [getattr(found, name, None) for name in dir(found) if name[0] != "_"]
            for each in members if inspect.isclass(found) else [found]:
                is_function = inspect.isfunction(each) or inspect.ismethod(each)
                if is_function and each.__module__.partition(".")[0] in PACKAGES.split():
                    yield each


def test_each_public_function_says_what_it_returns():
    silent = [
        each.__qualname__
        for each in public_functions()
        if each.__annotations__["return"] is not None
        and not re.search(r"\b([Rr]eturn|Yield)", inspect.getdoc(each) or "")
    ]
    assert silent == []


@pytest.mark.filterwarnings("ignore::planners.TruncationWarning")  # a briefly trained agent
def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, shown = doctest.DocTestRunner(), set()
    for function in dict.fromkeys(public_functions()):
        names = {**function.__globals__, "gym": gym, "qenvs": qenvs, "planners": planners}
        for test in doctest.DocTestFinder().find(function, globs=names):
            if runner.run(test).attempted:
                shown.add(function.__name__)
    assert runner.failures == 0
    assert shown >= set(WITH_EXAMPLES.split())
