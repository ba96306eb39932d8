"""Results and rules print in a line or two, without addresses or long arrays."""

import inspect
import pickle

import numpy as np
import pytest
from scipy import stats

import planners
import qenvs
from planners import perturbation as pa, value_functions as vf
from qenvs import fitting

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # the runs are very short

POLLING = qenvs.Polling(capacity=8)
# Parts of a model's description, and envs.
NO_RESULTS = """Any Clock Component Description Event QueueingEnv QueueingVectorEnv Station
Tag Diagram Drawing Place Route"""


class Own(planners.Policy):
    def probabilities(self, observations):
        return np.full((len(observations), 2), 0.5)


def of_planners():
    best, rule = planners.solve(POLLING), planners.baselines(POLLING, "priority")["priority"]
    found, run = planners.regret(POLLING, rule), planners.simulate(POLLING, rule, 1000, seed=0)
    trapped = planners.evaluate(POLLING, lambda seen: 0)
    yield from (best, best.policy, best.history[0], rule, Own(POLLING), trapped, trapped.trap)
    yield from (found, found.evaluation, found.costliest(1)[0], run, run.minus(run), run.gap())
    yield planners.Learned(rule, 1000, ((1, 1.0),) * 500)
    yield planners.to_sparse(POLLING)
    yield planners.check_truncation(POLLING)
    yield planners.gradient(POLLING, rule, "arrival_rates")
    yield planners.lower_bound(POLLING)
    yield planners.approximate_values(POLLING)
    yield planners.optimal_split(qenvs.ParallelRouting())
    yield planners.BufferDesign((3,) * 40, 1 / 3, 2 / 3, "exact", 0.0, 12)
    yield planners.iterate_rates(qenvs.ServiceRateControl())


def of_perturbation():
    wide = pa.Estimate(np.random.default_rng(0).random((40, 3)), np.ones((40, 3)))
    one, chain = pa.Estimate(np.float64(1 / 3), 0.01), pa.MarkovChain(np.full((20, 20), 0.05), 1)
    network = pa.ClosedNetwork([[0, 1], [1, 0]], 30, [1, 2])
    jobs = pa.simulate_jobs(stats.expon(), 100)
    yield from (wide, one, chain, network, jobs, *jobs, pa.BatchMeans(30), pa.Constant(1))
    yield from (pa.Parameter.scale(2), pa.SamplePath(range(99)), pa.Flow(np.ones(99), 1, 2))
    yield pa.MarkovProcess([[-1, 1], [1, -1]], [0, 1])
    yield pa.PathPotentials(pa.BatchMeans(20), chain.costs)
    yield pa.realization_factors(network, lambda queues, rates: queues[:, 0])
    yield pa.RateSearch(network, (one,) * 50, True)
    yield pa.BufferSearch((2,) * 40, one, 1 / 3, one, 9)
    yield from (pa.FiniteChange(one, one, one), pa.FluidSensitivity(one, one, one, one))
    yield from (pa.Sensitivity(one, wide), pa.EstimatedFactors(one, wide, wide))
    yield pa.NetworkSensitivity(wide, wide, wide, wide)


def of_queues():
    fit = fitting.fit_coxian(stats.gamma(30, scale=0.03), method="moments")
    yield from (fit, fit.coxian, vf.coxian_queue(0.5, fit.coxian), qenvs.ModelCheck(9, True))
    yield qenvs.Averages(np.ones(99), np.ones(99), np.ones(1), [qenvs.Event("arrival", 0)])
    yield qenvs.Simulated(2 / 3, 0.001)
    yield from (vf.loss_queue(9, 1, 50), vf.multi_server_queue(9, 1, 50))
    yield vf.continued_increments(9, 1, 50)
    yield vf.priority_queue([1, 1], [6, 3], [2, 1], [2, 2])


def test_every_public_result_prints_briefly():
    results = [*of_planners(), *of_perturbation(), *of_queues()]
    for text in map(repr, results):
        assert len(text) < 320, text
        assert [each for each in ("\n", "0x", "array(", "np.") if each in text] == [], text
    public = [getattr(home, name) for home in (planners, pa, vf, qenvs) for name in home.__all__]
    missed = [
        each.__name__
        for each in filter(inspect.isclass, public)
        if not issubclass(each, Exception | qenvs.Model)
        and not any(each in type(result).__mro__ for result in results)
    ]
    assert set(missed) <= set(NO_RESULTS.split())


def test_a_rule_shows_its_name():
    class Mine(qenvs.Polling): ...

    def longest(p, q, state, prices): ...

    planners.register_baselines(Mine, lambda model: {"stay": lambda seen: 0, "coin": Own(model)})
    rules = planners.baselines(Mine(capacity=8), ["priority", "random", "stay", "coin"])
    assert [name for name, rule in rules.items() if f"name={name!r}" not in repr(rule)] == []
    rule = pickle.loads(pickle.dumps(planners.baselines(POLLING, "exhaustive")["exhaustive"]))
    assert repr(rule) == "Rule(name='exhaustive', model=Polling)"
    assert "exhaustive" not in vars(rule).values()  # which would change the keys of stored runs
    assert repr(planners.Rule(POLLING, longest)) == "Rule(name='longest', model=Polling)"
    assert "priority to [1, 0]" in repr(planners.static_priority(POLLING, [1, 0]))


def test_a_result_says_what_its_cost_is():
    assert "discount=0.9" in repr(planners.solve(POLLING, discount=0.9))
    text = repr(planners.evaluate(POLLING, lambda seen: 0, criterion="customer", horizon=20))
    assert "criterion='customer', horizon=20, trap='never serves" in text
