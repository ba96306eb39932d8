"""A folder that is in use, and a disk that is full."""

import errno
import os

import numba
import pytest
from stable_baselines3 import A2C
from study_support import COMMAND, POLLING, start, waiting_process, write_gated_study, write_study

import agents
import qenvs
import qstudy
from qenvs.compiled.jit import jit

AGENT = '[[agent]]\nalgorithm = "a2c"\nsteps = 64\nseeds = [0]\nhyperparameters.n_envs = 2\n'


def test_a_folder_in_use_is_refused_at_once_and_a_killed_run_leaves_it_free(tmp_path):
    study, out, said = write_gated_study(tmp_path), tmp_path / "out", []
    (tmp_path / "gate").touch()
    with start(*COMMAND, "compare", study, "--out", out) as first:
        try:
            waiting_process(tmp_path)
            with pytest.raises(qenvs.InputError, match="in use by another qenvs compare"):
                qstudy.compare(study, out, say=said.append)
        finally:
            first.kill()
    assert said == []
    (tmp_path / "gate").unlink()
    qstudy.compare(study, out, say=said.append)
    assert said[1] == "2 runs: 1 stored, 1 to do."


def fill(monkeypatch, folder):
    """Make the disk full for files in `folder`, which shows when they are flushed."""

    def fsync(descriptor):
        if any(
            os.path.samestat(os.fstat(descriptor), each.stat()) for each in folder.rglob("*.part")
        ):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)


@pytest.mark.parametrize("is_all_full", [False, True])
def test_a_full_disk_loses_no_finished_run(tmp_path, monkeypatch, is_all_full):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    study = write_study(tmp_path, POLLING + 'capacity = 5\nbaselines = ["priority"]\n' + AGENT)
    out, said = tmp_path / "out", []
    with monkeypatch.context() as disk:

        def say(line):
            if "priority" in line:
                fill(disk, tmp_path if is_all_full else out)

        fate = "will be run again" if is_all_full else "waits in"
        with pytest.raises(qenvs.InputError, match=f"No space left.*Free some space.*{fate}"):
            qstudy.compare(study, out, say=say)
        with pytest.raises(OSError, match="No space left"):
            qstudy.compare(study, out)
    results = qstudy.compare(study, out, say=said.append)
    assert said[1] == (
        "2 runs: 1 stored, 1 to do." if is_all_full else "2 runs: 2 stored, 0 to do."
    )
    assert agents.load(out / results.problems[0].runs[-1].file).num_timesteps >= 64
    assert [*tmp_path.rglob("*.part"), *(tmp_path / "cache").rglob("*.zip")] == []


@pytest.mark.filterwarnings("ignore::planners.TrapWarning")
def test_training_goes_on_if_the_best_agent_cannot_be_saved(tmp_path, monkeypatch):
    fill(monkeypatch, tmp_path)
    callback = agents.GapCallback(every=10, best_path=tmp_path / "best.zip")
    with pytest.warns(RuntimeWarning, match="kept only in best_parameters"):
        agent = A2C("MlpPolicy", "qenvs/Polling-v0").learn(20, callback=callback)
    assert (agent.num_timesteps, list(tmp_path.iterdir())) == (20, [])
    assert callback.best_parameters


def doubled(number):
    return 2 * number


def test_compiling_goes_on_if_its_cache_is_full(tmp_path, monkeypatch):
    def replace(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    compiled = jit(doubled)
    monkeypatch.setattr(os, "replace", replace)
    assert compiled(21) == 42
