"""The `qenvs` command, as a user meets it."""

import shutil
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest
from study_support import COMMAND, POLLING, POLLING_COSTS, read_csv, start, write_study

import planners
import qenvs

EXAMPLES = Path(__file__).parents[3] / "examples"
SMALL = POLLING + 'capacity = 12\nbaselines = ["priority"]\n'
AGENT = '[[agent]]\nalgorithm = "a2c"\nsteps = 200\ncurve_points = 0\n'


def run_python(script, **options):
    process = start(sys.executable, "-c", script, **options)
    out, err = process.communicate()
    return SimpleNamespace(code=process.returncode, out=out, err=err)


def test_help_loads_nothing_heavy():
    script = """import sys, qstudy.cli
try: qstudy.cli.main(["--help"])
finally: print("loaded:", {"numpy", "numba", "torch", "matplotlib", "pydantic"} & set(sys.modules))
"""
    found = run_python(script)
    assert found.code == 0
    assert "loaded: set()" in found.out


@pytest.mark.parametrize("verb", "compare report list solve evaluate fit model reproduce".split())  # noqa: SIM905
def test_every_verb_is_listed_and_has_help(qenvs_, verb):
    assert verb in qenvs_("--help").out
    assert qenvs_(verb, "--help").code == 0


def test_list(qenvs_):
    everything = qenvs_("list", "--json").json
    assert list(everything["envs"]) == qenvs.env_ids()
    assert "quickstart" in everything["studies"]
    assert "quickstart" in qenvs_("list").out
    assert "bhulai-2.11" in qenvs_("list", "polling").out
    assert "exhaustive" in qenvs_("list", "qenvs/Polling-v0", "--json").json["baselines"]
    assert "[[problem]]" in qenvs_("list", "quickstart").out
    assert "[[problem]]" in qenvs_("list", "polling", "--study").out


def test_solve_checks_truncation_and_saves(qenvs_):
    found = qenvs_("solve", "polling", "--check-truncation", "--save", "best.npz", "--json").json
    assert found["cost"] == pytest.approx(POLLING_COSTS["optimal"], abs=1e-5)
    assert found["bounds"][0] <= found["cost"] <= found["bounds"][1]
    assert found["truncation"]["settled"]
    assert planners.load_solution("best.npz", qenvs.Polling()).cost == found["cost"]
    assert qenvs_("evaluate", "polling", "best.npz", "--json").json["gap"] == 0
    assert "3.0926" in qenvs_("solve", "polling").out


@pytest.mark.filterwarnings("default")
def test_keywords_are_read_and_warnings_are_one_line(qenvs_):
    words = "capacity=3", "Arrival_Rates=[1,.5]", "instance=switchover"
    found = qenvs_("solve", "Polling-v0", *words, "--json")
    expected = qenvs.Polling("switchover", capacity=3, arrival_rates=[1, 0.5])
    assert found.json["keywords"] == expected.keywords
    assert found.err.startswith("Warning: Under the optimal policy a queue is full")
    assert found.err.count("\n") == 1


def test_evaluate(qenvs_, tmp_path):
    found = qenvs_("evaluate", "polling", "priority", "--json").json
    assert found["cost"] == pytest.approx(POLLING_COSTS["priority"], abs=1e-5)
    assert found["gap"] == pytest.approx(3.62894 / 3.09262 - 1, abs=1e-5)
    assert "17.3%" in qenvs_("evaluate", "polling", "Priority").out
    (tmp_path / "agents.py").write_text("def stay(seen):\n    return 0")
    assert "sits at capacity" in qenvs_("evaluate", "polling", "agents.py:stay").err
    estimate = qenvs_("evaluate", "polling", "priority", "capacity=none", "--steps", 100_000).out
    assert "simulated; 95% interval" in estimate
    assert "(exact)" not in estimate
    assert "Proven lower bound" in estimate


def test_a_users_own_baselines_reach_every_verb_and_worker(qenvs_, tmp_path):
    model = f"{shutil.copy(EXAMPLES / 'slow_server.py', 'slow.py')}:SlowServer"
    names = [*(f"threshold_{jobs}" for jobs in range(2, 7)), "random"]
    assert qenvs_("list", model, "--json").json["baselines"] == names
    cost = qenvs_("evaluate", model, "threshold_2", "--json").json["cost"]
    study = write_study(tmp_path, f'[[problem]]\nmodel = "{model}"\nbaselines = ["threshold_2"]')
    assert qenvs_("compare", study, "--out", "out", "--jobs", 2).code == 0
    assert float(read_csv("out/results.csv")[-1]["cost"]) == pytest.approx(cost)


