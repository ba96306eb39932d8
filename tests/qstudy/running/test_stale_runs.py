"""A study runs the user's code as it is now, and never serves a run of earlier code."""

import json
import shutil
from pathlib import Path

import gymnasium as gym
import pytest
from own_models import MM1, new_module
from study_support import COMMAND, POLLING, start, write_study

import planners
import qenvs
import qstudy
from planners.errors import NotApplicableError
from planners.families import catalogue
from qenvs.resources import configs_folder
from qstudy.running import tasks
from qstudy.summary import cautions

RECORD = Path(__file__).parents[2] / "released" / "5f3b943"


@pytest.fixture
def compare(tmp_path):
    def run(text, **options):
        run.said = []
        return qstudy.compare(
            write_study(tmp_path, text), tmp_path / "out", say=run.said.append, **options
        )

    return run


@pytest.fixture
def picky(monkeypatch):
    """Makes `random` a baseline that applies to no model."""

    def refuse(model):
        raise NotApplicableError("It is for two queues.")

    monkeypatch.setattr(catalogue, "random", refuse)


def optimum(results):
    return pytest.approx(results.problems[0].runs[0].score.cost)


def edit(module, old, new):
    file = Path(module.__file__)
    file.write_text(file.read_text().replace(old, new))


def test_a_module_is_run_as_it_is_on_disk(compare, tmp_path, monkeypatch):
    settings = new_module(tmp_path, monkeypatch, "EXTRA = 0.0")
    text = MM1.replace("HOLD *", "(HOLD + EXTRA) *")
    module = new_module(tmp_path, monkeypatch, f"from {settings.__name__} import EXTRA\n{text}")
    study = f'[[problem]]\nmodel = "{module.__name__}:MM1"\n'
    planners.register_baselines(module.MM1, lambda model: {"mine": lambda seen: 0})
    first = compare(study)
    assert (optimum(first), first.problems[0].runs[1].policy) == (1, "mine")
    edit(module, "HOLD = 1.0", "HOLD = 7.0")
    assert optimum(compare(study)) == 7
    edit(settings, "0.0", "3.0")
    assert optimum(compare(study)) == 10
    assert optimum(compare(study)) == 10
    assert compare.said[0] == "1 problem: 1 stored, 0 to do."


def test_what_a_file_reads_is_part_of_its_runs_identity(compare, tmp_path):
    number = tmp_path / "number.txt"
    read = f"float(open({str(number)!r}).read())"
    (tmp_path / "mine.py").write_text(MM1.replace('"mu": self.mu', f'"mu": {read}'))
    (tmp_path / "rule.py").write_text(
        f"LIMIT = {read}\ndef rule(seen): return int(seen[0] < LIMIT)"
    )
    study = '[[problem]]\nmodel = "mine.py:MM1"\n' + POLLING + "capacity = 5\nbaselines = []\n"
    study += '[[agent]]\nfunction = "rule.py:rule"\nproblems = ["polling"]\n'
    costs = []
    for value in "1", "0.75", "0":
        number.write_text(value)
        own, polling = compare(study).problems
        costs.append((own.runs[0].score.cost, polling.runs[1].score.cost))
    assert [own for own, _ in costs] == pytest.approx([1, 2, 40], rel=1e-5)
    assert costs[0][1] == costs[1][1] != costs[2][1]


LOADERS = """
import functools, logging, pathlib, time
import numpy as np, planners

log, trace = logging.getLogger(__name__), open({trace!r}, "a")
STARTED = time.time()

@functools.cache
def limit():
    return int(pathlib.Path({number!r}).read_text())

def lazy(seen):
    log.debug("asked")
    trace.flush()
    return int(seen[0] < limit())

def timed(seen):
    return int(STARTED > 0 and seen[0] < 1)

class Loading(planners.Policy):
    def __init__(self, model):
        super().__init__(model)
        self.limit = int(pathlib.Path({number!r}).read_text())

    def probabilities(self, seen):
        return np.eye(2)[1 * (seen[:, 0] < self.limit)]
"""


