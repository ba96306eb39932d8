"""A line on the terminal while a kernel compiles, so that the pause does not look like a hang."""

import sys
from contextlib import suppress
from typing import Any

from numba.core import event

_LINE = "queueing-envs is compiling, which takes some seconds at first use..."


class _Notice(event.Listener):
    """numba compiles under a lock, and calls these for each kernel and for all that it calls."""

    def __init__(self) -> None:
        self._depth = 0

    def on_start(self, compilation: Any) -> None:
        if self._depth or hasattr(compilation.data["dispatcher"], "is_announced"):
            self._depth += 1
            if self._depth == 1:
                _show(_LINE)

    def on_end(self, compilation: Any) -> None:
        if self._depth:
            self._depth -= 1
            if self._depth == 0:
                _show("")


def _show(text: str) -> None:
    """Write after the cursor and return to it, which leaves a prompt or a progress bar as it is."""
    with suppress(AttributeError, OSError, ValueError):  # standard error is missing or closed
        if sys.stderr.isatty():
            # Save the cursor, turn wrapping off, write, erase the rest, wrap again, go back.
            sys.stderr.write(f"\x1b7\x1b[?7l{text}\x1b[K\x1b[?7h\x1b8")
            sys.stderr.flush()


def announce(kernel: Any) -> None:
    """Show the line whenever this kernel compiles. Other packages' kernels show nothing."""
    kernel.is_announced = True


event.register("numba:compile", _Notice())
