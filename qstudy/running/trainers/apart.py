"""Call a function in a new process, whose crash or exit harms nobody else.

`multiprocessing` will not do: it needs a main guard, and its daemons may not start processes.
"""

import faulthandler
import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn, TypeVar

T = TypeVar("T")

_CALL, _ANSWER, _STACK = "call.pickle", "answer.pickle", "stack.txt"
_SECONDS_TO_END = 20  # for loggers to flush; a thread that never ends must not hold the study up
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class DiedError(Exception):
    """The process ended without an answer. `stack` has files, lines and functions, outer first."""

    def __init__(self, code: int, stack: list[tuple[str, int, str]]) -> None:
        super().__init__(f"Its process ended with exit code {code}.")
        self.code, self.stack = code, stack


def call(function: Callable[[], T], folder: Path) -> T:
    """Return what a picklable function returns. The process can import modules from `folder`."""
    (folder / _CALL).write_bytes(pickle.dumps(function))
    path = os.pathsep.join([*map(os.path.abspath, sys.path), str(folder)])
    variables = {**_ONE_THREAD, "PYTHONHASHSEED": "0", **os.environ, "PYTHONPATH": path}
    command = [sys.executable, "-P", "-u", "-c", f"from {__name__} import serve; serve()"]
    # Its prints go to the errors, since `qenvs compare --json` owns the output. In its own session
    # it does not hear Ctrl-C, and can be stopped together with the processes that it starts.
    with subprocess.Popen(
        [*command, str(folder)],
        stdin=subprocess.PIPE,
        stdout=2,
        env=variables,
        start_new_session=True,
    ) as process:
        try:
            code = process.wait()
        finally:
            _stop(process.pid)
            process.wait()
    with suppress(FileNotFoundError):
        return pickle.loads((folder / _ANSWER).read_bytes())
    dumped = (folder / _STACK).read_text("utf-8") if (folder / _STACK).exists() else ""
    frames = re.findall(r'File "(.*)", line (\d+) in (.*)', dumped)
    raise DiedError(code, [(file, int(line), name) for file, line, name in reversed(frames)])


def _stop(pid: int) -> None:
    with suppress(OSError):
        if sys.platform == "win32":
            os.kill(pid, signal.SIGTERM)
        else:
            os.killpg(pid, signal.SIGKILL)


def serve() -> None:
    """Answer the call that waits in the folder on the command line."""
    folder = Path(sys.argv.pop())
    threading.Thread(target=_end_with_caller, args=(os.dup(0), folder), daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    _note_sudden_ends(folder / _STACK)
    answer = pickle.loads((folder / _CALL).read_bytes())()
    (folder / "unfinished").write_bytes(pickle.dumps(answer))
    (folder / "unfinished").replace(folder / _ANSWER)
    timer = threading.Timer(_SECONDS_TO_END, _stop, (os.getpid(),))
    timer.daemon = True
    timer.start()


def _end_with_caller(pipe: int, folder: Path) -> None:
    os.read(pipe, 1)  # nothing is ever written, so this returns when the caller is gone
    shutil.rmtree(folder, ignore_errors=True)
    _stop(os.getpid())


def _note_sudden_ends(path: Path) -> None:
    """Have a crash, or `os._exit`, leave its stack behind."""
    file, pid, end = os.open(path, os.O_WRONLY | os.O_CREAT), os.getpid(), os._exit
    faulthandler.enable(file, all_threads=False)

    def noted_exit(status: Any) -> NoReturn:
        if os.getpid() == pid:
            faulthandler.dump_traceback(file, all_threads=False)
        end(status)

    os._exit = noted_exit