def test_weights_count_wherever_they_are_loaded_and_loggers_and_files_do_not(compare, tmp_path):
    number = tmp_path / "number.txt"
    (tmp_path / "rule.py").write_text(
        LOADERS.format(trace=str(tmp_path / "trace"), number=str(number))
    )
    problem, entry = (
        POLLING + "capacity = 5\nbaselines = []\n",
        '[[agent]]\nfunction = "rule.py:{}"\n',
    )
    study, costs = problem + entry.format("lazy") + entry.format("Loading"), []
    for value in "1", "3":
        number.write_text(value)
        costs.append([run.score.cost for run in compare(study).problems[0].runs[1:]])
    assert costs[0][0] == costs[0][1] != costs[1][0] == costs[1][1]
    with start(*COMMAND, "compare", tmp_path / "study.toml", "--out", tmp_path / "out") as again:
        assert "2 runs: 2 stored" in again.communicate()[1]
    elsewhere = compare(problem + entry.format("timed"), jobs=2).problems[0].runs[1].score
    assert elsewhere.cost == costs[0][0]
    assert "is not the same here" in elsewhere.warnings[0]


def test_a_registered_class_is_followed_and_a_worker_with_other_code_refuses(
    compare, tmp_path, monkeypatch, request
):
    module = new_module(tmp_path, monkeypatch)
    qenvs.register("mine/MM1-v0", module.MM1)
    request.addfinalizer(lambda: gym.registry.pop("mine/MM1-v0"))
    by_id, by_name = (
        '[[problem]]\nenv = "mine/MM1-v0"\n',
        f'[[problem]]\nmodel = "{module.__name__}:MM1"\n',
    )
    assert [optimum(compare(by_id)), optimum(compare(by_name))] == [1, 1]
    module.HOLD = 7.0
    assert optimum(compare(by_id)) == 7
    [(_, run)] = compare(by_name, jobs=2).failures
    assert "is not the same here" in run.error


@pytest.mark.parametrize("release", ["1", "2"])
def test_agents_stored_under_any_earlier_defaults_are_kept(compare, tmp_path, monkeypatch, release):
    study = f'{POLLING}baselines = []\n[[agent]]\nalgorithm = "a2c"\nsteps = 64\nseeds = [0]\n'
    shutil.copytree(configs_folder() / "agents" / "earlier" / release, tmp_path / "agents")
    with monkeypatch.context() as early:
        early.setattr("agents.settings.configs_folder", lambda: tmp_path)
        then = compare(study).problems[0].runs[-1]
    now = compare(study).problems[0].runs[-1]
    assert now.training.hyperparameters == then.training.hyperparameters
    assert now.training.seconds == then.training.seconds
    assert any("earlier release" in each for each in now.score.warnings)


@pytest.mark.parametrize("form", ["module", "file"])
def test_runs_stored_under_the_text_alone_are_not_served(compare, tmp_path, monkeypatch, form):
    """Early releases stored the loaded code's results under the digest of the text on disk."""
    module = new_module(tmp_path, monkeypatch)
    place = module.__name__ + ".py" * (form == "file")
    study = f'[[problem]]\nmodel = "{place}:MM1"\nbaselines = []\n'
    study += '[[agent]]\nalgorithm = "a2c"\nsteps = 64\nseeds = [0]\n'
    study += "curve_points = 0\nhyperparameters.n_envs = 2\n"
    text_alone = qstudy.study.code._digest(f"MM1\n{MM1}")
    with monkeypatch.context() as early:
        early.setattr(tasks.Task, "key", property(lambda task: task._key(text_alone)))
        compare(study)
    for file in (tmp_path / "out" / "runs").glob("*.json"):
        record = json.loads(file.read_text())
        record["score"]["cost"], record["training"]["seconds"] = 99.0, 99.0
        file.write_text(json.dumps(record))
    runs = compare(study).problems[0].runs
    assert [run.score.cost for run in runs] == pytest.approx([1, 1])
    # A file on its own was always run from its text, so its agent need not train again.
    assert (runs[1].training.seconds == 99) == (form == "file")
    assert (tmp_path / "out" / runs[1].file).is_file()


