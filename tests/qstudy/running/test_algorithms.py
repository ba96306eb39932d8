"""A study trains sb3-contrib's algorithms by name, and reads the files that they save."""

import pytest
from study_support import POLLING, write_study

import qstudy

NAMES = {"TRPO": "exact", "QR-DQN": "exact", "ARS": "exact", "RecurrentPPO": "simulated"}


def test_each_trains_by_name_and_costs_the_same_from_its_file(tmp_path):
    head = "simulation_steps = 10_000\ncontrol_variate = false\n" + POLLING
    head += "capacity = 5\noverflow_cost = 20\nbaselines = []\n"
    entries = [
        f'[[agent]]\nalgorithm = "{name}"\nsteps = 1600\ncurve_points = 1\n' for name in NAMES
    ]
    [problem] = qstudy.compare(
        write_study(tmp_path, head + "".join(entries)), tmp_path / "a"
    ).problems
    trained = [run for run in problem.runs if run.kind == "agent"]
    assert [run.score.method for run in trained] == list(NAMES.values())
    assert all(1500 < run.training.samples <= 1600 for run in trained)
    entries = [f'[[agent]]\nfile = "a/{run.file}"\n' for run in trained]
    [problem] = qstudy.compare(
        write_study(tmp_path, head + "".join(entries)), tmp_path / "b"
    ).problems
    saved = [run.score.cost for run in problem.runs if run.kind == "saved"]
    assert saved == pytest.approx([run.score.cost for run in trained])
