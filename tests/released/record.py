"""Record what a release offers and writes. A record is made once, and never edited.

cd tests && PYTHONPATH=CHECKOUT_OF_THE_RELEASE python -m released.record released/COMMIT
"""

import contextlib
import functools
import importlib
import json
import pickle
import pkgutil
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np

import agents
import planners
import qenvs
import qstudy
from planners import perturbation, value_functions
from qenvs.fitting import fit_coxian
from released import surface
from released.surface import first_queue

SMALL = {
    "qenvs/ParallelRouting-v0": {"capacity": 5},
    "qenvs/Polling-v0": {"capacity": 5},
    "qenvs/CallCenterLoss-v0": {},
    "qenvs/CallCenterQueue-v0": {"capacity": 2},
    "qenvs/ServiceRateControl-v0": {},
    "qenvs/BufferSizing-v0": {"max_buffer": 3},
    "qenvs/NetworkScheduling-v0": {"capacity": 4},
}
POLLING = {"capacity": 5, "overflow_cost": 20}
STUDY = """title = "Stopped halfway"
simulation_steps = 20_000

[[problem]]
name = "solved"
env = "qenvs/Polling-v0"
capacity = 5
overflow_cost = 20

[[problem]]
name = "simulated"
env = "qenvs/Polling-v0"
capacity = "none"

[[agent]]
algorithm = "maskable_ppo"
problems = ["solved"]
steps = 2000
curve_points = 2
hyperparameters = { net_arch = [8] }

[[agent]]
algorithm = "policy_gradient"
problems = ["solved"]
steps = 20_000
"""


def write_json(path, content):
    """One line per entry, two levels down, so that the file can be searched."""
    parts = [
        f"{json.dumps(key)}: {{\n"
        + ",\n".join(f"  {json.dumps(name)}: {json.dumps(each)}" for name, each in inner.items())
        + "\n}"
        for key, inner in content.items()
    ]
    path.write_text("{\n" + ",\n".join(parts) + "\n}\n")


def record_names(out):
    modules = list(surface.PACKAGES)
    for package in surface.PACKAGES:
        path = importlib.import_module(package).__path__
        modules += [each.name for each in pkgutil.walk_packages(path, f"{package}.")]
    public = [name for name in modules if hasattr(importlib.import_module(name), "__all__")]
    (out / "modules.txt").write_text("\n".join(sorted(modules)) + "\n")
    write_json(out / "names.json", {name: surface.exports(name) for name in public})
    write_json(out / "commands.json", surface.commands())
    write_json(out / "envs.json", {each: surface.family(each) for each in qenvs.env_ids()})


def random_actions(env, count):
    env.action_space.seed(0)
    return np.array([env.action_space.sample() for _ in range(count)])


def record_trajectories(out):
    for env_id in qenvs.env_ids():
        arrays = {}
        for name, env in surface.seeded_envs(env_id):
            actions = random_actions(env, 60)
            found = {"actions": actions, **surface.trajectory(env, actions)}
            arrays |= {f"{name} {key}": value for key, value in found.items()}
        np.savez_compressed(out / f"{env_id.partition('/')[2]}.npz", **arrays)


def record_pickles(out):
    """Each file holds the objects beside what they gave then."""
    envs, rules = [], []
    for env_id, keywords in SMALL.items():
        for env in gym.make(env_id, **keywords), gym.make_vec(env_id, 2, **keywords):
            env.reset(seed=0)
            actions = random_actions(env, 40)
            surface.trajectory(env, actions)
            envs.append((pickle.dumps(env), actions, surface.trajectory(env, actions)))
        rules += planners.baselines(env).values()
    model = qenvs.Polling(**POLLING)
    routing = qenvs.ParallelRouting(capacity=5)
    rules += [
        planners.static_priority(model, [1, 0]),
        planners.solve(model).policy,
        planners.policy_gradient(model, steps=50_000).policy,
        planners.sample_path_iteration(routing, steps=50_000).policy,
    ]
    handed_out = results(model.replace(capacity=3))
    contents = {
        "envs": envs,
        "policies": [(rule, planners.evaluate(rule.model, rule).cost) for rule in rules],
        "results": [(pickle.dumps(each), surface.figures(each)) for each in handed_out],
    }
    for name, content in contents.items():
        (out / f"{name}.pickle").write_bytes(pickle.dumps(content))
    kinds = {type(each) for each in [*handed_out, model.dynamics]}
    kinds = {cls for cls in kinds if not cls.__name__.startswith("_")}
    classes = {f"{cls.__module__}:{cls.__name__}": surface.describe(cls) for cls in kinds}
    write_json(out / "classes.json", dict(sorted(classes.items())))


