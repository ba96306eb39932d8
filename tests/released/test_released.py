"""Programs and files from every recorded release still work."""

import importlib
import json
import pickle
import pkgutil
import shutil
from pathlib import Path

import numpy as np
import pytest

import agents
import planners
import qenvs
import qstudy
from qstudy.results import results_json
from released import surface

pytestmark = pytest.mark.filterwarnings("ignore::planners.TruncationWarning")

RECORDS = [each.parent for each in sorted(Path(__file__).parent.glob("*/names.json"))]


def read(record, name):
    return json.loads((record / name).read_text())


def unpickled(record, name):
    return pickle.loads((record / f"{name}.pickle").read_bytes())


@pytest.fixture(params=RECORDS, ids=lambda record: record.name)
def record(request):
    return request.param


def each_key(name):
    cases = [(record, key) for record in RECORDS for key in read(record, name)]
    ids = [f"{record.name}-{key}" for record, key in cases]
    return pytest.mark.parametrize(("release", "key"), cases, ids=ids)


def assert_same_trajectory(found, recorded):
    for name, values in found.items():
        assert values.dtype == recorded[name].dtype
        np.testing.assert_allclose(values, recorded[name], rtol=1e-9, err_msg=name)


def test_every_module_imports(record):
    names = (record / "modules.txt").read_text().split()
    assert len(list(map(importlib.import_module, names))) > 150


# None stands for the old value in every call that was possible then, but for one: policy_gradient
# takes more steps in a large model, where it used to keep its start.
_NOW_BY_THE_MODEL = {
    f"{function}/parameters/{name}/default: was {then!r}, is 'None'"
    for function, name, then in [
        ("planners/policy_gradient", "steps", "2000000"),
        ("agents/train", "steps", "1000000"),
        ("agents/train", "variance_reduction", "False"),
        ("agents/check_training", "variance_reduction", "False"),
    ]
}


@each_key("names.json")
def test_public_names_keep_their_signatures_and_attributes(release, key):
    then = read(release, "names.json")[key]
    found = surface.losses(then, surface.exports(key, only=then), key)
    assert set(found) <= _NOW_BY_THE_MODEL


def test_classes_that_are_handed_out_keep_their_attributes(record):
    for name, then in read(record, "classes.json").items():
        now = surface.describe(pkgutil.resolve_name(name))
        assert surface.losses(then["attributes"], now["attributes"], name) == []


def test_commands_keep_their_flags(record):
    assert surface.losses(read(record, "commands.json"), surface.commands()) == []


def test_env_ids_keep_their_order(record):
    then = list(read(record, "envs.json"))
    assert qenvs.env_ids()[: len(then)] == then


@each_key("envs.json")
def test_instances_keep_their_keywords_and_spaces(release, key):
    assert surface.losses(read(release, "envs.json")[key], surface.family(key), key) == []


@each_key("envs.json")
def test_seeded_trajectories_stay(release, key):
    with np.load(release / f"{key.partition('/')[2]}.npz") as archive:
        arrays = dict(archive)
    for name, env in surface.seeded_envs(key):
        if f"{name} actions" in arrays:
            found = surface.trajectory(env, arrays.pop(f"{name} actions"))
            assert_same_trajectory(found, {each: arrays.pop(f"{name} {each}") for each in found})
    assert list(arrays) == []


def test_pickled_envs_go_on_where_they_stood(record):
    for env, actions, recorded in unpickled(record, "envs"):
        assert_same_trajectory(surface.trajectory(pickle.loads(env), actions), recorded)


def test_pickled_policies_cost_the_same(record):
    for policy, cost in unpickled(record, "policies"):
        assert planners.evaluate(policy.model, policy).cost == pytest.approx(cost, rel=1e-7)


def test_pickled_results_show_the_same_figures(record):
    for content, then in unpickled(record, "results"):
        result = pickle.loads(content)
        now = surface.figures(result)
        for name, values in then.items():
            assert now[name] == pytest.approx(values, nan_ok=True), (type(result), name)


@each_key("costs.json")
def test_saved_solutions_and_agents_cost_the_same(release, key):
    model, then = qenvs.Polling(capacity=5, overflow_cost=20), read(release, "costs.json")[key]
    if key.endswith(".npz"):
        solution = planners.load_solution(release / key, model)
        policy = solution.policy
        assert solution.cost == then["cost"]
    else:
        policy = agents.load(release / key)
        sampled = planners.evaluate(model, policy, deterministic=False).cost
        assert (sampled, list(agents.aids(policy))) == (
            pytest.approx(then["sampled"]),
            then["aids"],
        )
    assert planners.evaluate(model, policy).cost == pytest.approx(then["cost"])


def test_results_open_whole_and_make_a_report(record, tmp_path):
    results = qstudy.load_results(record / "results.json")
    then, now = read(record, "results.json"), json.loads(results_json(results))
    assert surface.losses(then["problems"], now["problems"]) == []
    assert "Stopped halfway" in qstudy.write_report(results, tmp_path).read_text("utf-8")


def test_a_half_finished_study_resumes_without_training_again(record, tmp_path):
    folder = shutil.copytree(record / "half-finished", tmp_path / "out")
    stored = {each: each.read_bytes() for each in (folder / "runs").glob("*.zip")}
    said = []
    now = qstudy.compare(record / "study.toml", folder, say=said.append)
    assert [line for line in said if line.startswith("[") and "solved: " in line] == []
    assert {each: each.read_bytes() for each in stored} == stored != {}
    [agent] = [run for run in now.problems[0].runs if run.policy == "maskable_ppo"]
    assert agent.training.hyperparameters["gamma"] == 0.998
    assert any("earlier release" in each for each in agent.score.warnings)

    def costs(results):
        runs = [(problem.name, run) for problem in results.problems for run in problem.runs]
        return {(name, run.policy): run.score.cost for name, run in runs}

    then = costs(qstudy.load_results(record / "results.json"))
    for (problem, policy), cost in then.items():
        if (problem, policy) in {("solved", "one_step"), ("solved", "policy_gradient")}:
            assert costs(now)[problem, policy] < cost  # today's method is run in its place
        elif problem == "solved":
            assert costs(now)[problem, policy] == pytest.approx(cost)
    # Simulated costs now have a control variate. Without it, the same paths give the same ones.
    plain = tmp_path / "plain.toml"
    plain.write_text("control_variate = false\n" + (record / "study.toml").read_text())
    again = costs(qstudy.compare(plain, folder, say=said.append))
    for (problem, policy), cost in then.items():
        if problem == "simulated":
            assert again[problem, policy] == pytest.approx(cost)
            assert costs(now)[problem, policy] != again[problem, policy] or policy == "random"


def _then(env, steps=10, *, seed=0): ...
def _with_more(env, steps=10, warmup=0, *, seed=0, threads=None): ...
def _reordered(env, warmup=0, steps=10, *, seed=0): ...
def _renamed(env, steps=10, *, random_state=0): ...
def _stricter(env, steps=10, *, seed=0, threads): ...
def _longer(env, steps=99, *, seed=0): ...


@pytest.mark.parametrize("now", [_with_more, _reordered, _renamed, _stricter, _longer])
def test_the_guard_passes_additions_and_nothing_else(now):
    found = surface.losses(surface.describe(_then), surface.describe(now))
    assert (found == []) == (now is _with_more), found
