"""`qenvs model`: a known centre is recovered from its log, and the study runs."""

import datetime as dt
import json
import math
import runpy
import tomllib
from pathlib import Path

import numpy as np
import pytest
from study_support import read_csv

import planners
import qenvs
import qstudy
from planners.exact import fates

CALL_LOG = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "call_log.py"))
TYPES, write_log = CALL_LOG["TYPES"], CALL_LOG["write_log"]
TWO = {"<b>sales": (0.6, 110, 120), '=help "desk"': (0.3, 280, 400)}
COLUMNS = (
    "--arrival arrived --type skill --wait wait --talk talk --outcome outcome --answered AGENT"
)


@pytest.fixture
def model_(qenvs_):
    def run(options="", columns=COLUMNS, code=0):
        found = qenvs_("model", "calls.csv", *columns.split(), *options.split(), "--json")
        assert found.code == code, found.err
        return found.err if code else found.json

    return run


def write_arrivals(moments, **columns):
    rows = zip(moments, *columns.values(), strict=True)
    lines = [",".join(map(str, row)) for row in [("arrived", *columns), *rows]]
    Path("calls.csv").write_text("\n".join(lines) + "\n")


def every_minute(first, minutes):
    return [dt.datetime.fromisoformat(first) + dt.timedelta(minutes=k) for k in range(minutes)]


def test_a_known_centre_is_recovered(model_):
    write_log("calls.csv", days=40)
    found = model_("--hours 10-12 --agents 6")
    assert (found["days"], found["warnings"]) == (40, [])
    for each in found["types"]:
        arrivals, talk, patience = TYPES[each["name"]]
        truths = {
            "arrival_rate": arrivals,
            "service_rate": 60 / talk,
            "patience_rate": 60 / patience,
        }
        counts = each["calls"], each["answered"], each["hung_up"]
        for (name, truth), count in zip(truths.items(), counts, strict=True):
            assert abs(each[name] - truth) < 4 * truth / math.sqrt(count), (each["name"], name)
            assert 0.7 < each[f"{name}_stderr"] / (truth / math.sqrt(count)) < 1.4


def test_the_model_shows_the_service_level_of_its_log(model_):
    """With one type the log's order is the model's, so its shares check ours, day by day."""
    write_log("calls.csv", {"calls": (1.0, 180, 200)}, agents=3, days=60)
    keywords = model_("--hours 10-13 --agents 3")["keywords"]
    model = qenvs.CallCenterQueue(**keywords | {"arrival_rates": 1, "patience_rates": 0.3})
    model = model.replace(groups=[keywords["groups"][0] | {"rate": 1 / 3}])
    found = planners.evaluate(model, lambda seen: 0).performance
    calls = [each for each in read_csv("calls.csv") if each["arrived"][11:] >= "10"]
    days = np.unique([each["arrived"][:10] for each in calls], return_inverse=True)[1]
    counts = np.bincount(days)
    for measure, is_such in {
        "service level": lambda call: call["outcome"] == "AGENT" and float(call["wait"]) <= 20,
        "share that waits": lambda call: float(call["wait"]) > 0,
        "share that hangs up": lambda call: call["outcome"] == "HANG",
    }.items():
        excess = np.bincount(days, list(map(is_such, calls))) - found[measure]["calls"] * counts
        assert abs(excess.mean()) < 4 * excess.std(ddof=1) / math.sqrt(60), measure


def test_the_study_runs_as_it_is_and_answering_pays(model_, qenvs_, monkeypatch):
    write_log("calls.csv", TWO, agents=3, days=5)
    found = qenvs_(
        "model", "calls.csv", *COLUMNS.split(), "--agents", 2, "--group", "Tier 2=1:<B>sales"
    )
    assert "Wrote calls-study.toml" in found.out
    text = Path("calls-study.toml").read_text()
    assert "# All rates are per minute" in text
    [problem] = tomllib.loads(text)["problem"]
    assert problem["skill_names"] == list(TWO)
    assert [each["skills"] for each in problem["groups"]] == [[0, 1], [0]]
    model = qstudy.load_study("calls-study.toml").problems[0].system.model
    free = planners.solve(model.replace(idling="any"))
    assert (free.neglect, free.overflow_probability < 1e-4) == (None, True)

    monkeypatch.setattr(fates, "_MOST_PLACES", 0)
    monkeypatch.setattr(fates, "_DRAWN_CALLS", 1000)
    ran = qenvs_("compare", "calls-study.toml", "--out", "out")
    assert (ran.code, "Warning" in ran.err) == (0, False)
    page = Path("out/report.html").read_text()
    assert ("&lt;b&gt;sales" in page, "<b>sales" in page) == (True, False)
    assert ("(*\u00a0simulated)</td>" in page, "%*</td>" in page) == (True, True)
    rows = read_csv("out/tables/performance.csv")
    methods = {(each["measure"], each["place"]): each["method"] for each in rows}
    assert methods["service level", '\'=help "desk"'] == "simulated"
    assert methods["share that waits", "all"] == methods["utilisation", "Tier 2"] == "exact"


