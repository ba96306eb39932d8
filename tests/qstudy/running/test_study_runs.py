"""Running studies: the figures, resuming, failures and the output folder."""

import json

import gymnasium as gym
import numpy as np
import pytest
from study_support import POLLING, POLLING_COSTS, read_csv, scores, write_study

import planners
import qenvs
import qstudy
from qstudy.running import learning, scoring
from qstudy.summary import cautions, summarise

SMALL = POLLING + 'capacity = 12\nbaselines = ["priority"]\n'
OWN_MODEL = """
import qenvs

class Admission(qenvs.Model):
    arrival_rate: float = 0.5
    evaluation: float = 5.0  # of a refused job; also a key of every problem

    def describe(self):
        arrival, departure = qenvs.Event("arrival", 0), qenvs.Event("departure", 1)
        return qenvs.Description(
            components=[qenvs.Component("jobs", 9, "count"), qenvs.label("new", ["no", "yes"])],
            clocks=[qenvs.Clock(self.arrival_rate, [arrival]), qenvs.Clock(1.0, [departure])],
            actions=["refuse", "admit"],
        )

    cost = staticmethod(lambda p, state: float(state[0]))
    allowed = staticmethod(lambda p, s, action: action == 0 or (s[1] == 1 and s[0] < 9))
    rate = staticmethod(lambda p, s, e: p.arrival_rate if e.kind == 0 else 1.0 * (s[0] > 0))

    @staticmethod
    def fire(p, state, event):
        state[0] -= event.kind
        state[1] = 1 - event.kind
        return 0.0

    @staticmethod
    def act(p, state, action):
        refused = state[1] - action
        state[0] += action
        state[1] = 0
        return p.evaluation * refused
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a study in one folder, without drawing, and keeps the lines of the computed runs."""
    monkeypatch.setattr("qstudy.report.page.render", lambda results: ("", {}))

    def compare(text):
        lines = []
        results = qstudy.compare(write_study(tmp_path, text), tmp_path / "out", say=lines.append)
        compare.computed = [line.split(": ")[1] for line in lines if line.startswith("[")]
        return results

    return compare


def test_the_files_hold_the_published_costs(run, tmp_path):
    results = run(POLLING + "check_truncation = true")
    rows = {row["policy"]: row for row in read_csv(tmp_path / "out" / "results.csv")}
    assert list(rows["optimal"])[:6] == ["problem", "policy", "seed", "cost", "gap", "method"]
    for policy, cost in POLLING_COSTS.items():
        assert float(rows[policy]["cost"]) == pytest.approx(cost, abs=1e-5)
        assert float(rows[policy]["gap"]) == pytest.approx(cost / 3.09262 - 1, abs=1e-5)
        assert rows[policy]["method"] == "exact"
    assert set(rows) == {*POLLING_COSTS, "one_step_refined", "exhaustive", "random"}
    assert results.problems[0].reference.settled
    assert qstudy.load_results(tmp_path / "out") == results


def test_maps_show_the_policy_and_sum_to_the_gap(run):
    results = run(POLLING + 'baselines = ["priority", "random"]')
    found, views = scores(results), results.problems[0].reference.views
    assert [view.title for view in views] == ["position = queue 0", "position = queue 1"]
    for policy in ("priority", "random"):
        score = found["polling", policy, None]
        excess = score.cost - POLLING_COSTS["optimal"]
        assert sum(sum(each.regret) for each in score.maps) == pytest.approx(excess, rel=1e-3)
        assert sum(sum(each.visits) for each in score.maps) == pytest.approx(1, rel=1e-3)
    for view, priority in zip(views, found["polling", "priority", None].maps, strict=True):
        for cell, shares in zip(priority.cells, priority.shares, strict=True):
            second, first = divmod(cell, view.x.cells)
            assert shares == ([100, 0] if first else [0, 100]) or first == second == 0
    assert found["polling", "random", None].maps[0].shares[0] == [50, 50]


