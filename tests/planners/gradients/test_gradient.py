"""Gradients in keywords, against differences of exact evaluations and against closed forms."""

import copy
import re

import numpy as np
import pytest
from scipy import stats

import planners
import qenvs
from planners.gradients.directions import directions_of
from planners.perturbation import EstimateWarning
from qenvs import Clock, Component, Description, Event, InputError

pytestmark = pytest.mark.filterwarnings("ignore::planners.TruncationWarning")

GROUPS = [{"skills": [0], "agents": 1, "rate": 1.5}, {"skills": [0, 1], "agents": 2, "rate": 1.0}]
ERLANG = {"type": "erlang", "phases": 2, "mean": 0.8}
COXIAN = {"type": "coxian", "rates": [2, 2], "probs": [0.5]}
MODELS = {
    "routing": (
        "ParallelRouting",
        {"arrival_rate": 1.5, "service_times": [ERLANG, COXIAN], "capacity": 3, "overflow_cost": 2},
    ),
    "polling": (
        "Polling",
        {
            "capacity": 4,
            "switchover_times": [0.1, 0.3],
            "modulation": {"factors": [0.5, 2], "durations": 3},
        },
    ),
    "loss": ("CallCenterLoss", {"arrival_rates": 1.2, "groups": GROUPS, "loss_costs": [1, 3]}),
    "queue": (
        "CallCenterQueue",
        {
            "arrival_rates": [1, 0.7],
            "groups": GROUPS,
            "capacity": 2,
            "holding_costs": [1, 2],
            "patience_rates": [0.5, 0.2],
            "abandonment_costs": 3,
        },
    ),
    "speeds": ("ServiceRateControl", {"rate_levels": [[0.1, 3], [1, 2, 4], [2]]}),
    "buffers": ("BufferSizing", {"instance": "kwon-3", "max_buffer": 2}),
    "network": ("NetworkScheduling", {"instance": "n-model", "capacity": 3}),
}
KEYWORDS = {
    "routing": {"arrival_rate": (), "service_times": (4,), "overflow_cost": ()},
    "polling": {
        "arrival_rates": (2,),
        "service_rates": (2,),
        "switching_costs": (2,),
        "switchover_times": (2,),
        "modulation.factors": (2,),
        "modulation.durations": (),
    },
    "loss": {"arrival_rates": (), "groups": (2,), "loss_costs": (2,)},
    "queue": {"groups.rate": (2,), "holding_costs": (2,), "patience_rates": (2,)},
    "speeds": {"rate_levels": (6,), "rate_levels[1]": (3,), "rate_costs": ()},
    "buffers": {"service_rates": (3,), "throughput_value": (), "resize_cost": ()},
    "network": {"service_rates[1]": (2,), "service_rates[0][0]": (), "arrival_rates": (2,)},
}


def make(family, **keywords):
    return qenvs.make_model(f"qenvs/{family}-v0", **keywords)


class Scrambled(planners.Policy):
    """A randomized policy that depends on the state, and acts on ticks without an event too."""

    def probabilities(self, observations):
        dynamics = self.model.dynamics
        angles = np.random.default_rng(0).normal(size=(dynamics.observed, dynamics.n_actions))
        weights = 1.2 + np.sin(np.asarray(observations, dtype=float) @ angles)
        weights *= dynamics.masks(dynamics.states(observations))
        first = dynamics.layout.first_action
        return weights / np.repeat(np.add.reduceat(weights, first[:-1], axis=1), np.diff(first), 1)


def cost_at(model, policy, name, change):
    keywords = copy.deepcopy(model.keywords)
    *path, last = [int(key) if key.isdigit() else key for key in re.findall(r"\w+", name)]
    holder = keywords
    for key in path:
        holder = holder[key]
    holder[last] += change
    return planners.evaluate(type(model)(**keywords), policy, tolerance=1e-11).cost


def central(model, policy, names, step=1e-6):
    ups, downs = ([cost_at(model, policy, n, side * step) for n in names] for side in (1, -1))
    return np.subtract(ups, downs) / (2 * step)


def one_sided(model, policy, name, step=1e-5):
    costs = [cost_at(model, policy, name, k * step) for k in range(3)]
    return np.dot(costs, [-1.5, 2, -0.5]) / step


def exhaustive(observation):
    here = int(observation[2])
    return here if observation[here] > 0 or observation[1 - here] == 0 else 1 - here


