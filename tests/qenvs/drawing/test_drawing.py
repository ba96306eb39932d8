"""A model's drawing says what its dynamics do, and stays legible."""

import itertools
import re
import runpy
from pathlib import Path
from xml.etree import ElementTree

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from own_models import mm1
from PIL import Image

import qenvs
from qenvs import Diagram, Drawing, InputError, Place, Route
from qenvs.drawing import shapes
from qenvs.drawing.folding import fold
from qenvs.drawing.sheet import Sheet
from qenvs.drawing.tracing import trace

EXAMPLES = Path(__file__).parents[3] / "examples"
RANDOM = np.random.default_rng(0)
LARGE = {
    "alike": qenvs.ParallelRouting("hundred-queues"),
    "unlike": qenvs.ParallelRouting(arrival_rate=50, service_rates=np.arange(1, 101)),
    "polling": qenvs.Polling(arrival_rates=[0.01] * 100, service_rates=2),
    "line": qenvs.BufferSizing(service_rates=[1, 2] * 50, buffer_costs=1, throughput_value=9),
    "tangle": qenvs.ServiceRateControl(
        arrival_rates=1, rate_levels=[1, 2], routing=0.1 * (RANDOM.random((100, 100)) < 0.02)
    ),
}


def texts(drawing):
    root = ElementTree.fromstring(drawing.svg())
    return [each.text for each in root.iter("{http://www.w3.org/2000/svg}text")]


def links(diagram):
    names = {None: None, **{number: place.name for number, place in enumerate(diagram.places)}}
    return {(names[each.source], names[each.target], each.is_chosen) for each in diagram.routes}


def assert_legible(sheet, more=()):
    boxes = []
    for text in (each for each in [*sheet.shapes, *more] if isinstance(each, shapes.Text)):
        width = shapes.text_width(text.text or ".")
        left = text.x - width / 2 * (text.anchor == "middle")
        boxes.append((left, text.top, left + width, text.top + shapes.LINE_HEIGHT - 0.01))
    left, top, right, bottom = np.array(boxes).T
    assert min(*left, *top) >= 0
    assert max(right) <= sheet.width
    assert max(bottom) <= sheet.height
    meets = (left[:, None] < right) & (top[:, None] < bottom)
    assert np.count_nonzero(meets & meets.T) == len(boxes)  # each with itself
    for line in (each for each in sheet.shapes if isinstance(each, shapes.Line)):
        for start, end in itertools.pairwise(line.points):
            x, y = np.linspace(start, end, 30).T[:, :, None]
            assert not ((left < x) & (x < right) & (top < y) & (y < bottom - 1)).any()


@pytest.mark.parametrize(
    "model",
    [
        qenvs.ParallelRouting(arrival_rate=2.5, service_rates=[1, 3], capacity=[3, 4]),
        qenvs.CallCenterQueue("impatient", capacity=3, groups=[
            {"skills": [0], "agents": 1, "rate": 1.5}, {"skills": [0, 1], "agents": 1, "rate": 0.7},
        ]),
        qenvs.NetworkScheduling(
            arrival_rates=[0.3, 0], service_rates=[[2, 0], [0, 4]], routing=[[0, 1], [0, 0]]
        ),
    ],
    ids=lambda model: type(model).__name__,
)  # fmt: skip
def test_a_familys_diagram_is_what_its_dynamics_do(model):
    def summary(diagram):
        """A place is known by its first figure: its rate, or else its room."""
        keys = [re.findall(r"(?:rate|room for) ([\d.]+)", each.note)[:1] for each in diagram.places]
        keys = dict(enumerate(map(tuple, keys))) | {None: "outside"}
        return {
            (keys[each.source], keys[each.target], each.is_chosen, *rate)
            for each in diagram.routes
            for rate in [re.findall(r"rate ([\d.]+)", each.label)]
        }

    assert summary(model.diagram()) == summary(trace(model))


