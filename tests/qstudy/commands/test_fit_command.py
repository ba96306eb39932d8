"""`qenvs fit`, from the file to the pasted entry and the plot."""

import json
import tomllib
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from qenvs.errors import InputError
from qenvs.service_times import to_coxian
from qstudy.commands.fit import fit

CALLS = "Nr;Durée $_$\n1;0:01:00\n2;0:02:00\n3;0:00:00\n4;\n5;0:09:00\n"


@pytest.fixture(autouse=True)
def _calls(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("calls.csv").write_bytes(CALLS.encode("cp1252"))


def run(options):
    app = typer.Typer()
    app.command()(fit)
    arguments = ["calls.csv", "--column", "durée", *options.split()]
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_the_printed_entry_pastes_into_a_study():
    output = run("--phases 2 --divide-by 60")
    coxian = to_coxian(tomllib.loads(f"entry = {output.splitlines()[-1]}")["entry"])
    assert (coxian.phases, coxian.mean) == (2, pytest.approx(4))
    for fact in ["in minutes", "1 zero duration", "1 missing duration", "read as cp1252"]:
        assert fact in output
    assert Path("calls-fit.png").read_bytes().startswith(b"\x89PNG")


def test_json():
    result = json.loads(run("--json --method moments --no-plot"))
    coxian = to_coxian(result["entry"])
    assert coxian.mean == pytest.approx(240)
    assert coxian.second_moment == pytest.approx((60**2 + 120**2 + 540**2) / 3)
    assert result["left_out"] == {"zero": 1, "negative": 0, "missing": 1}
    assert (result["samples"], result["plot"]) == (3, None)
    assert [path.name for path in Path().iterdir()] == ["calls.csv"]


@pytest.mark.parametrize("name", ["plot.png", "plot.pdf"])
def test_only_its_own_plot_is_replaced(name):
    run(f"--method moments --plot {name}")
    first = Path(name).read_bytes()
    run(f"--method moments --plot {name} --divide-by 60")
    assert Path(name).read_bytes() != first
    Path(name).write_text("a figure for the thesis")
    with pytest.raises(InputError, match="not drawn by this command"):
        run(f"--method moments --plot {name}")
    assert Path(name).read_text() == "a figure for the thesis"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--plot calls.csv", "must end in .png"),
        ("--plot absent/fit.png", "does not exist"),
        ("--divide-by 0", "positive"),
        ("--phases 0", "phases must be"),
        ("--method momnets", "Did you mean 'moments'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        run(options)