def test_evaluate_a_saved_agent(qenvs_):
    sb3 = pytest.importorskip("stable_baselines3")
    env = qenvs.QueueingEnv(qenvs.Polling())
    agent = sb3.PPO("MlpPolicy", env, seed=0)
    agent.save("agent")
    found = qenvs_("evaluate", "polling", "agent.zip", "--sampled", "--json").json
    assert found["gap"] == pytest.approx(planners.gap(env, agent, deterministic=False))
    assert "another env" in qenvs_("evaluate", "parallel-routing", "agent").err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compare quickstar", "Did you mean 'quickstart'"),
        ("list poling", "Did you mean 'qenvs/Polling-v0'"),
        ("solve polling capcity=3", "Did you mean 'capacity'"),
        ("solve polling 3", "must be KEY=VALUE"),
        ("solve polling capacity=100000", "too large to solve"),
        ("solve polling --criterion costumer", "Did you mean 'customer'"),
        ("solve polling --save nowhere/best.npz", "a folder that exists"),
        ("solve polling --save notes.txt", "holds something else"),
        ("evaluate polling priorty", "Did you mean 'priority'"),
        ("evaluate polling missing.zip", "Cannot read missing.zip"),
        ("evaluate polling priority --sampled", "for a saved agent"),
        ("report notes.txt", "not valid JSON"),
        ("compare study.toml --out notes.txt", "Cannot write to the folder"),
    ],
)
def test_an_error_is_one_message(qenvs_, tmp_path, arguments, message):
    (tmp_path / "notes.txt").write_text("mine")
    write_study(tmp_path, SMALL)
    found = qenvs_(*arguments.split())
    assert (found.code, found.out, found.err.count("\n")) == (1, "", 1)
    assert found.err.startswith("Error: ")
    assert message in found.err
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_compare_prints_json_and_fails_if_a_run_does(qenvs_, tmp_path):
    unbounded = '[[problem]]\nenv = "polling"\ncapacity = "none"\nevaluation = "exact"'
    write_study(tmp_path, SMALL + unbounded)
    assert qenvs_("compare", "study.toml", "--check").code == 0
    assert not (tmp_path / "out").exists()
    found = qenvs_("compare", "study.toml", "--json")
    assert (found.code, found.json["format_version"]) == (1, 1)
    assert "Error: 1 run failed" in found.err
    assert "infinitely many states" in (tmp_path / "out/study/report.html").read_text("utf-8")


def test_without_the_extras(tmp_path):
    write_study(tmp_path, SMALL)
    (tmp_path / "agent.toml").write_text(SMALL + AGENT)
    script = """import sys, qstudy.cli
for name in "agents torch stable_baselines3 sb3_contrib distributed".split():
    sys.modules[name] = None
for words in ["study.toml"], ["agent.toml"], ["study.toml", "--scheduler", "unused"]:
    try: qstudy.cli.main(["compare", *words])
    except SystemExit as stop: print("exit", stop.code)
"""
    found = run_python(script, cwd=tmp_path)
    assert found.out.endswith("report.html\nexit 0\nexit 1\nexit 1\n")
    assert 'pip install ".[agents]"' in found.err
    assert 'pip install ".[cluster]"' in found.err


def test_workers_train_the_same_agent_beside_a_users_own_agents_module(qenvs_, tmp_path):
    pytest.importorskip("stable_baselines3")
    study = write_study(tmp_path, POLLING + "capacity = 12\nbaselines = []\n" + AGENT)
    assert qenvs_("compare", study, "--out", "here").code == 0
    (tmp_path / "agents.py").write_text("raise RuntimeError('not the package')")
    process = start(*COMMAND, "compare", study, "--out", "there", "--jobs", 2, cwd=tmp_path)
    errors = process.communicate()[1]
    assert process.returncode == 0, errors
    here, there = (read_csv(tmp_path / name / "results.csv")[-1] for name in ("here", "there"))
    assert here | {"cpu_seconds": ""} == there | {"cpu_seconds": ""}


def test_the_papers_optimum_has_no_gap_under_its_own_criterion(qenvs_):
    qenvs_("solve", "service-rate-control", "--criterion", "customer", "--save", "best.npz")
    judging = "evaluate", "service-rate-control", "best.npz"
    found = qenvs_(*judging, "--criterion", "Customer", "--json").json
    assert (found["criterion"], found["gap"], found["warnings"]) == ("customer", 0, [])
    assert found["cost"] == found["optimum"] == pytest.approx(1.14371872097)
    by_time = qenvs_(*judging)
    assert "per unit of time" in by_time.out
    assert "add --criterion customer" in by_time.err


def test_solve_has_the_default_tolerance_of_the_function(qenvs_):
    """Rounding keeps these bounds further apart than 1e-8."""
    keywords = {"arrival_rate": 1e-4, "capacity": 100}
    words = [f"{name}={value}".replace(" ", "") for name, value in keywords.items()]
    with warnings.catch_warnings(action="ignore"):
        found = qenvs_("solve", "qenvs/ParallelRouting-v0", *words, "--json").json
        best = planners.solve(qenvs.ParallelRouting(**keywords))
        assert found["bounds"] == list(best.bounds)
        assert found["iterations"] == len(best.history)
