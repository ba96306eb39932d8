import csv
import sys

import pandas as pd
import pytest

import planners
import qenvs
from qstudy.cli import main
from qstudy.commands.policy_file import write_policy


def solve(*arguments):
    with pytest.raises(SystemExit) as ended:
        main(["solve", "polling", *map(str, arguments)])
    return ended.value.code


def test_the_file_is_the_solutions_table(tmp_path, monkeypatch):
    path = tmp_path / "policy.csv"
    with monkeypatch.context() as patched:
        patched.setitem(sys.modules, "pandas", None)
        assert solve("--policy", path) == solve("--policy", path, "--discount", 0.999) == 0
    expected = planners.solve(qenvs.Polling(), discount=0.999).to_frame()
    pd.testing.assert_frame_equal(pd.read_csv(path), expected, rtol=1e-6)


def test_no_other_file_is_overwritten(tmp_path, capsys):
    (path := tmp_path / "data.csv").write_text("action,value\n1,2\n")
    for arguments, message in [
        ([path], "holds something else"),
        ([tmp_path / "policy.npz"], "must name a .csv file"),
        ([tmp_path / "none" / "policy.csv"], "folder that exists"),
        ([tmp_path / "both.csv", "--save", tmp_path / "both.csv"], "a file of its own"),
    ]:
        assert solve("--policy", *arguments) == 1
        assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "action,value\n1,2\n"


def test_names_stay_text(tmp_path, monkeypatch):
    best = planners.solve(qenvs.Polling(capacity=17))
    monkeypatch.setattr(best.model.dynamics, "actions", [("=1+1", 'a, "b"\nc')])
    write_policy(best, tmp_path / "policy.csv")
    with (tmp_path / "policy.csv").open(newline="") as file:
        assert {row["action"] for row in csv.DictReader(file)} == {"'=1+1", 'a, "b"\nc'}
