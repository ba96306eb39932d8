"""Users' own training code in a study: what it is given, and what is made of its policy."""

import multiprocessing
import shutil
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from study_support import POLLING, read_csv, write_study

import planners
import qenvs
import qstudy
from qstudy.report.tables import summary_table
from qstudy.running import store
from qstudy.running.trainers import apart
from qstudy.summary import cautions

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="forks, to save time"),
    pytest.mark.filterwarnings("ignore::planners.TrapWarning"),
    pytest.mark.filterwarnings("ignore::planners.SimulationWarning"),
]

PROBLEM = POLLING + "capacity = 5\noverflow_cost = 20\nbaselines = []\nsimulation_steps = 10_000\n"
PROBLEM += "control_variate = false\n"
MODEL = qenvs.Polling(capacity=5, overflow_cost=20)
HEAD = """\
import copy, os, pickle, random, sys
import gymnasium as gym, numpy as np
from qenvs.wrappers import Tabular

def longest(seen):
    return int(seen[1] > seen[0])

def flipped(env):
    return gym.wrappers.TransformObservation(env, lambda seen: seen[::-1], env.observation_space)

def walk(env, steps):
    env.reset()
    return [np.sum(env.step(env.action_space.sample())[1]) for _ in range(steps)]

class Logger(gym.Wrapper):
    def step(self, action):
        seen, reward, *rest = self.env.step(action)
        return seen, reward / 2, *rest

def train(make_env, steps, seed, report):
"""
FIRST_LINE = HEAD.count("\n") + 1
IN_A_NEW_PROCESS = apart.call


def longest(seen):
    return int(seen[1] > seen[0])


def cost_of(policy):
    return pytest.approx(planners.evaluate(MODEL, policy).cost, rel=1e-7)


def in_a_fork(function, folder):
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    process = context.Process(target=lambda: theirs.send(function()))
    process.start()
    theirs.close()
    try:
        return ours.recv()
    finally:
        process.join()


