"""How much memory exact planning may take, and the refusal of models that need more."""

import math
import os

from planners.errors import TooLargeError
from planners.markov import krylov
from qenvs import InputError, Model
from qenvs.errors import shorten

DEFAULT_MEMORY = 8e9
MOST_ENTRIES = 2**31 - 1  # tables are indexed by 32 bits

_WAYS_OUT = (
    "Lower capacity or the other sizes, raise max_memory (or the variable QENVS_MAX_MEMORY), "
    "or use planners.simulate, which needs no list of states."
)


def memory_limit(max_memory: float | None) -> float:
    """Return the limit in bytes: the argument, else `QENVS_MAX_MEMORY`, else the default."""
    name, given = "max_memory", max_memory
    if given is None:
        name, given = "QENVS_MAX_MEMORY", os.environ.get("QENVS_MAX_MEMORY")  # type: ignore[assignment]
    if given is None:
        return min(DEFAULT_MEMORY, 0.75 * _physical_memory())
    try:
        if float(given) > 0:
            return float(given)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} = {shorten(given)}: give a positive number of bytes, such as 16e9.")


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf


def memory_needed(decisions: int, posts: int, options: int, events: int) -> int:
    """Return a bound on the peak bytes of the tables and of solving on them by multigrid."""
    tables = 12 * decisions + 20 * posts + 16 * options + 12 * events
    states, links = min(decisions, posts), events / max(posts, 1)
    solver = 12 * decisions + 48 * posts + states * (70 + 26 * links)
    batches = 150 * min(states, 300_000)  # work that a large model does piece by piece
    return tables + int(solver) + krylov.most_bytes(states) + batches


def refuse_unlisted(model: Model, limit: float) -> None:
    """Refuse a model whose description already shows that it cannot be enumerated."""
    dynamics = model.dynamics
    unbounded = [each.name for each in dynamics.components if each.high is None]
    if unbounded:
        raise TooLargeError(
            f"{dynamics.name} has infinitely many states, since {unbounded[0]} has no limit. "
            "Give a capacity, or use planners.simulate, which needs no list of states."
        )
    least = dynamics.least_states
    refuse_over(model, limit, least, memory_needed(least, least, least, 3 * least))
    box = math.prod(int(high) + 1 for high in dynamics.highs)
    actions = math.prod(map(len, dynamics.actions))
    if box >= 2**62 or actions > MOST_ENTRIES:
        raise TooLargeError(
            f"{dynamics.name} has up to {_amount(box)} states and {_amount(actions)} actions, "
            "which cannot be numbered. Use planners.simulate, which needs no list of states."
        )


def refuse_over(model: Model, limit: float, states: int, needed: int, entries: int = 0) -> None:
    """Refuse a model of at least `states` states if they need more than `limit` bytes."""
    if needed > limit or entries > MOST_ENTRIES:
        raise TooLargeError(
            f"{model.dynamics.name} is too large to solve exactly: it has at least "
            f"{_amount(states)} states, which need {_gigabytes(needed)} or more, and the limit is "
            f"{_gigabytes(limit)}. {_WAYS_OUT}"
        )


def _amount(count: int) -> str:
    return f"{count:,}" if count < 10**13 else f"1e{math.floor(math.log10(count))}"


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:.3g} GB" if size < 10**12 else f"{_amount(int(size) // 10**9)} GB"