def test_only_what_is_missing_or_changed_is_computed(run, tmp_path):
    first = run(SMALL)
    assert run(SMALL) == first
    assert run.computed == []
    run(SMALL.replace('"polling"', '"renamed"').replace('"priority"', '"random", "priority"'))
    assert run.computed == ["random"]
    run(SMALL + "sweep.switching_costs = [[2, 2], 3]")
    assert run.computed == ["optimal", "priority"]
    for path in (tmp_path / "out" / "runs").glob("*.json"):
        if json.loads(path.read_text())["run"] == "polling: priority":
            path.write_text(path.read_text()[:100])
    assert run(SMALL) == first
    assert run.computed == ["priority"]


def test_a_problem_is_solved_once_for_all_its_runs(run, monkeypatch):
    solved, solve = [], planners.solve
    monkeypatch.setattr(
        planners, "solve", lambda *given, **more: solved.append(given) or solve(*given, **more)
    )
    scoring.optimum.cache_clear()
    run(POLLING + "capacity = 11")
    assert (len(solved), len(run.computed)) == (1, 6)


def test_a_failed_run_is_reported_and_tried_again(run, tmp_path):
    (tmp_path / "rule.py").write_text("def rule(seen):\n    return 0 // (3 - int(seen[0]))")
    study = SMALL + '[[agent]]\nfunction = "rule.py:rule"'
    for computed in (["optimal", "priority", "rule"], ["rule"]):
        results = run(study)
        assert run.computed == computed
        assert "rule failed and is left out. ZeroDivisionError" in cautions(results.problems[0])[0]
    methods = [row["method"] for row in read_csv(tmp_path / "out" / "results.csv")]
    assert methods == ["exact", "exact", "failed"]
    (tmp_path / "rule.py").write_text("def rule(seen):\n    return 0")
    assert "rule sits at capacity: a queue is full 100%" in cautions(run(study).problems[0])[-1]


def test_a_baseline_that_does_not_apply_is_left_out(run):
    overloaded = '[[problem]]\nenv = "parallel_routing"\narrival_rate = 2\ncapacity = 2\n'
    results = run(overloaded + "check_truncation = false")
    assert not results.failures
    assert "bernoulli" not in [each.policy for each in results.problems[0].runs]
    assert list(results.problems[0].left_out) == ["bernoulli"]
    assert "every gap depend on the truncation" in cautions(results.problems[0])[0]


@pytest.mark.parametrize("name", ["report.html", "results.csv", "figures/mine.png"])
def test_other_peoples_files_are_never_overwritten(run, tmp_path, name):
    theirs = tmp_path / "out" / name
    theirs.parent.mkdir(parents=True)
    theirs.write_text("mine")
    with pytest.raises(qenvs.InputError, match="was not written by qenvs"):
        run(SMALL)
    assert [path for path in (tmp_path / "out").rglob("*") if path.is_file()] == [theirs]
    assert theirs.read_text() == "mine"


def test_an_unsolvable_problem_is_simulated_and_never_called_exact(run, tmp_path):
    (tmp_path / "rule.py").write_text("def stay(seen):\n    return 0")
    study = POLLING + 'capacity = "none"\nbaselines = ["priority", "exhaustive"]\n'
    study += "simulation_steps = 40_000\nsimulation_paths = 2\n"
    problem = run(study + '[[agent]]\nfunction = "rule.py:stay"').problems[0]
    rows = {row["policy"]: row for row in read_csv(tmp_path / "out" / "results.csv")}
    assert [row["method"] for row in rows.values()] == ["bound", *["simulated"] * 3]
    assert {row["gap"] for row in rows.values()} == {""}
    assert 0 < float(rows["lower_bound"]["cost"]) < POLLING_COSTS["optimal"]
    assert (rows["stay"]["unstable"], rows["stay"]["gap_at_most"]) == ("true", "")
    assert summarise(problem)[-1].cost.value == np.inf

    model = qenvs.Polling(capacity=None)
    priority, exhaustive = (
        planners.simulate(model, policy, 40_000, 0, replications=2, control_variate=True)
        for policy in planners.baselines(model, ["priority", "exhaustive"]).values()
    )
    assert abs(priority.cost - POLLING_COSTS["priority"]) < 4 * priority.stderr
    assert rows["priority"]["paired_with"] == "exhaustive"
    ends = [float(rows["priority"][f"difference_{end}"]) for end in ("low", "high")]
    assert ends == pytest.approx(priority.minus(exhaustive).interval)
    assert "infinitely many" in run(study + 'evaluation = "exact"').failures[0][1].error


