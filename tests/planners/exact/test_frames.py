import sys

import numpy as np
import pytest

import planners
import qenvs

pytestmark = pytest.mark.filterwarnings("ignore::planners.TruncationWarning")

POLLING = qenvs.Polling(capacity=6)


def test_a_solution_is_a_table_of_states_and_actions():
    best, dynamics = planners.solve(POLLING), POLLING.dynamics
    table = best.to_frame()
    seen = table[dynamics.observation_names].to_numpy()
    assert len(np.unique(seen, axis=0)) == len(table) == 7 * 7 * 2
    assert table["position label"].tolist() == [f"queue {at}" for at in table["position"]]
    assert table["action index"].tolist() == [best.policy(each) for each in seen]
    assert table["action"].tolist() == [dynamics.action_in_words(best.policy(s)) for s in seen]
    assert np.array_equal(table["value"], best.value(seen))


def test_each_choice_has_its_columns():
    model = qenvs.ServiceRateControl()
    best = planners.solve(model)
    table = best.to_frame()
    actions = best.policy.predict(table[model.dynamics.observation_names].to_numpy())[0]
    assert np.array_equal(table[[f"action {choice} index" for choice in range(3)]], actions)


def test_an_evaluation_and_a_regret_add_up():
    found = planners.regret(POLLING, lambda seen: [0.3, 0.7])
    table, best = found.to_frame(), planners.solve(POLLING)
    assert table[list(found.evaluation.to_frame())].equals(found.evaluation.to_frame())
    assert set(zip(table["action index"], table["probability"], strict=True)) == {(1, 0.7)}
    assert table["frequency"].sum() == pytest.approx(1)
    assert table["contribution"].sum() == pytest.approx(found.evaluation.cost - best.cost)
    assert table["optimal action"].tolist() == best.to_frame()["action"].tolist()
    q = best.q_values(found.observations)
    assert table["loss"].to_numpy() == pytest.approx(q.max(axis=1) - q @ [0.3, 0.7])
    episode = planners.evaluate(POLLING, best.policy, horizon=1).to_frame()
    assert episode.query("frequency > 0.99")["action"].tolist() == [table["optimal action"][0]]


def test_without_pandas_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        planners.solve(POLLING).to_frame()