def test_a_users_model_is_drawn_from_its_description():
    model = runpy.run_path(str(EXAMPLES / "admission_control.py"))["Admission"](service_rate=1.25)
    drawing = qenvs.draw(model)
    assert links(drawing.diagram) == {
        (None, "arriving", False),
        ("arriving", "jobs", True),
        ("arriving", None, True),
        ("jobs", None, False),
    }
    assert {"rate 0.9", "rate 1.25", "room for 30", "admit", "reject"} <= set(texts(drawing))
    assert model._repr_svg_() == drawing.svg()


def test_a_fault_far_from_the_start_warns_and_does_not_stop_a_frame():
    def rate(p, state, event):
        return 0.5 if event.kind == 0 else (state[0] > 0) + 9.0 * (state[0] > 20)

    with pytest.warns(UserWarning, match="may lack routes.*max_rate"):
        assert qenvs.QueueingEnv(mm1(rate=rate)(), "rgb_array").render().ndim == 3


def test_tracing_finds_every_route_of_a_wide_system_and_ignores_the_period():
    rush = {"factors": [0.5, 3], "durations": 1}
    model = qenvs.ParallelRouting(arrival_rate=7, service_rates=[1] * 14, modulation=rush)
    diagram = trace(model)
    queues = [f"jobs[{queue}]" for queue in range(14)]
    assert links(diagram) == {
        (None, "arriving", False),
        *(("arriving", queue, True) for queue in queues),
        *((queue, None, False) for queue in queues),
    }
    assert {"rate 7", "14 side by side", "join queue 0 to 13"} <= set(texts(Drawing(diagram)))
    assert "0.5 to 3" in qenvs.draw(model).svg()


def test_a_subclass_with_other_rates_does_not_get_the_familys_figures(monkeypatch):
    class Slower(qenvs.Polling):
        def rate(p, state, event):
            return 0.0

    class Dearer(qenvs.Polling):
        def cost(p, state):
            return 1.0

    traced = Diagram([Place("traced")])
    monkeypatch.setattr("qenvs.drawing.tracing.trace", lambda model: traced)
    assert qenvs.draw(Slower()).diagram == traced
    assert qenvs.draw(Dearer()).diagram == qenvs.Polling().diagram()


@pytest.mark.parametrize(
    "other", [property(lambda self: 1), lambda self: "--o", lambda self, path: None]
)
def test_a_model_that_uses_the_name_diagram_for_something_else_is_still_drawn(other):
    with pytest.warns(UserWarning, match="MM1.diagram gives .* qenvs.Diagram"):
        frame = qenvs.QueueingEnv(mm1(diagram=other)(), "rgb_array").render()
    np.testing.assert_array_equal(frame, qenvs.QueueingEnv(mm1()(), "rgb_array").render())


@pytest.mark.filterwarnings("ignore:Field name")
def test_a_keyword_named_diagram_does_not_hide_the_drawing():
    class Filed(qenvs.Polling):
        diagram: str = "flow.png"

    assert qenvs.draw(Filed()).svg() == qenvs.draw(qenvs.Polling()).svg()


@pytest.mark.parametrize("env_id", [each for each in qenvs.env_ids() if each.startswith("qenvs/")])
def test_every_instance_is_legible_with_its_jobs(env_id):
    for name in qenvs.model_class(env_id).instances:
        model = qenvs.make_model(env_id, instance=name)
        diagram = model.diagram()
        assert "written out" not in Drawing(diagram).svg()
        assert_legible(Sheet(diagram))
        rows = {row.name: row for row in model.stations(model.dynamics.start)}
        assert rows.keys() - {place.name for place in diagram.places} <= {"call"}
        full = qenvs.Station("", 123_456, 100, 100, "a note that is far too long for any symbol")
        live = Sheet(diagram, is_live=True)
        assert_legible(live, live.jobs(dict.fromkeys(range(len(diagram.places)), full)))