def results(model):
    """Return an object of every kind that planners hand out."""
    from planners.rules.routing import optimal_split

    rule, pa = planners.baselines(model)["priority"], perturbation
    chain = pa.MarkovChain([[0.5, 0.5], [0.2, 0.8]], [1, 3])
    network = pa.ClosedNetwork([[0, 1], [1, 0]], 2, [1, 2])
    jobs, scale = pa.simulate_jobs(2.0, 2000, arrivals=1.0), pa.Parameter.scale(0.5)
    flow = pa.simulate_on_off(1.0, 1.0, inflow=2, outflow=1, cycles=500)
    return [
        planners.solve(model),
        planners.solve(model).policy,
        planners.evaluate(model, rule),
        planners.regret(model, rule),
        planners.regret(model, rule).costliest()[0],
        planners.check_truncation(model, max_rounds=1),
        planners.to_sparse(model),
        (run := planners.simulate(model, rule, 10_000, seed=0)),
        run.minus(planners.simulate(model, rule, 10_000, seed=1)),
        planners.gradient(model, rule, "service_rates"),
        planners.policy_gradient(model, steps=2000),
        planners.lower_bound(model),
        planners.approximate_values(model),
        planners.size_buffers(qenvs.BufferSizing(max_buffer=2)),
        optimal_split(qenvs.ParallelRouting()),
        qenvs.check_model(model),
        (fit := fit_coxian([1, 2, 6])),
        fit.coxian,
        value_functions.birth_death_queue(1, 2, [0, 1, 2]),
        value_functions.coxian_queue(0.1, fit.coxian),
        value_functions.multi_server_queue(1, 1, 2),
        value_functions.priority_queue([1, 1], [6, 3]),
        pa.MarkovChain([[0.5, 0.5], [0.2, 0.8]], [1, 3]),
        pa.MarkovProcess([[-1, 1], [2, -2]], [1, 3]),
        next(iter(chain.simulate(20))),
        pa.estimate_potentials(chain.simulate(2000), [1, 3]),
        pa.extended_pa(chain.simulate(2000), chain, chain),
        network,
        pa.realization_factors(network, first_queue),
        pa.estimate_factors(network.simulate(2000), network, first_queue),
        pa.iterate_rates(network, first_queue, [1, 2]),
        pa.network_gradient([1, 2], [[0, 1], [1, 0]], scale, completions=2000, customers=[2, 0]),
        pa.Jobs([1, 2], [0, 1]),
        pa.Constant(2),
        pa.Flow([1, 2], 1, 2),
        pa.fluid_gradient(flow, 1.0),
        pa.queue_gradient(jobs, scale),
        pa.queue_gradient(jobs, scale).gradient,
        pa.design_line([1, 1], 1, 20, max_buffer=3, jobs=2000),
    ]


def record_files(out):
    model = qenvs.Polling(**POLLING)
    best = planners.solve(model)
    planners.save_solution(best, out / "solution.npz")
    costs = {"solution.npz": {"cost": best.cost}}
    for algorithm in agents.ALGORITHMS:
        aided = algorithm == "maskable_ppo"
        tiny = {"net_arch": [8], "n_envs": 8}
        agent = agents.train(model, algorithm, 8000, hyperparameters=tiny, variance_reduction=aided)
        agent.save(out / f"{algorithm}.zip")
        costs[f"{algorithm}.zip"] = {
            "cost": planners.evaluate(model, agent).cost,
            "sampled": planners.evaluate(model, agent, deterministic=False).cost,
            "aids": agents.aids(agent),
        }
    write_json(out / "costs.json", costs)


def record_study(out):
    def stop_after_the_learners(line):
        if "solved: policy_gradient" in line:
            raise KeyboardInterrupt

    (out / "study.toml").write_text(STUDY)
    run = functools.partial(qstudy.compare, out / "study.toml")
    with contextlib.suppress(KeyboardInterrupt):
        run(out / "half-finished", say=stop_after_the_learners)
    with tempfile.TemporaryDirectory() as scratch:
        whole = shutil.copytree(out / "half-finished", Path(scratch, "whole"))
        run(whole)
        shutil.copy(whole / "results.json", out)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    folder.mkdir()
    for part in record_names, record_trajectories, record_pickles, record_files, record_study:
        part(folder)