def test_the_commands_show_each_skill(qenvs_):
    centre = "arrival_rates=1", 'groups=[{"skills": [0], "agents": 1, "rate": 2}]', "capacity=40"
    named = *centre, 'skill_names=["Sales"]', "idling=Never", "answer_within=1"
    for verb in ["solve", "call-center-queue"], ["evaluate", "call-center-queue", "static"]:
        row = qenvs_(*verb, *named).out.splitlines()[-1].split()
        assert row[:3] == ["Sales", f"{1 - 0.5 / math.e:.1%}", "50.0%"]


def test_another_answer_time_scores_stored_runs_again(tmp_path):
    study = '[[problem]]\nenv = "call-center-queue"\nbaselines = ["static"]\narrival_rates = 1\n'
    study += "groups = [{ skills = [0], agents = 1, rate = 2 }]\ncapacity = 40\n"
    for time in 1, 2:
        (tmp_path / "s.toml").write_text(f"{study}answer_within = {time}")
        for run in qstudy.compare(tmp_path / "s.toml", tmp_path / "out").problems[0].runs:
            level = run.score.performance["service level"]["skill 0"]
            assert level == pytest.approx(1 - 0.5 * math.exp(-time))


def test_patience_counts_the_waits_of_answered_calls(model_):
    waits, outcomes = [30, 120, 0, 200, 45, 305], ["answered", "hung up", "answered"] * 2
    write_arrivals(range(6), wait=waits, outcome=outcomes)
    [calls] = model_(columns="--wait wait --outcome outcome")["types"]
    assert (calls["mean_patience"], calls["mean_wait_of_hang_ups"]) == pytest.approx((350, 82.5))
    write_arrivals(range(6), wait_minutes=waits, outcome=outcomes)
    [calls] = model_("--unit hours", "--wait wait_minutes --outcome outcome")["types"]
    assert calls["patience_rate"] == pytest.approx(60 / 350)


@pytest.mark.parametrize(
    ("moments", "options", "days"),
    [
        (every_minute("2024-04-01 09:00", 240) + every_minute("2024-04-09 09:00", 240), "10-12", 2),
        (every_minute("2024-04-05 09:00", 240) + every_minute("2024-04-06 20:00", 60), "10-12", 1),
        (every_minute("2024-04-01 11:00", 2 * 1440 - 30), "10-12", 3),
        (every_minute("2024-04-01 00:00", 2 * 1440), "22-2", 3),
        (every_minute("2024-04-01 00:00", 7 * 1440), "9:30-10:15 --weekdays sat-mon", 3),
    ],
    ids=["days apart", "a closed day", "begun and ended within", "past midnight", "weekdays"],
)
def test_a_call_a_minute_whatever_the_log_covers(model_, moments, options, days):
    write_arrivals(moments[::-1])
    found = model_(f"--hours {options}", "--arrival arrived")
    assert found["days"] == days
    assert found["types"][0]["arrival_rate"] == pytest.approx(1, abs=1 / found["types"][0]["calls"])


def test_a_quiet_day_counts_unless_a_condition_is_about_days(model_):
    moments = ["2024-04-01 10:30", "2024-04-01 11:00", "2024-04-02 10:10", "2024-04-03 15:00"]
    write_arrivals(moments, skill="abbb", site="xxyy")

    def calls_and_days(options):
        found = model_(f"--hours 10-12 {options}", "--arrival arrived")
        return found["types"][0]["calls"], found["covered_seconds"] / 7200

    assert list(map(calls_and_days, ["", "--where skill=a", "--where site=x"])) == [
        (3, 3),
        (1, 3),
        (2, 1),
    ]


@pytest.mark.parametrize(
    "columns",
    [
        {"arrived": ["10:30:00", "11:00:00", "10:15:00"], "date": [990131, 990131, 990201]},
        {"arrived": [37800, 39600, 36900], "day": [1, 1, 2]},
        {"arrived": [45383.43751, 45383.45833, 45384.42708]},
        {"arrived": [1711967400, 1711969200, 1712052900]},
        {"arrived": ["2024-04-01T10:30+09:00", "2024-04-01T11:00+09:00", "2024-04-02T10:15+09:00"]},
    ],
)
def test_arrivals_however_they_are_written(model_, columns):
    write_arrivals(columns["arrived"], **dict(list(columns.items())[1:]))
    assert model_("--hours 10-12", "--arrival arrived")["types"][0][
        "arrival_rate"
    ] == pytest.approx(3 / 240)