@pytest.mark.parametrize("case", MODELS)
def test_exact_gradient_equals_central_differences(case):
    model = make(MODELS[case][0], **MODELS[case][1])
    policy = Scrambled(model)
    for keyword, shape in KEYWORDS[case].items():
        found = planners.gradient(model, policy, keyword)
        assert np.shape(found.value) == np.shape(found.stderr) == shape
        assert not np.any(found.stderr)
        expected = central(model, policy, found.names)
        np.testing.assert_allclose(np.ravel(found.value), expected, rtol=2e-5, atol=1e-6)


def test_single_queue_has_the_derivatives_of_its_closed_form():
    model = make("Polling", arrival_rates=0.5, service_rates=2.0, capacity=1500)  # iterative solve
    by_arrivals, by_service = (
        planners.gradient(model, lambda _: 0, name).value
        for name in ("arrival_rates", "service_rates")
    )
    assert by_arrivals == pytest.approx(2 / 1.5**2, rel=1e-7)  # of arrivals / (service - arrivals)
    assert by_service == pytest.approx(-0.5 / 1.5**2, rel=1e-7)


def test_uniformization_rate_matters_only_to_a_policy_that_acts_on_every_tick():
    model = make("Polling", capacity=4, uniformization_rate=10)
    assert planners.gradient(model, exhaustive, "uniformization_rate").value == pytest.approx(
        0, abs=1e-8
    )
    found = planners.gradient(model, Scrambled(model), "uniformization_rate")
    assert found.value > 0.1
    assert [found.value] == pytest.approx(central(model, Scrambled(model), found.names), rel=1e-6)


@pytest.mark.parametrize("randomized", [False, True])
def test_multichain_policy_counts_the_chances_of_its_classes(randomized):
    model = make("Polling", capacity=3, switching_costs=1)

    def gives_up(observation):
        """Serve the longer queue until one is full, and then never move again."""
        if observation[:2].max() == 3 or observation[0] == observation[1]:
            return int(observation[2])
        longer = np.eye(2)[np.argmax(observation[:2])]
        return 0.8 * longer + 0.1 if randomized else longer

    assert planners.evaluate(model, gives_up).n_classes == 2
    for keyword in ("arrival_rates", "service_rates", "holding_costs"):
        found = planners.gradient(model, gives_up, keyword)
        np.testing.assert_allclose(found.value, central(model, gives_up, found.names), rtol=1e-5)


def test_values_at_an_end_of_their_range_have_one_sided_derivatives():
    model = make("CallCenterQueue", **MODELS["queue"][1] | {"patience_rates": 0})
    policy = Scrambled(model)
    for keyword in ("patience_rates", "overflow_cost"):
        found = planners.gradient(model, policy, keyword).value
        assert found == pytest.approx(one_sided(model, policy, keyword), rel=1e-5)
    tight = make("Polling", capacity=4, uniformization_rate=8)  # no rate can rise
    found = planners.gradient(tight, Scrambled(tight), "arrival_rates[0]").value
    assert found == pytest.approx(one_sided(tight, Scrambled(tight), "arrival_rates[0]", -1e-5))


def test_new_arc_may_lead_to_a_state_that_the_policy_has_left_for_good():
    model = make("ServiceRateControl", instance="single-queue", capacity=6)

    def keeps_one(observation):
        return 0 if observation[0] <= 1 else 2

    found = planners.gradient(model, keeps_one, "rate_levels[0][0]")
    assert found.value == pytest.approx(one_sided(model, keeps_one, found.names[0]), rel=1e-5)


def test_entries_without_a_derivative_are_nan_and_named():
    model = make("Polling", arrival_rates=[1, 0], capacity=4)
    table = planners.solve(model).policy  # has no action for a job in the second queue
    with pytest.warns(EstimateWarning, match=r"arrival_rates\[1\].*no action"):
        found = planners.gradient(model, table, "arrival_rates")
    assert np.isnan(found["arrival_rates[1]"].value)
    assert [found[0].value] == pytest.approx(central(model, table, found.names[:1]))
    with pytest.raises(InputError, match="the cost jumps"):  # the new jobs would never be served
        planners.gradient(model, lambda _: 0, "arrival_rates[1]")
    found = planners.gradient(model, exhaustive, "arrival_rates[1]")
    assert found.value == pytest.approx(one_sided(model, exhaustive, found.names[0]), rel=1e-5)


