import gymnasium as gym
import numpy as np
import pytest
from matplotlib.colors import to_hex
from small_models import FAMILIES, random_model

import planners
import qenvs
import qstudy
from qenvs import InputError
from qstudy.report.colours import colour
from qstudy.running.maps import choose_views

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # tiny capacities

POLLING = qenvs.Polling(capacity=8)
CRISS_CROSS = qenvs.NetworkScheduling()


def labels(axes):
    return axes.get_xlabel(), axes.get_ylabel()


def drawn(axes):
    """The colours in each cell."""
    [boxes], cells = axes.collections, {}
    for path, fill in zip(boxes.get_paths(), boxes.get_facecolors(), strict=True):
        cell = tuple(np.rint(path.vertices[:4].mean(axis=0)).astype(int).tolist())
        cells.setdefault(cell, set()).add(to_hex(fill))
    return cells


def shares(figure):
    return [np.nansum(image.get_array()) for axes in figure.axes for image in axes.images]


def test_a_slice_shows_each_states_action():
    best = planners.solve(POLLING)
    figure = qstudy.plot_policy(POLLING, best, x="jobs[1]", at={"position": "queue 1"})
    [axes] = figure.axes
    assert labels(axes) == ("jobs[1]", "jobs[0]")
    assert drawn(axes) == {(x, y): {colour(best.policy([y, x, 1]))} for x, y in np.ndindex(9, 9)}
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.canvas.manager is None  # pyplot does not know of it


def test_criss_cross_is_shown_against_the_queue_downstream():
    best = planners.solve(CRISS_CROSS)
    axes = qstudy.plot_policy(CRISS_CROSS, best).axes[0]
    assert labels(axes) == ("jobs[0]", "jobs[2]")
    # The first server feeds the second only while that is short of work.
    assert (drawn(axes)[3, 0], drawn(axes)[3, 5]) == ({colour(0)}, {colour(1)})
    view = choose_views(CRISS_CROSS, planners.regret(CRISS_CROSS, best.policy))[0]
    assert (view.x.name, view.y.name) == labels(axes)


def test_the_axes_are_those_that_a_policy_reads():
    def policy(seen):
        return [int(seen[1] > seen[2]), 2]

    assert labels(qstudy.plot_policy(CRISS_CROSS, policy).axes[0]) == ("jobs[1]", "jobs[2]")


def test_a_trap_does_not_hide_the_rest_of_a_policy():
    figure = qstudy.plot_policy(POLLING, lambda seen: int(seen[1] < 6), x="position")
    assert labels(figure.axes[0]) == ("position", "jobs[1]")


def test_regret_is_drawn_where_it_arises():
    best, env = planners.solve(POLLING), qenvs.wrappers.Tabular(qenvs.QueueingEnv(POLLING))
    actions = best.to_frame()["action index"].tolist()
    actions[env.index_of([3, 1, 0])] ^= 1
    figure = qstudy.plot_regret(env, lambda index: actions[index], at={"position": 0})
    loses, own, optimal = figure.axes[:3]
    assert loses.images[0].get_array()[1, 3] == pytest.approx(1)
    assert [cell for cell, fill in drawn(own).items() if fill != drawn(optimal)[cell]] == [(3, 1)]
    scaled = gym.wrappers.NormalizeObservation(qenvs.QueueingEnv(POLLING))
    assert sum(shares(qstudy.plot_regret(scaled, best))) == 0


@pytest.mark.parametrize("family", FAMILIES)
def test_the_regret_of_every_family_adds_up(family):
    model = random_model(family, 1)
    rule = planners.baselines(model, "random")["random"]
    figure = qstudy.plot_regret(model, rule, choice=0)
    table = planners.regret(model, rule).to_frame()
    masks = model.masks(table[model.dynamics.observation_names].to_numpy())
    is_open = masks[:, : len(model.dynamics.actions[0])].sum(axis=1) > 1
    expected = table["contribution"][is_open].sum() / table["contribution"].sum()
    assert sum(shares(figure)) == pytest.approx(expected, rel=1e-3)


def test_one_component_is_drawn_against_the_actions():
    model = qenvs.ServiceRateControl(arrival_rates=[1], rate_levels=[0, 2, 4], capacity=30)
    [axes] = qstudy.plot_policy(model, lambda seen: min(int(seen[0]), 2), up_to=30).axes
    assert list(drawn(axes)) == [(jobs, min(jobs, 2)) for jobs in range(31)]
    bars = qstudy.plot_regret(model, lambda seen: [0.2, 0.4, 0.4]).axes[0].patches
    assert sum(bar.get_height() for bar in bars) == pytest.approx(1, rel=1e-3)


def test_names_stay_text(monkeypatch):
    model, name = qenvs.Polling(capacity=5), r"_$\nothing{$"
    monkeypatch.setattr(model.dynamics, "actions", [(name, "b")])
    figure = qstudy.plot_policy(model, lambda seen: [0.5, 0.5], at={"position": 0})
    assert figure._repr_png_()
    assert figure.axes[0].get_legend().get_texts()[0].get_text() == f"0: {name}"


@pytest.mark.parametrize(
    ("wishes", "message"),
    [
        ({"x": "jobs0"}, r"Did you mean 'jobs\[0\]'"),
        ({"x": "position", "at": {"position": 0}}, "given twice"),
        ({"at": {"position": "queue 2"}}, "Choose from: queue 0, queue 1"),
        ({"at": {"jobs[0]": 9}}, "from 0 to 8"),
        ({"at": [1]}, "give a dict"),
        ({"choice": 1}, "choice = 1"),
        ({"up_to": 0}, "up_to = 0"),
    ],
)
def test_bad_wishes_are_refused(wishes, message):
    with pytest.raises(InputError, match=message):
        qstudy.plot_policy(POLLING, lambda seen: 0, **wishes)


def test_a_slice_without_decisions_is_refused():
    with pytest.raises(InputError, match=r"nothing to decide in choice 1 where jobs\[2\] = 0"):
        qstudy.plot_policy(CRISS_CROSS, planners.solve(CRISS_CROSS), at={2: 0}, choice=1)
    closed = qenvs.ServiceRateControl()
    with pytest.raises(InputError, match="has no state where"):
        qstudy.plot_policy(closed, planners.solve(closed), at={0: 4, 1: 4})
