"""Compute tasks on a Dask cluster. Tasks and outcomes travel whole, so no disk is shared."""

import logging
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import qenvs
from qenvs.errors import InputError, shorten
from qstudy.running.tasks import Outcome, Task, execute

_CONNECT_SECONDS = 10


class Cluster:
    """The workers of a scheduler. It hands a dead worker's tasks to the others."""

    def __init__(self, address: str, say: Callable[[str], None]) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                "--scheduler needs Dask, which is not installed. Run pip install distributed, or "
                'in a clone: pip install ".[cluster]"'
            ) from None
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
        try:
            self._client: Any = distributed.Client(
                address, timeout=_CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {shorten(address)}: {error}. Give the address that "
                "`dask scheduler` prints, such as tcp://HOST:8786."
            ) from None
        if not self._client.nthreads():
            say(f"The scheduler at {address} has no workers yet. Waiting for them.")

    def outcomes(self, tasks: Sequence[Task]) -> Iterator[tuple[Task, Outcome]]:
        """Yield each task with its outcome, as they finish."""
        from distributed import as_completed

        batch = uuid.uuid4().hex
        pending = {f"run-{batch}-{number}": task for number, task in enumerate(tasks)}
        finishing = as_completed(loop=self._client.loop)
        for rank, (key, task) in enumerate(pending.items()):
            arguments = _execute_remotely, task, qenvs.__version__
            finishing.add(self._client.submit(*arguments, key=key, priority=-rank))
        for future in finishing:
            try:
                outcome = future.result()
            except Exception as error:
                outcome = Outcome(
                    error=f"The cluster gave up on it: {type(error).__name__}: {error}"
                )
            future.release()  # or a worker that dies later would have it computed again
            yield pending[future.key], outcome

    def close(self) -> None:
        """Leave the cluster, which drops the tasks that have not begun."""
        self._client.close()


def _execute_remotely(task: Task, version: str) -> Outcome:
    if version != qenvs.__version__:
        return Outcome(
            error=f"A worker has queueing-envs {qenvs.__version__}, not {version}. Install the "
            "same version everywhere."
        )
    return execute(task)
