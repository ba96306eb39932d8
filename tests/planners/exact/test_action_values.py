"""Values by observation, against a dense solver of their own and against the real env."""

from pathlib import Path

import numpy as np
import pytest
from own_models import MM1, new_module
from small_models import FAMILIES, listed_process, random_model

import planners
import qenvs
from qenvs import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # tiny capacities

POLLING = qenvs.Polling(capacity=6)


def iterated(moves, rewards, discount):
    """Value iteration over all raw actions. Without a discount it is relative, and damped."""
    values = np.zeros(moves.shape[1])
    while True:
        q = (rewards + (discount or 1) * (moves @ values)).reshape(len(values), -1)
        if discount is None:
            q -= q[0].max()
        change = q.max(axis=1) - values
        if np.abs(change).max() < 1e-11 * np.abs(q).max():
            return q
        values += 0.9 * change


def joint_masks(model, seen):
    allowed = np.ones((len(seen), 1), bool)
    for mask in np.split(model.masks(seen), model.dynamics.layout.first_action[1:-1], axis=1):
        allowed = (allowed[:, :, None] & mask[:, None]).reshape(len(seen), -1)
    return allowed


@pytest.mark.parametrize("family", FAMILIES)
def test_they_are_those_of_value_iteration(family):
    model = random_model(family, 0)
    states, moves, costs = listed_process(model)
    seen = model.dynamics.observe(states)
    allowed, shape = joint_masks(model, seen), tuple(map(len, model.dynamics.actions))
    for discount in (None, 0.95):
        best, expected = planners.solve(model, discount=discount), iterated(moves, -costs, discount)
        found, close = best.q_values(seen), {"abs": 1e-6 * np.abs(expected).max()}
        assert found.shape == (len(seen), *shape)
        flat = found.reshape(len(seen), -1)
        assert flat == pytest.approx(np.where(allowed, expected, -np.inf), **close)
        assert np.array_equal(best.value(seen), flat.max(axis=1))
        action = tuple(np.ravel(best.policy(seen[-1])))
        assert best.q_values(seen[-1])[action] == best.value(seen[-1])


def test_under_modulation_the_equation_holds():
    model = POLLING.replace(modulation={"factors": [0.5, 2], "durations": [3, 1]})
    states, moves, costs = listed_process(model)
    best = planners.solve(model)
    expected = best.cost - costs + moves @ best.value(states)
    assert best.q_values(states).ravel() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"discount": 0.9}])
def test_they_are_the_returns_of_the_real_env(options):
    model, start, paths = POLLING.replace(uniformization_rate=11), [4, 2, 0], 4000
    best, envs = planners.solve(model, **options), qenvs.QueueingVectorEnv(model, paths)
    discount, gain = options.get("discount", 1), 0 if options else best.cost

    def returns(first, action):
        seen, _ = envs.reset(seed=0, options={"observation": first})
        total = np.zeros(paths)
        for step in range(400):
            actions = np.full(paths, action) if step == 0 else best.policy.predict(seen)[0]
            seen, rewards, *_ = envs.step(actions)
            total += discount**step * (rewards + gain)
        return total

    baseline = 0 if options else returns([0, 0, 0], best.policy([0, 0, 0]))
    for action, value in enumerate(best.q_values(start)):
        found = returns(start, action) - baseline
        assert found.mean() == pytest.approx(value, abs=4 * found.std() / np.sqrt(paths))
        assert found.std() / np.sqrt(paths) < 0.02 * abs(value)


def test_per_completion_each_one_earns_the_cost():
    model = qenvs.ServiceRateControl()
    states, moves, costs = listed_process(model)
    dynamics, seen = model.dynamics, model.dynamics.observe(states)
    best, actions = planners.solve(model, "customer"), list(np.ndindex(2, 2, 2))
    posts = dynamics.decide(np.repeat(states, 8, axis=0), actions * len(states))[0]
    completions = dynamics.branches(posts).rates[:, :-1] @ [e.completion for e in dynamics.events]
    expected = best.cost * completions - costs + moves @ best.value(seen)
    allowed = joint_masks(model, seen).ravel()
    assert best.q_values(seen).ravel()[allowed] == pytest.approx(expected[allowed], abs=1e-6)


def test_loaded_solutions_have_them(tmp_path):
    model = qenvs.ServiceRateControl()
    seen = planners.to_sparse(model).observations
    old = planners.load_solution(Path(__file__).with_name("solution-v1.npz"), model)
    assert old.q_values(seen) == pytest.approx(planners.solve(model).q_values(seen), abs=1e-6)
    planners.save_solution(best := planners.solve(model, discount=0.99), tmp_path / "best.npz")
    loaded = planners.load_solution(tmp_path / "best.npz", model)
    assert np.array_equal(loaded.q_values(seen), best.q_values(seen))


def test_a_model_of_ones_own_has_them_until_it_changes(tmp_path, monkeypatch):
    module = new_module(tmp_path, monkeypatch, MM1.replace('"jobs"', '"value"'))
    best, jobs = planners.solve(module.MM1()), np.arange(6)
    # M/M/1 has the relative cost x (x + 1) / (2 (mu - lambda)), and there are 1.5 ticks a unit.
    assert best.value(jobs[:, None]) == pytest.approx(-1.5 * jobs * (jobs + 1), rel=1e-6)
    assert list(best.to_frame()) == ["value_", "action", "action index", "value"]
    module.HOLD = 2.0
    with pytest.raises(InputError, match="no longer optimal"):
        best.value([1])


def test_batches_keep_their_shape():
    best = planners.solve(POLLING)
    assert isinstance(best.value([0, 0, 0]), float)
    for shape in [(), (1,), (0,), (4, 5)]:
        assert np.shape(best.value(np.zeros((*shape, 3)))) == shape
        assert best.q_values(np.zeros((*shape, 3))).shape == (*shape, 2)


@pytest.mark.parametrize(
    ("observation", "message"),
    [
        ([6, 0, 0], "= 6.0, which ServiceRateControl cannot produce"),
        ([0.5, 4.5, 0], "= 0.5"),
        ([np.nan, 0, 0], "= nan"),
        ([[5, 0, 0], [1, 1, 1]], "never reaches the observation .* = 1"),
        ([5, 0], "one number for each"),
        (3, "Tabular"),
        ("idle", "one number for each"),
    ],
)
def test_other_observations_are_refused(observation, message):
    best = planners.solve(qenvs.ServiceRateControl())
    for function in (best.value, best.q_values):
        with pytest.raises(InputError, match=message):
            function(observation)


def test_too_many_values_are_refused(monkeypatch):
    best = planners.solve(POLLING)
    monkeypatch.setenv("QENVS_MAX_MEMORY", "1000")
    with pytest.raises(planners.TooLargeError, match="fewer at a time"):
        best.q_values(np.zeros((100, 3)))