def test_matrix_keeps_its_shape_and_a_pairing_that_is_never_used_has_no_effect():
    model = make(MODELS["network"][0], **MODELS["network"][1])
    found = planners.gradient(model, Scrambled(model), "service_rates")
    assert found.value.shape == (2, 2)
    assert found.value[0, 1] == pytest.approx(0, abs=1e-8)
    with pytest.raises(InputError, match="what the policy's actions do"):
        planners.gradient(model, lambda _: [1, 1], "service_rates[0][1]")


@pytest.mark.parametrize(
    ("family", "keyword", "options", "message"),
    [
        ("Polling", "capacity", {}, "no real number"),
        ("Polling", "modulation", {}, "no real number"),
        ("CallCenterLoss", "groups[0].agents", {}, "no real number"),
        ("CallCenterLoss", "groups.rates", {}, "Did you mean 'rate'"),
        ("Polling", "service_rate", {}, "Did you mean 'service_rates'"),
        ("Polling", "service_rates[2]", {}, "has no part 2"),
        ("Polling", ["service_rates"], {}, "give a name"),
        ("Polling", "switchover_times", {}, "changes the states"),
        ("ServiceRateControl", "routing", {}, "must sum to 1"),
        ("Polling", "service_rates", {"method": "potential"}, "Did you mean 'potentials'"),
        ("Polling", "service_rates", {"steps": 10}, "steps = 10"),
        ("Polling", "service_rates", {"window": 0}, "window = 0"),
    ],
)
def test_refusals(family, keyword, options, message):
    with pytest.raises(InputError, match=message):
        planners.gradient(make(family), lambda _: 0, keyword, **options)


def test_a_model_that_jumps_about_is_not_differentiated():
    class Rounded(qenvs.Model):
        speed: float = 1.0
        cost = staticmethod(lambda p, state: p.speed)
        rate = fire = act = staticmethod(lambda p, state, _: 0.0)

        def describe(self):
            clocks = [Clock(2.0, [Event("tick", 0)])]
            noisy = self.speed + 1e-4 * np.sin(1e9 * self.speed)
            return Description([Component("jobs", 1)], clocks, ["wait"], {"speed": noisy})

    assert "smoothly" in directions_of(Rounded(), "speed")[0][0].obstacle


@pytest.mark.parametrize("policy", ["exhaustive", "randomized"])
def test_path_estimates_are_unbiased_and_their_errors_honest(policy):
    # With equal service rates, a change opens ticks without an event.
    rates = [4, 4] if policy == "exhaustive" else [6, 3]
    model, seeds = make("Polling", capacity=6, service_rates=rates), 40
    policy = exhaustive if policy == "exhaustive" else Scrambled(model)
    exact = planners.gradient(model, policy, "service_rates").value
    found = [
        planners.gradient(model, policy, "service_rates", "potentials", 60_000, seed)
        for seed in range(seeds)
    ]
    values, errors = np.array([[each.value, each.stderr] for each in found]).swapaxes(0, 1)
    spread = values.std(axis=0, ddof=1)
    assert (np.abs(values.mean(axis=0) - exact) < 4 * spread / seeds**0.5).all()
    assert (spread < 0.2 * np.abs(exact)).all()
    low, high = np.sqrt(stats.chi2.ppf([1e-4, 1 - 1e-4], seeds - 1) / (seeds - 1))
    ratios = spread / np.sqrt((errors**2).mean(axis=0))
    assert ((low < ratios) & (ratios < high)).all()


def test_path_estimate_needs_no_list_of_states():
    model = make("Polling", arrival_rates=0.5, service_rates=2.0, capacity=None)
    found = planners.gradient(model, lambda _: 0, "arrival_rates", "potentials", 10_000, seed=0)
    assert abs(found.value - 2 / 1.5**2) < 4 * found.stderr < 0.3


def test_path_refuses_what_it_cannot_see_and_warns_when_it_is_short():
    options = {"method": "potentials", "steps": 20_000, "seed": 0}
    closed = make("Polling", arrival_rates=[1, 0], capacity=4)
    with pytest.raises(InputError, match="now it never does"):
        planners.gradient(closed, exhaustive, "arrival_rates[1]", **options)
    tied = make("Polling", service_rates=[4, 4], capacity=4)
    with pytest.raises(InputError, match="ticks without an event"):
        planners.gradient(tied, Scrambled(tied), "service_rates", **options)
    with pytest.warns(EstimateWarning, match="windows"):
        planners.gradient(tied, exhaustive, "arrival_rates", window=500, **options)
