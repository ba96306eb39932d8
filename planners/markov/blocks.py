"""Share a pass over a chain's states among threads, with a result that does not depend on how many.

The states are cut into blocks of neighbours, by the chain's size alone. A pass that reads what it
has just written takes the even blocks first and then the odd ones. No transition joins two blocks
of the same turn, so those can run in any order, or at once.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Any

LEAST_STATES = 100_000  # in a smaller chain, waking a thread costs what it gains
_POOL: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("pool", default=None)


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def threads_at_hand(threads: int) -> Iterator[None]:
    """Let `share` use so many threads. They start at need, and end here, so a fork stays safe."""
    with ThreadPoolExecutor(max(threads - 1, 1)) as pool:
        token = _POOL.set((pool, threads - 1) if threads > 1 else None)
        try:
            yield
        finally:
            _POOL.reset(token)


def share(work: Callable[[Any], Any], parts: Sequence[Any]) -> list[Any]:
    """Return the results of `work` on each part. Each thread takes the next one that is free."""
    if len(parts) < 2 or (helpers := _POOL.get()) is None:
        return list(map(work, parts))
    results, waiting = [None] * len(parts), list(enumerate(parts))[::-1]

    def take() -> None:
        try:
            while (next_part := _pop(waiting)) is not None:
                results[next_part[0]] = work(next_part[1])
        finally:
            waiting.clear()  # after an error or Ctrl-C, the others stop too

    others = [helpers[0].submit(take) for _ in range(min(helpers[1], len(parts) - 1))]
    take()
    for other in others:
        if not other.cancel():
            other.result()
    return results


def _pop(waiting: list[Any]) -> Any:
    try:
        return waiting.pop()
    except IndexError:
        return None


class Blocks:
    """Ranges of states. A kernel takes a range's start and end as its last arguments.

    Args:
        size: The number of states.
        reach: The greatest distance between the two ends of a transition.
    """

    def __init__(self, size: int, reach: int = 0) -> None:
        count = 4
        # Few blocks keep a Gauss-Seidel sweep strong, and many can use more cores.
        while size >= LEAST_STATES * (count // 4) ** 2 and size // count >= 2 * reach:
            count *= 2
        count = count // 2 if count > 4 else 1
        self.size = size
        self.ranges = list(pairwise(size * block // count for block in range(count + 1)))

    def each(self, kernel: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Run a kernel that reads nothing that it writes in another block."""
        if len(self.ranges) == 1:
            return [kernel(*arguments, 0, self.size)]
        return share(lambda block: kernel(*arguments, *block), self.ranges)

    def in_turn(self, kernel: Callable[..., Any], *arguments: Any, backward: bool = False) -> None:
        """Run a kernel on the even blocks and then on the odd ones, or the other way round."""
        if len(self.ranges) == 1:
            kernel(*arguments, 0, self.size)
            return
        for first in (1, 0) if backward else (0, 1):
            share(lambda block: kernel(*arguments, *block), self.ranges[first::2])

    def there_and_back(self, kernel: Callable[..., Any], *arguments: Any) -> None:
        """Run a sweep each way. The kernel takes `backward` before the range."""
        self.in_turn(kernel, *arguments, False)
        self.in_turn(kernel, *arguments, True, backward=True)
