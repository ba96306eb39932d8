"""Errors, numbers and tables in words, for the terminal and the report alike."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

_SELF_EXPLAINING = ("InputError", "ConvergenceError")


def in_words(error: BaseException) -> str:
    """Return an error's message, after its type unless the message is one of ours."""
    # By name, because importing these classes would slow `qenvs --help` down.
    if any(cls.__name__ in _SELF_EXPLAINING for cls in type(error).__mro__):
        return str(error)
    return f"{type(error).__name__}: {error}".removesuffix(": ")


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Collect the block's warnings in the list, so that they can be part of a result."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield messages
    messages += dict.fromkeys(str(each.message) for each in caught)


def percent(share: float) -> str:
    """Return a share as a percentage that keeps small gaps visible."""
    size = abs(share)
    if size >= 1e7:
        return "infinite" if math.isinf(size) else f"{100 * share:.1e}%"
    if 0 < size < 5e-6:
        return "<0.001%"
    decimals = sum(size < 0.9995 * limit for limit in (1, 0.1, 1e-3)) if size else 0
    return f"{share:,.{decimals}%}"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as `1 run` or `1,200 runs`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def aligned(
    rows: Sequence[Sequence[str]], indent: str = "", on_the_right: Sequence[int] = ()
) -> str:
    """Return rows of cells as lines of text, in columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    styles = [f"{'>' if at in on_the_right else '<'}{width}" for at, width in enumerate(widths)]
    return "\n".join(indent + "  ".join(map(format, row, styles)).rstrip() for row in rows)
