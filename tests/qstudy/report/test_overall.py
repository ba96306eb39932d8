"""The scores across problems, against SciPy and brute force; and results as frames and reprs."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from result_support import problem, study
from scipy import stats
from study_support import read_csv

import qstudy
from qenvs import InputError
from qstudy.commands.compare import _show
from qstudy.overall import bootstrap
from qstudy.report import charts
from qstudy.results import results_json

STORED = Path(__file__).with_name("results-v1.json")
BEST = "best rule of thumb"


def random_gaps(seed, sizes):
    random = np.random.default_rng(seed)
    return [random.lognormal(at / 4 - 4, 1, size).round(2) for at, size in enumerate(sizes)]


@pytest.mark.parametrize("sizes", [[5] * 14, [1] * 14, [3, 3], [1, 2, 3, 5], [4, 1, 6]])
def test_the_statistics_are_scipys_with_each_problem_weighing_the_same(sizes):
    ours, theirs = random_gaps(0, sizes), random_gaps(1, sizes[::-1])
    even = np.concatenate([np.repeat(runs, math.lcm(*sizes) // len(runs)) for runs in ours])
    assert bootstrap.interquartile_mean(ours).value == pytest.approx(stats.trim_mean(even, 0.25))
    shares = [each.value for each in bootstrap.profile(ours, [0, 0.02, 0.1])]
    assert shares == pytest.approx([np.mean(even <= gap) for gap in (0, 0.02, 0.1)])
    pairs = zip(ours, theirs, strict=True)
    wins = [stats.mannwhitneyu(b, a).statistic / (len(a) * len(b)) for a, b in pairs]
    assert bootstrap.chance_to_beat(ours, theirs).value == pytest.approx(np.mean(wins))


def test_the_intervals_are_those_of_drawing_seeds_again_within_each_problem():
    ours, theirs = (np.array(random_gaps(seed, [5] * 6)) for seed in (0, 1))
    drawn = np.random.default_rng(5).integers(5, size=(2, 20_000, 6, 5))
    a, b = np.take_along_axis(np.stack([ours, theirs])[:, None], drawn, axis=3)
    wins = (1 + np.sign(b[..., None, :] - a[..., None])) / 2
    for found, resampled in (
        (bootstrap.interquartile_mean(ours), stats.trim_mean(a.reshape(-1, 30), 0.25, axis=1)),
        (bootstrap.profile(ours, [0.03])[0], np.mean(a <= 0.03, axis=(1, 2))),
        (bootstrap.chance_to_beat(ours, theirs), wins.mean(axis=(1, 2, 3))),
    ):
        slack = 4 * math.sqrt(0.025 * 0.975 / bootstrap.RESAMPLES)
        for end, level in zip(found.interval, (0.025, 0.975), strict=True):
            least, most = np.quantile(resampled, [level - slack, level + slack])
            assert least - 1e-9 <= end <= most + 1e-9


def test_the_interval_covers_as_often_as_a_percentile_bootstrap_can(monkeypatch):
    monkeypatch.setattr(bootstrap, "RESAMPLES", 400)
    random, centres, trials = np.random.default_rng(0), np.linspace(-5, -3, 8)[:, None], 300
    truth = stats.trim_mean(random.lognormal(centres, 1, (8, 100_000)), 0.25, axis=None)
    found = [
        bootstrap.interquartile_mean(random.lognormal(centres, 1, (8, 10))) for _ in range(trials)
    ]
    covered = np.mean([each.interval[0] <= truth <= each.interval[1] for each in found])
    expected = (
        2 * stats.norm.cdf(1.96 * math.sqrt(9 / 10)) - 1
    )  # resampling loses 1 / n of variance
    assert covered == pytest.approx(expected, abs=3 * math.sqrt(expected * (1 - expected) / trials))


def test_gaps_within_the_solvers_tolerance_tie():
    ours, theirs = [[0.1], [math.inf], [0.0]], [[0.1 + 3e-8], [math.inf], [1e-4]]
    assert bootstrap.chance_to_beat(ours, theirs).value == pytest.approx((0.5 + 0.5 + 1) / 3)


@pytest.fixture(scope="module")
def results():
    return study(
        problem("a", one_step=0.01, one_step_x=0.0, near=0.1, far=0.5, ppo=[0.02, 0.03], few=[0.0]),
        problem("b", one_step=0.03, other=0.2, far=0.15, ppo=[0.01, None]),
        problem("zero", one_step=None, ppo=[0.0]),
        replace(problem("large", one_step=None), reference=None),
    )


def test_methods_are_compared_on_the_same_problems_or_marked(results):
    found = results.overall()
    assert found.problems == ["a", "b"]
    assert list(found.methods) == ["one_step", "ppo", BEST, "far", "few"]
    scores = [each.iqm.value for each in found.methods.values()]
    assert scores == pytest.approx([0.02, 0.025, 0.125, 0.325, 0])
    assert found.methods["ppo"].iqm.interval == (pytest.approx(0.015), math.inf)
    assert found.methods["one_step"].iqm.interval is None
    assert found.best_rules == {"a": "near", "b": "far"}
    assert found.unscored == ["one_step_x", "near", "other"]
    assert (found.chance("ppo", BEST).value, found.chance(BEST, "ppo").value) == (0.75, 0.25)
    assert {pair.problems for pair in found.pairs if pair.other == "few"} == {1}
    said = " ".join(found.cautions)
    for text in "zero, where the optimum is nearly 0", "large, where", "few has no run on b":
        assert text in said
    assert "ppo: 1 run on b failed" in said
    with pytest.raises(InputError, match="Did you mean 'ppo'"):
        found.chance("pppo", BEST)
    assert study(*results.problems[::-1]).overall().methods == found.methods
    assert study(*results.problems[1:]).overall() is None


def test_the_page_the_files_and_the_terminal_agree(results, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(charts, "chart_files", lambda figure: {"svg": b""})
    page = qstudy.write_report(results, tmp_path).read_text("utf-8")
    _show(results, tmp_path, as_json=False)
    tex = (tmp_path / "tables/overall.tex").read_text().replace("\\", "")
    for text in page[: page.index('id="summary"')], capsys.readouterr().out, tex:
        assert all(each in text for each in ("2.50%", "1.50% to infinite", "only 1 of 2", BEST))
    row = read_csv(tmp_path / "tables/overall.csv")[1]
    assert (float(row["iqm"]), row["iqm_high"], row["failed"]) == (pytest.approx(0.025), "inf", "1")
    assert read_csv(tmp_path / "tables/chances.csv")[0]["chance"] == "0.75"
    profile = [row for row in read_csv(tmp_path / "tables/profile.csv") if row["method"] == "ppo"]
    assert profile[-1]["share"] == "0.75"
    (tmp_path / "results.json").write_bytes(results_json(results))
    stored = json.loads(results_json(results))["overall"]["methods"]["ppo"]
    assert (stored["iqm"]["interval"][1], stored["gaps"]["b"][1]) == ("Infinity", "Infinity")
    assert qstudy.load_results(tmp_path).overall() == results.overall()


def test_results_make_a_frame_with_a_row_per_run(results):
    pytest.importorskip("pandas")
    stored = qstudy.load_results(STORED)
    runs = [(each.name, run) for each in stored.problems for run in each.runs]
    frame = stored.to_frame()
    assert list(zip(frame.problem, frame.policy, strict=True)) == [(p, r.policy) for p, r in runs]
    costs = [run.score.cost if run.score else math.nan for _, run in runs]
    np.testing.assert_array_equal(frame.cost, costs)
    assert frame.seed.dropna().tolist() == [run.seed for _, run in runs if run.seed is not None]
    assert results.overall().to_frame().set_index("method").iqm[BEST] == pytest.approx(0.125)


def test_results_and_their_parts_have_short_reprs(results):
    assert repr(results) == "Results('A study': 4 problems, 19 runs, 1 failed)"
    assert repr(results.problems[1].runs[-2]) == "Run('ppo', seed 0: cost 2.02, gap 1.00%, exact)"
    stored = qstudy.load_results(STORED)
    runs = [run for each in stored.problems for run in each.runs]
    parts = [*stored.problems, *(each.reference for each in stored.problems), results.overall()]
    parts += [part for run in runs for part in (run, run.score, run.training)]
    assert max(len(repr(part)) for part in parts) < 130
