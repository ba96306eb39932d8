"""Studies in several processes: the same results, whatever is stopped on the way."""

import json
import os
import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from study_support import COMMAND, scores, start, wait_until, waiting_process, write_gated_study

import qenvs
import qstudy

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")


@pytest.fixture
def study(tmp_path):
    return write_gated_study(tmp_path)


@pytest.fixture
def expected(study, tmp_path, monkeypatch):
    """The study's scores from this process alone. Afterwards its last run waits at the gate."""
    monkeypatch.setattr("qstudy.report.page.render", lambda results: ("", {}))
    found = scores(qstudy.compare(study, tmp_path / "alone"))
    (tmp_path / "gate").touch()
    yield found
    (tmp_path / "gate").unlink(missing_ok=True)


@contextmanager
def running(*arguments, **options):
    def hear_ctrl_c():  # a shell's background jobs inherit deafness to it
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with start(*arguments, start_new_session=True, preexec_fn=hear_ctrl_c, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize(("jobs", "stop"), [(1, "Ctrl-C"), (2, "Ctrl-C"), (2, "kill")])
def test_the_same_command_resumes(study, expected, tmp_path, jobs, stop):
    out = tmp_path / "out"
    with running(*COMMAND, "compare", study, "--out", out, "--jobs", jobs) as command:
        waiting_process(tmp_path)
        wait_until(lambda: len(list(out.glob("runs/*.json"))) == 2)
        if stop == "kill":
            command.kill()
        else:
            os.killpg(command.pid, signal.SIGINT)  # as a terminal does
        errors = command.communicate(timeout=60)[1]  # the pipes close once no worker is left
    assert "Traceback" not in errors
    assert stop == "kill" or (command.returncode == 130 and "same command resumes" in errors)
    (tmp_path / "gate").unlink()
    lines = []
    assert scores(qstudy.compare(study, out, say=lines.append)) == expected
    assert "2 runs: 1 stored, 1 to do." in lines


def test_a_dead_local_worker_loses_only_its_own_run(study, expected, tmp_path):
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(qstudy.compare, study, tmp_path / "out", jobs=2)
        os.kill(waiting_process(tmp_path), signal.SIGKILL)
    assert "exit code -9" in future.result().failures[0][1].error
    assert scores(future.result()) == expected | {("polling", "longest", None): None}


@contextmanager
def loopback_cluster(folder):
    """Yield the address of a scheduler, and its two workers, each in a folder of its own."""
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 0}
    # Without a dashboard, Dask still serves its health routes, by default on every interface.
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**local, scheduler_kwargs=quiet) as cluster:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0", "--local-directory", "."]
        homes = [folder / name for name in ("first", "second")]
        for home in homes:
            home.mkdir()
            (home / "agents.py").write_text("raise RuntimeError('not the package')")
        with running(*command, cwd=homes[0]) as first, running(*command, cwd=homes[1]) as second:
            wait_until(lambda: len(cluster.scheduler.workers) == 2)
            yield cluster.scheduler_address, {first.pid: first, second.pid: second}


def test_a_cluster_survives_a_dead_worker_and_needs_no_shared_disk(study, expected, tmp_path):
    checked = qstudy.load_study(study)
    (tmp_path / "rules.py").unlink()
    with ThreadPoolExecutor(1) as pool, loopback_cluster(tmp_path) as (address, workers):
        future = pool.submit(qstudy.compare, checked, tmp_path / "out", scheduler=address)
        workers.pop(waiting_process(tmp_path)).kill()
        assert waiting_process(tmp_path) in workers
        (tmp_path / "gate").unlink()
        assert scores(future.result(timeout=120)) == expected
    files = [(tmp_path / name / "results.json").read_text() for name in ("alone", "out")]
    assert json.loads(files[0]) == json.loads(files[1])


def test_bad_ways_to_spread_the_work_are_refused(study, tmp_path):
    with pytest.raises(qenvs.InputError, match="jobs = 0"):
        qstudy.compare(study, tmp_path / "out", jobs=0)
    with pytest.raises(qenvs.InputError, match="cannot go together"):
        qstudy.compare(study, tmp_path / "out", jobs=2, scheduler="unused")
    assert not (tmp_path / "out").exists()


def test_a_missing_scheduler_is_named(study, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("qstudy.running.cluster._CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(qenvs.InputError, match="No Dask scheduler answers"):
            qstudy.compare(study, tmp_path / "out", scheduler=f"127.0.0.1:{deaf.getsockname()[1]}")