def test_a_users_own_model(run, tmp_path):
    (tmp_path / "own.py").write_text(OWN_MODEL)
    study = '[[problem]]\nmodel = "own.py:Admission"\nbaselines = []\n'
    with pytest.raises(qenvs.InputError, match=r"keywords\.evaluation"):
        run(study + 'evaluation = "exact"')
    problem = run(study + "keywords.evaluation = 6").problems[0]

    def threshold_cost(limit):  # the M/M/1/limit queue
        shares = 0.5 ** np.arange(limit + 1)
        return (shares @ np.arange(limit + 1) + 0.5 * 6 * shares[-1]) / shares.sum()

    assert problem.runs[0].score.cost == pytest.approx(min(map(threshold_cost, range(10))))
    assert problem.reference.views[0].x.name == "jobs"


OWN_BASELINES = """
import planners

def limits(model):
    return {{{name!r}: lambda seen: int(seen[0] < {limit})}}

planners.register_baselines(Admission, limits)
"""


def test_a_users_own_baselines_are_found_and_follow_their_file(run, tmp_path):
    def cost(name, limit, settings=""):
        (tmp_path / "own.py").write_text(OWN_MODEL + OWN_BASELINES.format(name=name, limit=limit))
        runs = run('[[problem]]\nmodel = "own.py:Admission"\n' + settings).problems[0].runs
        return {each.policy: each.score.cost for each in runs}[name]

    assert cost("Short <queue>", 1) == pytest.approx((0.5 + 2.5 * 0.5) / 1.5)
    assert run.computed == ["optimal", "Short <queue>", "random"]
    cost("Short <queue>", 1, 'baselines = ["short <queue>"]')
    assert run.computed == []
    assert cost("Short <queue>", 2) == pytest.approx((1 + 2.5 * 0.25) / 1.75)
    with pytest.raises(qenvs.InputError, match="'optimal' is taken"):
        cost("optimal", 1)


def test_a_baseline_from_another_file_is_never_taken_from_the_store(run, monkeypatch):
    from planners.families import registry

    planners.baselines(qenvs.Polling())
    monkeypatch.setitem(registry._BASELINES, qenvs.Polling, {**registry._BASELINES[qenvs.Polling]})
    for queue in (0, 1):

        def prefer(seen, queue=queue):
            return queue if seen[queue] else 1 - queue

        planners.register_baselines(qenvs.Polling, lambda model, rule=prefer: {"mine": rule})
        found = run(POLLING + 'baselines = ["priority", "mine"]').problems[0].runs[-1]
        assert found.score.cost == pytest.approx(planners.evaluate(qenvs.Polling(), prefer).cost)
    assert run.computed == ["mine"]


def test_a_planner_reports_its_samples(run):
    study = SMALL + '[[agent]]\nalgorithm = "policy_gradient"\nsteps = 30_000\nseeds = [4]'
    found = run(study).problems[0].runs[-1]
    model = qenvs.Polling(capacity=12)
    learned = planners.policy_gradient(model, seed=4, steps=30_000)
    assert (found.seed, found.training.samples) == (4, learned.samples)
    assert found.score.cost == pytest.approx(planners.evaluate(model, learned.policy).cost)