@pytest.mark.parametrize(
    ("twist", "warning"),
    [
        ({"busyness": lambda draw: draw.uniform(0.7, 1.3)}, "overdispersed"),
        ({"talk_time": lambda draw, mean: draw.lognormvariate(math.log(mean) - 0.6, 1.1)}, "scv"),
        ({"talk_time": lambda draw, mean: draw.uniform(0.5, 1.5) * mean}, "far from exponential"),
        ({"agents": 4}, "of the log's did"),
        ({"busyness": lambda draw: 1.5}, "bring work for 7."),
    ],
)
def test_what_contradicts_the_model_is_said_and_reaches_the_study(model_, twist, warning):
    write_log("calls.csv", **twist)
    found = model_("--agents 6")
    assert [each for each in found["warnings"] if warning in each]
    assert warning in tomllib.loads(Path(found["study"]).read_text())["description"]


@pytest.mark.parametrize(
    ("counts", "warning"),
    [
        (lambda day, slot: 10 + 2 * slot, "is not steady"),
        (lambda day, slot: 5 + 20 * ((day + slot) % 2), "come in bursts"),
    ],
)
def test_arrivals_that_vary_within_the_hours(model_, counts, warning):
    moments = [
        dt.datetime(2024, 4, 1 + day, 10)
        + dt.timedelta(minutes=10 * (slot + k / counts(day, slot)))
        for day in range(4)
        for slot in range(12)
        for k in range(counts(day, slot))
    ]
    write_arrivals(moments, outcome=["answered"] * len(moments))
    [found] = model_("--hours 10-12", "--arrival arrived --outcome outcome")["warnings"]
    assert warning in found


def test_patience_that_is_not_exponential(model_):
    waits = np.random.default_rng(0).weibull(0.5, 500) * 100
    write_arrivals(range(500), wait=waits + 0.01, outcome=["HANG", "answered"] * 250)
    [found] = model_(columns="--wait wait --outcome outcome")["warnings"]
    assert found.startswith("Patience is not exponential")


def test_other_outcomes_and_hang_ups_before_the_queue(model_):
    outcomes = ["AGENT"] * 40 + ["HANG"] * 30 + ["PHANTOM"]
    waits = [100] * 39 + [1] + [0] * 20 + [60] * 10 + [99]
    write_arrivals(range(71), wait=waits, outcome=outcomes)
    columns = "--wait wait --outcome outcome --answered agent"
    found = model_(columns=columns)
    assert found["types"][0]["mean_patience"] == pytest.approx(4600 / 30)
    assert [word in json.dumps(found["warnings"]) for word in ("PHANTOM", "voice menu")] == [
        True
    ] * 2
    found = model_("--skip-instant-hang-ups --where outcome!=phantom", columns)
    assert (found["types"][0]["mean_patience"], found["warnings"]) == (pytest.approx(450.1), [])


def test_many_types_are_simulated_or_merged(model_):
    write_log(
        "calls.csv", {name: (0.3, 100 + 30 * k, 300) for k, name in enumerate("abcdef")}, days=3
    )
    assert model_("--agents 8")["is_simulated"]
    assert qstudy.load_study("calls-study.toml").problems[0].settings.evaluation == "simulate"
    found = model_("--agents 8 --merge rest=c,d,e,f")
    assert (found["is_simulated"], found["keywords"]["skill_names"][0]) == (False, "rest")


def test_an_edited_study_is_not_replaced(model_):
    write_log("calls.csv", days=1)
    model_("--agents 6")
    edited = Path("calls-study.toml").read_text().replace("agents = 6", "agents = 7")
    Path("calls-study.toml").write_text(edited)
    assert "is not as qenvs model wrote it" in model_("--agents 6", code=1)
    assert Path("calls-study.toml").read_text() == edited
    assert "is not as qenvs model wrote it" in model_("--agents 6 --out calls.csv", code=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--hours 10", "such as 10-12"),
        ("--hours 3-4", "no call from 3:00 to 4:00"),
        ("--weekdays funday", "like mon-fri"),
        ("--agents 0", "1 to 100,000 agents"),
        ("--group a=2:billing,suport", "Did you mean 'support'"),
        ("--group a=2:billing", "No group takes the calls of"),
        ("--hung-up AGENT", "share a value"),
        ("--merge rest", "must be like other="),
        ("--unit weeks", "Unknown --unit"),
        ("--answer-within -1", "0 seconds or more"),
        ("--out centre.toml", "needs --agents or --group"),
    ],
)
def test_bad_options(model_, options, message):
    write_log("calls.csv", days=1)
    assert message in model_(options, code=1)


def test_times_of_day_from_several_days_need_their_dates(model_):
    write_arrivals(["9:00:00", "16:00:00", "9:10:00", "15:00:00"])
    assert "--date" in model_(columns="--arrival arrived", code=1)
