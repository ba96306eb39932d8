import json
from pathlib import Path

import numpy as np
import pytest

import planners
import qenvs
from qenvs import InputError

MODEL = qenvs.ServiceRateControl()


def rewrite(path, **changes):
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes()) | changes.pop("header", {})
    arrays |= changes | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    np.savez(path, **arrays)


@pytest.fixture
def path(tmp_path):
    planners.save_solution(planners.solve(MODEL), tmp_path / "best.npz")
    return tmp_path / "best.npz"


@pytest.mark.parametrize("options", [{}, {"criterion": "customer"}, {"discount": 0.99}])
def test_a_solution_comes_back_whole(path, options):
    saved = planners.solve(MODEL, **options)
    planners.save_solution(saved, path)
    loaded = planners.load_solution(path, qenvs.ServiceRateControl())
    assert repr(loaded) == repr(saved)
    assert (loaded.history, loaded.discount) == (saved.history, saved.discount)
    assert planners.evaluate(MODEL, loaded.policy).cost == pytest.approx(saved.average_cost)


def test_format_version_1_still_opens():
    loaded = planners.load_solution(Path(__file__).with_name("solution-v1.npz"), MODEL)
    assert loaded.cost == pytest.approx(0.42960033134)


def test_another_model_is_refused(path):
    with pytest.raises(InputError, match="customers = 5, but the env has 4"):
        planners.load_solution(path, MODEL.replace(customers=4))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"header": {"version": 2}}, "version 2. Upgrade"),
        ({"header": {"cost": 0.3, "bounds": [0.3, 0.3]}}, "not optimal"),
        ({"actions": np.zeros((21, 3), dtype=np.uint8)}, "not optimal"),
        ({"values": np.zeros(10**6)}, "larger than the model"),
        ({"values": np.array([{}], dtype=object)}, "damaged"),
    ],
)
def test_a_changed_file_is_refused(path, changes, message):
    rewrite(path, **changes)
    with pytest.raises(InputError, match=message):
        planners.load_solution(path, MODEL)


def test_other_files_are_neither_read_nor_overwritten(tmp_path):
    notes = tmp_path / "notes.npz"
    notes.write_text("mine")
    with pytest.raises(InputError, match="not a solution"):
        planners.load_solution(notes, MODEL)
    with pytest.raises(InputError, match="holds something else"):
        planners.save_solution(planners.solve(MODEL), notes)
    assert notes.read_text() == "mine"