@pytest.mark.filterwarnings("ignore::planners.TruncationWarning")
class TestAgents:
    AGENT = """[[agent]]
algorithm = "PPO"
steps = 1024
curve_points = 2
hyperparameters = { gamma = 0.8, n_envs = 8, n_steps = 32, batch_size = 256 }
"""

    @pytest.fixture(autouse=True)
    def _needs_the_extra(self):
        pytest.importorskip("stable_baselines3")

    def test_a_trained_agent_is_kept_with_its_curve(self, run, tmp_path):
        import agents

        found = run(SMALL + self.AGENT + 'clone = "Priority"').problems[0].runs[-1]
        model = qenvs.Polling(capacity=12)
        best, myopic = planners.solve(model), planners.solve(model, discount=0.8)
        agent = agents.load(tmp_path / "out" / found.file)
        assert found.score.gap == pytest.approx(planners.gap(model, agent))
        assert found.training.curve[-1] == pytest.approx((found.training.samples, found.score.gap))
        assert found.score.discount_gap == pytest.approx(myopic.average_cost / best.cost - 1)
        assert found.score.discount_gap > 0.01
        assert "ppo (model-aided)" in (tmp_path / "out" / "tables" / "summary.md").read_text()

    def test_an_agent_is_scored_again_without_retraining(self, run, monkeypatch):
        top = 'evaluation = "simulate"\nbaselines = []\nsimulation_steps = 20_000\n'
        study = top + POLLING + "capacity = 12\n" + self.AGENT
        with monkeypatch.context() as patch:
            patch.setattr(scoring, "score_policy", None)
            assert run(study).failures
        monkeypatch.setattr(learning, "train", None)
        first, second = (run(f"simulation_seed = {seed}\n{study}").problems[0] for seed in (0, 1))
        assert first.runs[0].training == second.runs[0].training
        assert first.runs[0].score.cost != second.runs[0].score.cost
        assert run(study.replace("0.8", "0.7")).failures

    def test_a_saved_agent_with_its_normalizer(self, run, tmp_path):
        from stable_baselines3 import A2C
        from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

        env = VecNormalize(DummyVecEnv([lambda: gym.make("qenvs/Polling-v0", capacity=12)]))
        agent = A2C("MlpPolicy", env, seed=0).learn(100)
        agent.save(tmp_path / "mine")
        env.save(tmp_path / "scale.pkl")
        entry = '[[agent]]\nfile = "mine"\ndeterministic = false\n'
        found = run(SMALL + entry + 'normalizer = "scale.pkl"').problems[0].runs[-1]
        expected = planners.evaluate(env, agent, deterministic=False).cost
        assert (found.score.cost, found.training.samples) == (pytest.approx(expected), 100)
        with pytest.raises(qenvs.InputError, match="scaled observations"):
            run(SMALL + entry)
        with pytest.raises(qenvs.InputError, match="another env"):
            run('[[problem]]\nenv = "parallel-routing"\n' + entry)

    def test_an_agent_is_checked_against_each_problem(self, run):
        with pytest.raises(qenvs.InputError, match="Did you mean 'gamma'"):
            run(SMALL + self.AGENT.replace("gamma", "gama"))
        with pytest.raises(qenvs.InputError, match=r"agent 1 on problem 'Serv.*one choice"):
            run('[[problem]]\nenv = "ServiceRateControl"\n[[agent]]\nalgorithm = "dqn"\nsteps = 9')


def test_a_recurrent_agent_is_simulated_and_its_gap_has_an_interval(run, tmp_path):
    from sb3_contrib import RecurrentPPO

    env = qenvs.QueueingEnv(qenvs.CallCenterLoss())
    agent = RecurrentPPO("MlpLstmPolicy", env, policy_kwargs={"lstm_hidden_size": 4}, seed=0)
    agent.save(tmp_path / "remembering")
    study = '[[problem]]\nenv = "qenvs/CallCenterLoss-v0"\nbaselines = []\n'
    study += "simulation_steps = 10_000\nsimulation_paths = 32\n"
    study += '[[agent]]\nfile = "remembering.zip"\n'
    study += (
        '[[agent]]\nalgorithm = "ppo"\nstart = "Specialists_first"\nsteps = 200\ncurve_points = 0'
    )
    optimal, *others = summarise(run(study).problems[0])
    rows = {row.policy: row for row in others}
    row = rows["remembering"]
    assert row.score.method == "simulated"
    assert row.gap.interval == pytest.approx(np.divide(row.cost.interval, optimal.cost.value) - 1)
    stored = qstudy.load_results(tmp_path / "out").problems[0].runs
    assert [each.score.gap_interval for each in stored] == [None, row.gap.interval, None]
    assert rows["ppo"].typical.training.aids[-1] == "started from specialists_first"
