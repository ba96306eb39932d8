"""`qenvs fit`, from the file to the pasted entry and the plot."""

import json
import tomllib
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

import qenvs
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


def test_it_names_the_envs_that_take_its_entry():
    found = json.loads(run("--json --method moments --no-plot"))
    assert found["envs"] == ["qenvs/ParallelRouting-v0", "qenvs/NetworkScheduling-v0"]
    assert qenvs.make_model(found["envs"][0], arrival_rate=0.001, service_times=[found["entry"]])
    assert "call centres and the other envs take a rate" in run("--method moments --no-plot")


def test_a_fit_for_each_type_of_the_chosen_rows(qenvs_):
    rows = (
        "a,ok,8:00,8:01 b,ok,8:00,8:10 a,ok,23:59,0:02 a,no,9:00,9:30 b,ok,9:00,9:20 c,ok,9:00,9:01"
    )
    Path("log.csv").write_text("\n".join(["type,outcome,from,to", *rows.split()]))
    options = "--start from --end to --where outcome=ok --by type --method moments --divide-by 60"
    found = qenvs_("fit", "log.csv", *options.split(), "--json").json
    assert {each["value"]: each["mean"] for each in found["fits"]} == {"a": 2, "b": 15}
    assert "type = c has too few" in found["notes"][-1]
    assert qenvs_("fit", "log.csv", *options.split()).out.endswith("  # b\n")
    assert Path("log-fit.png").exists()