def test_an_earlier_releases_runs_gain_their_episode_costs_once(tmp_path):
    out = shutil.copytree(RECORD / "half-finished", tmp_path / "out")
    for is_first in True, False:
        said = []
        runs = qstudy.compare(RECORD / "study.toml", out, say=said.append).problems[0].runs
        assert any(line.startswith("Judged again") for line in said) == is_first
        assert all(run.score.episode_cost for run in runs)


def test_a_faulty_model_fails_its_study_also_without_a_capacity(compare, tmp_path):
    (tmp_path / "mine.py").write_text(MM1)
    [(_, run)] = compare('[[problem]]\nmodel = "mine.py:MM1"\nmu = 2.0\ncapacity = "none"').failures
    assert "max_rate" in run.error


def test_no_baseline_is_dropped_silently(compare, tmp_path, picky):
    (tmp_path / "mine.py").write_text(
        "import qenvs\nclass Mine(qenvs.Polling):\n"
        "    def describe(self): return super().describe()"
    )
    study = POLLING + 'instance = "three-queues"\ncapacity = 2\n'
    study += '[[problem]]\nmodel = "mine.py:Mine"\ncapacity = 2\n'
    for _ in "computed", "recalled":
        three, mine = compare(study).problems
        assert "leaves out random. It is for two queues" in cautions(three)[-1]
        assert "leaves out every baseline of Polling. Mine overrides" in cautions(mine)[-1]
        assert (three.reference.diagram, mine.reference.diagram.places[0].name) == (None, "jobs[0]")
    assert "leaves out random" in (tmp_path / "out" / "report.html").read_text()


def test_a_sweep_names_a_missing_baseline_once_however_many_warnings_it_has(
    compare, tmp_path, picky
):
    compare(POLLING + 'instance = "switchover"\nsweep.capacity = [2, 3, 4, 5, 6, 7, 8, 9, 10, 11]')
    page = (tmp_path / "out" / "report.html").read_text()
    assert "more warnings" in page
    assert page.count("At capacity = 2 and 9 other points: The study leaves out random") == 1


def test_a_report_carries_traps_episodes_and_poor_yardsticks(compare, tmp_path):
    (tmp_path / "rule.py").write_text("def late(seen): return int(seen[1] < 30)")
    centre = '[[problem]]\nname = "{}"\nenv = "call_center_{}"\narrival_rates = [{}]\n'
    centre += "groups = [{{ skills = [0], agents = {}, rate = {} }}]\n"
    study = POLLING + centre.format("idle", "queue", 4, 8, 0.5) + "patience_rates = 2\n"
    study += centre.format("lavish", "loss", 1, 15, 1)
    study += '[[agent]]\nfunction = "rule.py:late"\nproblems = ["polling"]\n'
    for _ in "computed", "recalled":
        polling, idle, lavish = compare(study).problems
        [trap] = [each for each in cautions(polling) if each.startswith("late")]
        assert "stops serving jobs[1] for good" in trap
        assert "serves nobody" in cautions(idle)[0]
        assert "nearly 0" in cautions(lavish)[0]
    assert {run.score.gap for run in lavish.runs[1:]} == {None}
    lines = (tmp_path / "out" / "tables" / "summary.md").read_text().splitlines()
    cells = {
        tuple(row[1:3]): row[3:5]
        for row in ([c.strip() for c in line.split("|")] for line in lines)
    }
    assert cells["Problem", "Policy"] == ["Cost", "Episode cost"]
    assert cells["polling", "late"] == ["30.4000", "59.76"]
    assert cells["polling", "priority"] == ["3.62894", ""]