@pytest.mark.parametrize("name", LARGE)
def test_a_hundred_queues_are_legible_and_all_accounted_for(name):
    diagram = LARGE[name].diagram()
    sheet = Sheet(diagram)
    assert_legible(sheet)
    assert sheet.width < 1200
    assert sheet.height < (2800 if name == "tangle" else 450)
    assert sorted(itertools.chain(*fold(diagram)[1])) == list(range(len(diagram.places)))


def test_a_fold_gives_the_range_of_its_rates():
    assert {"queue 2 to queue 98", "97 side by side", "rate 3 to 99"} <= set(
        texts(qenvs.draw(LARGE["unlike"]))
    )


def test_a_route_into_a_fold_says_that_its_figure_is_for_each_place():
    chances = np.full((20, 20), 0.02)
    model = qenvs.ServiceRateControl(arrival_rates=1, rate_levels=[1, 2], routing=chances)
    assert {"rate 1 each", "2% each", "60%"} <= set(texts(qenvs.draw(model)))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.data())
def test_no_diagram_has_text_on_text_or_on_a_line(data):
    words = st.text("Wi 队\n<", max_size=40)
    kinds = st.sampled_from(["queue", "servers", "station", "choice"])
    place = st.builds(
        Place, words, kinds, words, st.integers(0, 5), st.sampled_from(["", "a", "b"])
    )
    places = data.draw(st.lists(place, min_size=1, max_size=9))
    ends = st.sampled_from([None, *range(len(places))])
    route = st.builds(Route, ends, ends, words, st.booleans())
    routes = data.draw(
        st.lists(route.filter(lambda e: {e.source, e.target} != {None}), max_size=16)
    )
    assert_legible(Sheet(Diagram(places, routes)))


def test_names_stay_text():
    name = '<script>"&\x00队'
    drawing = Drawing(Diagram([Place(name, shares=name)], [Route(None, 0, name)], [name]))
    assert texts(drawing).count(name.replace("\x00", " ")) == 4


def test_a_frame_shows_each_of_a_hundred_queues():
    env = qenvs.QueueingEnv(LARGE["alike"], "rgb_array")
    empty, changed = env.render(), []
    for queue in 0, 1, 99:
        env._state[:] = 0
        env._state[queue] = 3
        changed.append((env.render() != empty).any(axis=2))
    assert max(empty.shape) < 600
    assert [side % 16 for side in empty.shape[:2]] == [0, 0]
    assert all((one != other).any() for one, other in itertools.combinations(changed, 2))


def test_rows_without_a_place_are_written_under_the_frame():
    class Noted(qenvs.Polling):
        def stations(self, state):
            return [*super().stations(state), qenvs.Station("mood", note=mood)]

    env, frames = qenvs.QueueingEnv(Noted(), "rgb_array"), []
    for mood in "calm", "tense":  # noqa: B007
        frames.append(env.render())
    changed = np.flatnonzero((frames[0] != frames[1]).any(axis=(1, 2)))
    assert changed.min() >= Sheet(Noted().diagram(), is_live=True).height - 12


def test_any_form_of_an_env_is_drawn_and_saved(tmp_path):
    env_id = "qenvs/Polling-v0"
    vectors = gym.make_vec(env_id, 2), gym.make_vec(env_id, 2, "sync")
    assert len({qenvs.draw(each).svg() for each in (env_id, gym.make(env_id), *vectors)}) == 1
    drawing = qenvs.draw(env_id)
    drawing.save(tmp_path / "a.svg")
    drawing.save(tmp_path / "a.PNG")
    assert (tmp_path / "a.svg").read_text() == drawing.svg()
    assert Image.open(tmp_path / "a.PNG").size == (2 * drawing.width, 2 * drawing.height)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: qenvs.draw(3), "env = 3"),
        (lambda: qenvs.draw("qenvs/Polling-v0").save("a.gif"), r"a\.gif.*\.svg or \.png"),
        (lambda: Diagram([Place("a", "buffer")]), "kind 'queue'"),
        (lambda: Diagram([Place("a")], [Route(0, 1)]), "places 0 to 0"),
        (lambda: Diagram([Place("a")], [Route(None, None)]), "one end at most"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()