@pytest.fixture(scope="module", autouse=True)
def _compiled_once():
    """What is loaded here, the forks need not load."""
    for env in qenvs.QueueingEnv(MODEL), qenvs.QueueingVectorEnv(MODEL, 2):
        env.reset()
        env.step(env.action_space.sample())
    planners.evaluate(MODEL, longest)
    planners.simulate(MODEL, longest, 100, seed=0)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the body of a trainer in a study, without drawing, and returns its first run."""
    monkeypatch.setattr("qstudy.report.page.render", lambda results: ("", {}))
    monkeypatch.setattr(apart, "call", in_a_fork)
    monkeypatch.setattr("planners.policies.trial.EPISODE_STEPS", 128)  # a shorter trial run

    def compare(body, keys="", problem=PROBLEM, out="out", **options):
        (tmp_path / "mine.py").write_text(HEAD + textwrap.indent(textwrap.dedent(body), "    "))
        text = f'{problem}[[agent]]\ntrainer = "mine.py:train"\nsteps = 100\n{keys}'
        lines, study = [], write_study(tmp_path, text)
        results = qstudy.compare(study, tmp_path / out, say=lines.append, **options)
        compare.trained = sum(line.startswith("[") and ": train" in line for line in lines)
        compare.problem = results.problems[0]
        compare.runs = [each for each in compare.problem.runs if each.kind == "trainer"]
        return compare.runs[0]

    return compare


def test_the_policy_and_its_curve_are_exact_and_judging_takes_no_steps(run, tmp_path):
    found = run("""
        env = make_env()
        report(0, lambda seen: [0.5, 0.5], env)
        walk(env, 100)
        report(np.int64(100), longest)
        return longest
    """)
    gaps = [planners.gap(MODEL, each) for each in (lambda seen: [0.5, 0.5], longest)]
    assert np.array(found.training.curve) == pytest.approx(np.transpose([[0, 100], gaps]))
    assert (found.score.cost, found.score.method) == (cost_of(longest), "exact")
    assert (found.training.samples, cautions(run.problem)) == (100, [])
    with np.load(tmp_path / "out" / found.file) as table:
        actions = table["probabilities"].argmax(axis=1)
        assert actions.tolist() == [longest(each) for each in table["observations"]]


def test_every_step_of_every_env_counts(run, tmp_path):
    found = run("""
        env = make_env()
        walk(env, 1), walk(env.unwrapped, 2), walk(copy.deepcopy(env), 4)
        walk(pickle.loads(pickle.dumps(env)), 8), walk(make_env(4), 4), walk(gym.make(env.spec), 32)
        walk(gym.vector.SyncVectorEnv([make_env] * 2), 32)
        remote = gym.vector.AsyncVectorEnv([make_env] * 2, context="fork")
        walk(remote, 64)
        remote.close()
        return longest
    """)
    assert (found.training.samples, found.score.cost) == (255, cost_of(longest))
    assert cautions(run.problem) == ["train took 255 env steps, which exceeds its budget of 100."]
    assert "255 (over budget)" in summary_table(run.problem).rows[1]
    for file in "results.csv", "tables/summary.csv":
        row = read_csv(tmp_path / "out" / file)[-1]
        assert (row["samples"], row["budget"], row["over_budget"]) == ("255", "100", "true")


def test_a_seed_repeats_a_run_that_seeds_nothing_and_reports_change_nothing(run):
    body = """
        own, visits = np.random.default_rng(0), dict()
        def noisy(seen):
            visits[seen.tobytes()] = own.random() + np.random.rand() + random.random()
            return longest(seen)
        env, copies = make_env(), make_env(3)
        first = walk(env, 50)
        {}
        remote = gym.vector.AsyncVectorEnv([make_env] * 2, context="fork")
        remote.reset()
        paths = sum(remote.step([0, 0])[1] for _ in range(50))
        remote.close()
        assert paths[0] != paths[1] and walk(make_env(), 50) != walk(make_env(), 50)
        draws = own.random(), np.random.rand(), random.random(), len(visits), *paths
        raise ValueError(sum([*first, *walk(env, 50), *walk(copies, 9), *draws]))
    """
    run(body.format("pass"), "seeds = [0, 1]")
    plain = [each.error.partition("ValueError: ")[2] for each in run.runs]
    run(body.format("report(50, noisy, env)"), "seeds = [0, 1]")
    assert [each.error.partition("ValueError: ")[2] for each in run.runs] == plain
    assert float(plain[0]) != float(plain[1])


def test_a_report_leaves_networks_and_their_generators_alone(run):
    pytest.importorskip("torch")
    found = run("""
        import torch
        layers = torch.nn.Linear(3, 2), torch.nn.Dropout(), torch.nn.BatchNorm1d(2)
        network, own = torch.nn.Sequential(*layers), torch.Generator()
        def act(seen):
            torch.rand(1, generator=own), torch.rand(1)
            return network(torch.as_tensor(seen)[None]).argmax()
        def state():
            drawn = own.get_state().tolist(), torch.get_rng_state().tolist()
            return drawn, [each.training for each in layers], layers[2].running_mean.tolist()
        before = state()
        report(1, act)
        assert state() == before and torch.initial_seed() == seed
        return network
    """, "seeds = [7]")  # fmt: skip
    assert found.training.curve == [(1, pytest.approx(found.score.gap))]


@pytest.mark.parametrize(
    ("body", "assumed"),
    [
        ("return turned, flipped(make_env())", None),
        ("walk(flipped(make_env()), 3); return make_env(), longest", None),
        ("flipped(make_env()); return turned", "through TransformObservation"),
        ("walk(make_env(), 3), [walk(flipped(make_env()), 3) for _ in 'ab']; return turned", "thr"),
        (
            "walk(gym.vector.SyncVectorEnv([lambda: flipped(make_env())] * 2), 3); return turned",
            "t",
        ),
        ("env = Tabular(make_env()); return lambda at: longest(env.observations[at])", "Tabular"),
        ("walk(Logger(make_env()), 3); return longest", "without Logger"),
    ],
)
def test_a_policy_is_judged_on_the_env_that_it_acts_on(run, body, assumed):
    found = run(f"turned = lambda seen: longest(seen[::-1])\n{body}")
    assert (
        found.score.cost == cost_of(longest) != cost_of(lambda seen: longest(seen[::-1])).expected
    )
    assert [assumed in each for each in found.training.notes] == [True] * bool(assumed)


def test_normalised_observations_are_applied_even_around_closed_remote_envs(run):
    found = run("""
        remote = gym.vector.AsyncVectorEnv([make_env] * 2, context="fork")
        env = gym.wrappers.vector.NormalizeObservation(remote)
        walk(env, 200)
        env.close()
        return lambda seen: longest(np.rint(seen * np.sqrt(env.obs_rms.var) + env.obs_rms.mean))
    """)
    assert found.score.cost == cost_of(longest)


def test_an_agent_is_judged_inside_its_own_normaliser(run, tmp_path):
    library = pytest.importorskip("stable_baselines3")
    pytest.importorskip("torch._dynamo")
    found = run(f"""
        from stable_baselines3 import A2C
        from stable_baselines3.common.env_util import make_vec_env
        from stable_baselines3.common.vec_env import VecNormalize
        env = VecNormalize(make_vec_env(make_env, 2))
        agent = A2C("MlpPolicy", env).learn(steps)
        agent.save("{tmp_path}/agent"), env.save("{tmp_path}/statistics")
        return agent
    """)
    import agents

    env = agents.load_normalized_env(tmp_path / "statistics", MODEL)
    expected = planners.evaluate(env, library.A2C.load(tmp_path / "agent")).cost
    assert (found.score.cost, found.training.samples) == (pytest.approx(expected), 100)


@pytest.mark.parametrize(
    ("body", "said"),
    [
        ("walk(flipped(make_env()), 3), walk(Tabular(make_env()), 3)", "several envs that differ"),
        (
            "envs = gym.vector.AsyncVectorEnv([lambda: flipped(make_env())], context='fork')\n"
            "walk(envs, 3), envs.close()",
            "TransformObservation in another process",
        ),
        (
            "class Adapter(gym.Env):\n"
            "    def step(self, action): return inner.step(action)\n"
            "inner = make_env().unwrapped\n"
            "Adapter().step(0)",
            "through Adapter",
        ),
    ],
)
def test_an_env_that_is_in_doubt_must_be_named(run, body, said):
    error = run(f"{body}\nreturn longest").error
    assert said in error
    assert "return env, policy" in error


@pytest.mark.parametrize(
    "body",
    [
        "env = gym.wrappers.FrameStackObservation(make_env(), 2)\n"
        "policy = lambda frames: longest(frames[-1])",
        "policy = lambda seen: longest(seen) if seen[1] != seen[0] else random.randrange(2)",
    ],
)
def test_memory_and_draws_are_simulated(run, body):
    found = run(f"{body}\nreport(1, policy)\nreturn policy")
    ties = (lambda seen: [0.5, 0.5]) if "random" in body else longest
    exact = planners.gap(MODEL, lambda seen: longest(seen) if seen[1] != seen[0] else ties(seen))
    low, high = found.score.gap_interval
    assert found.score.gap == pytest.approx(exact, abs=high - low)  # four standard errors
    assert (found.training.curve, found.file) == ([], None)
    assert "lacks points" in " ".join(cautions(run.problem))
    run(f"{body}\nreport(1, policy)\nreturn policy")
    assert run.trained == 0


def test_a_problem_that_is_not_solved_is_simulated(run):
    found = run("report(1, longest); return longest", problem=PROBLEM + 'evaluation = "simulate"\n')
    low, high = found.score.interval
    assert found.score.cost == pytest.approx(cost_of(longest).expected, abs=high - low)
    assert (found.score.gap, found.training.curve, found.training.samples) == (None, [], 0)


@pytest.mark.parametrize(
    ("fault", "line", "said"),
    [
        ("np.zeros(2).reshape(3)", 0, "ValueError: cannot reshape"),
        ("sys.exit(3)", 0, "sys.exit(3)"),
        ("return np.zeros(2)", -1, "is no policy"),
        ("return lambda seen: 1 // 0", 0, "ZeroDivisionError"),
        ("report(longest, 5)", 0, "steps_so_far = "),
        ("make_env(capacity=3)", 0, "keyword of make_env"),
    ],
)
def test_a_fault_fails_its_own_run_and_names_the_line(run, fault, line, said):
    failed = run(f"if seed == 0: {fault}\nreturn longest", "seeds = [0, 1]")
    assert failed.error.startswith(f"mine.py, line {FIRST_LINE + line}, in ")
    assert said in failed.error
    assert run.runs[1].score.cost == cost_of(longest)


def test_a_sudden_end_is_contained_and_spawned_envs_count(run, monkeypatch):
    monkeypatch.setattr(apart, "call", IN_A_NEW_PROCESS)
    failed = run("""\
        walk(gym.vector.AsyncVectorEnv([lambda: Logger(make_env())], context="spawn"), 7)
        os._exit(5)
    """)
    assert failed.error == (
        f"mine.py, line {FIRST_LINE + 1}, in train (`os._exit(5)`): Its process ended with exit "
        "code 5."
    )
    assert failed.training.samples == 7


def test_a_study_resumes_until_the_code_changes(run, monkeypatch):
    first = run("flipped(make_env()); return longest")
    assert (run("flipped(make_env()); return longest"), run.trained) == (first, 0)
    run("flipped(make_env()); return longest", "seeds = [0, 1]")
    assert run.trained == 1
    with monkeypatch.context() as upgraded:
        upgraded.setattr(store, "OUR_CODE", "later")
        upgraded.setattr(apart, "call", None)
        assert run("flipped(make_env()); return longest") == first
    assert (run("return longest").score.cost, run.trained) == (cost_of(longest), 1)


@pytest.mark.parametrize(
    ("code", "keys", "said"),
    [
        ("def train(env, steps): ...", "steps = 9", r"Write def train\(make_env, steps, seed, re"),
        ("def train(make_env, seed, steps, report): ...", "steps = 9", "another order"),
        ("def train(*given): yield", "steps = 9", "function that returns a policy"),
        ("train = 3", "steps = 9", "function that returns a policy"),
        ("def train(*given): ...", "steps = 9\nhyperparameters.rate = 1", "'rate'"),
        ("def train(*given): ...", "", "steps is missing"),
        ("def train(*given): ...", "steps = 9\nclone = 'priority'", "clone does not apply"),
    ],
)
def test_a_bad_trainer_is_refused_before_anything_runs(tmp_path, code, keys, said):
    (tmp_path / "mine.py").write_text(code)
    study = write_study(tmp_path, f'{PROBLEM}[[agent]]\ntrainer = "mine.py:train"\n{keys}')
    with pytest.raises(qenvs.InputError, match=said):
        qstudy.load_study(study)


def test_the_examples_learn(run, tmp_path, monkeypatch):
    pytest.importorskip("torch._dynamo")  # optimisers load it, which the forks then need not
    examples = shutil.copytree(Path(__file__).parents[3] / "examples", tmp_path / "examples")
    assert len(qstudy.load_study(examples / "own-algorithms.toml").problems) == 2
    monkeypatch.syspath_prepend(examples)
    agents = """
        [[agent]]
        name = "table"
        trainer = "differential_q:train"
        steps = 20_000
        hyperparameters.step_size = 0.3
        [[agent]]
        name = "network"
        trainer = "examples/masked_ppo.py:train"
        steps = 61_440
    """
    problem = '[[problem]]\nenv = "ParallelRouting"\nbaselines = ["random"]\ncapacity = 4\n'
    study = write_study(tmp_path, f"{problem}overflow_cost = 20\n{agents}")
    _, tossing, *learned = qstudy.compare(study, tmp_path / "out").problems[0].runs
    for found, budget in zip(learned, (20_000, 61_440), strict=True):
        assert found.training.curve[-1] == (budget, pytest.approx(found.score.gap))
        assert found.training.samples == budget
        assert found.score.gap < tossing.score.gap / 4
