"""Word a trainer's failure so that it points at the user's own line."""

import linecache
import os
import traceback
from collections.abc import Iterable
from pathlib import Path

from qenvs.compiled.snapshot import is_installed
from qstudy.messages import in_words

Frame = tuple[str, int, str]  # a file, a line and a function
_QSTUDY = f"{Path(__file__).resolve().parents[2]}{os.sep}"


def place_in(stack: Iterable[Frame], home: Frame) -> str:
    """Return the user's innermost line in a stack, or else `home`, where the trainer begins."""
    own = [frame for frame in stack if frame[0] == home[0] or _is_users(frame[0])]
    file, line, function = own[-1] if own else home
    text = linecache.getline(file, line).strip()[:120] if own else ""
    return f"{file}, line {line}, in {function}" + (f" (`{text}`)" if text else "")


def _is_users(file: str) -> bool:
    is_ours = os.path.realpath(file).startswith(_QSTUDY)
    return not (is_ours or file.startswith("<") or file.endswith(".pyx") or is_installed("", file))


def failure(error: BaseException, home: Frame) -> str:
    """Return an error in words, after its place. That of a policy's error is the policy's line."""
    stack: list[Frame] = []
    cause: BaseException | None = error
    while cause is not None and len(stack) < 10_000:
        frames = traceback.extract_tb(cause.__traceback__)
        stack += [(each.filename, each.lineno or 0, each.name) for each in frames]
        cause = cause.__cause__ if in_words(cause) == str(cause) else None  # only ours wrap theirs
    is_exit = isinstance(error, SystemExit)
    said = f"It called sys.exit({error.args[0] if error.args else ''!r})." if is_exit else ""
    return f"{place_in(stack, home)}: {said or in_words(error)[:2000]}"
