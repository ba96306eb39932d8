import json
import math

import pytest
import typer
from typer.testing import CliRunner

import qenvs
from qstudy import reproduce as tables
from qstudy.commands.reproduce import reproduce
from qstudy.reproduce import Comparison, bhulai_queues


def run(*arguments):
    app = typer.Typer()
    app.command()(reproduce)
    return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout


def test_the_list_names_every_table():
    listed = json.loads(run("--json"))["tables"]
    assert [entry["name"] for entry in listed] == list(tables.TABLES)
    assert len(listed) == sum(map(len, tables.PAPERS.values()))
    assert {entry["name"] for entry in listed if entry["slow"]} == tables.SLOW
    assert all(f"  {name} " in run() for name in tables.TABLES)


def test_selection():
    def names(*given, **options):
        return [table.name for table in tables.select(given, **options)]

    assert names("kwon-3", "KWON") == ["kwon-3", "kwon-1", "kwon-2"]
    assert set(names("all", slow=True)) - set(names("all")) == tables.SLOW
    assert names("dai-gluzman-bh") == ["dai-gluzman-bh"]
    with pytest.raises(qenvs.InputError, match="Did you mean 'bhulai'"):
        names("bulai")


@pytest.mark.parametrize(
    ("printed", "computed", "verdict"),
    [
        (1.0, 1.05, "agrees"),
        (1.0, 0.8, "differs"),
        (1.0, float("nan"), "differs"),
        (None, 1.0, "not printed"),
        (1.0, None, "not computed"),
    ],
)
def test_verdicts(printed, computed, verdict):
    assert tables.verdict(Comparison("row", "cost", printed, computed, 0.1)) == verdict


def test_a_table_as_text():
    lines = [line.split() for line in run("bhulai-2.11").splitlines()]
    assert ["iteration", "1", "cost", "3.09895", "3.098955", "+0.000005", "agrees"] in lines
    assert lines[-1] == ["Figures:", "agrees", "4."]


@pytest.fixture(scope="module")
def result():
    return json.loads(run("bhulai-2.1", "bhulai-2.5", "--json"))


def test_json_gives_every_difference_its_cause(result):
    rows = [row for table in result["tables"] for row in table["comparisons"]]
    assert result["format_version"] == 1
    assert result["verdicts"] == {"agrees": 9 + 15, "differs": 17, "not printed": 8}
    assert all(row["note"] for row in rows if row["verdict"] == "differs")
    assert rows[0]["difference"] == rows[0]["computed"] - rows[0]["printed"]


def test_the_poisson_overflow_meets_the_first_row_of_table_2_5_and_is_below_the_others(result):
    rows = result["tables"][1]["comparisons"]
    poisson = [row for row in rows if row["quantity"] == "g, Poisson overflow"]
    # Row 1 is symmetric: every group has two agents of rate 1, and every skill 6 calls.
    stream = 6
    for merged in (1, 3, 1):
        stream = merged * stream * (stream**2 / 2) / (1 + stream + stream**2 / 2)
    assert poisson[0]["computed"] == pytest.approx(stream / 18)
    assert [row["verdict"] for row in poisson] == ["agrees"] + 7 * ["differs"]
    assert all(row["difference"] < 0 for row in poisson)
    assert all(row["difference"] > 0 for row in rows if row["quantity"] == "g")


# For each paper, quick tables, and how many of their printed figures we reproduce.
AGREEING = {
    "bhulai": {"bhulai-2.2": 9, "bhulai-2.11": 4},
    "cao-wan": {
        "cao-wan-1": 43,
        "cao-wan-2": 47,
        "cao-wan-5": 14,
        "cao-wan-7": 20,
        "cao-wan-8": 14,
    },
    "dai-gluzman": {"dai-gluzman-criss-cross": 5},
    "kwon": {"kwon-1": 0, "kwon-2": 5, "kwon-3": 0},
    "suri": {"suri-ipa": 6, "suri-spa": 1, "suri-estimators": 4},
    "xia-cao": {"xia-cao-1": 63, "xia-cao-figure-6": 1},
}


@pytest.mark.parametrize("paper", tables.PAPERS)
def test_each_paper_is_reproduced_or_the_difference_explained(paper):
    agreeing = {}
    for table in json.loads(run(*AGREEING[paper], "--json"))["tables"]:
        rows = table["comparisons"]
        agreeing[table["name"]] = sum(row["verdict"] == "agrees" for row in rows)
        assert all(math.isfinite(row["computed"]) for row in rows)
        assert all(row["note"] for row in rows if row["verdict"] == "differs")
    assert agreeing == AGREEING[paper]


def test_a_call_centre_row_is_flagged_and_its_optimum_explained():
    static, one_step, best, handover = bhulai_queues.compare(bhulai_queues.TABLE_2_6[4:5])
    found = list(map(tables.verdict, (static, one_step, best, handover)))
    assert found == ["agrees", "agrees", "differs", "agrees"]
    assert "Depends on the truncation" in static.note
    assert "take over a call" in best.note


def test_a_row_that_does_not_fit_in_memory_says_so(monkeypatch):
    monkeypatch.setenv("QENVS_MAX_MEMORY", "1e5")
    found = list(bhulai_queues.compare(bhulai_queues.TABLE_2_10[-1:]))
    assert [tables.verdict(each) for each in found] == ["not computed"] * 3
    assert "too large" in found[0].note
