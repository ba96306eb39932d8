"""The M/M/s and M/M/s/s queues.

Everything comes from Erlang's recursion for the blocking probability `B(k)` with `k` servers. The
factorial sums of the textbook forms cancel at 50 servers and overflow at 200.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from planners import checks
from planners.value_functions.birth_death import FiniteQueue
from qenvs.description import Floats
from qenvs.errors import InputError
from qenvs.reprs import short_repr

MAX_SERVERS = 1_000_000


@dataclass(frozen=True, eq=False)
class Increments:
    """Increments given by a table while a server is free, and by a line from there on.

    Attributes:
        table: The increments with 0, ..., servers - 1 jobs present.
        slope: The growth per further job: with `jobs >= servers - 1` the increment is
            `table[-1] + slope * (jobs - servers + 1)`.
    """

    table: Floats
    slope: float

    __repr__ = short_repr

    def increment(self, jobs: ArrayLike) -> Floats:
        """Return the increment for each number of jobs present."""
        jobs = checks.counts("jobs", jobs)
        tabled = np.minimum(jobs, len(self.table) - 1)
        return self.table[tabled] + self.slope * (jobs - tabled)


@dataclass(frozen=True, eq=False)
class MultiServerQueue(Increments):
    """The value function of an M/M/s queue, with the `table` and `slope` of its increments.

    Attributes:
        average_cost: The mean number of jobs present.
    """

    average_cost: float

    __repr__ = short_repr

    def value(self, jobs: ArrayLike) -> Floats:
        """Return the relative value for each number of jobs present."""
        jobs = checks.counts("jobs", jobs)
        tabled = np.minimum(jobs, len(self.table))
        waiting = jobs - tabled
        mean_increment = self.table[-1] + self.slope * (waiting + 1) / 2
        return np.append(0.0, np.cumsum(self.table))[tabled] + waiting * mean_increment


def multi_server_queue(arrival_rate: float, service_rate: float, servers: int) -> MultiServerQueue:
    """Return the value function of the M/M/s queue whose cost rate is the jobs present.

    Raises:
        InputError: If the load `arrival_rate / (servers * service_rate)` is 1 or more.
    """
    arrival_rate, service_rate = _rates(arrival_rate, service_rate)
    checks.stable(arrival_rate / (_servers(servers, least=1) * service_rate))
    increments = continued_increments(arrival_rate, service_rate, servers)
    average_cost = float(arrival_rate * increments.table[0])  # the empty state's Poisson equation
    return MultiServerQueue(increments.table, increments.slope, average_cost)


def continued_increments(arrival_rate: float, service_rate: float, servers: int) -> Increments:
    """Return the formula for the M/M/s increments at any load but 1. **Not a value function.**

    Below load 1 these are the increments of `multi_server_queue`. Above it the queue has no value
    function, and the formula's slope is negative: more jobs look cheaper. Bhulai's call-centre
    tables use it there all the same, and reproducing them is what this is for.

    Raises:
        InputError: If the load is exactly 1, where the formula has a pole.
    """
    arrival_rate, service_rate = _rates(arrival_rate, service_rate)
    servers = _servers(servers, least=1)
    spare_rate = servers * service_rate - arrival_rate
    if spare_rate == 0:
        raise InputError(
            f"The M/M/s formula is undefined at load 1: arrival_rate {arrival_rate:g} equals "
            "servers * service_rate. Move either off that point."
        )
    _, idle, ratios = _erlang_loss(arrival_rate / service_rate, servers)
    return Increments(1 / service_rate + ratios * (servers / idle) / spare_rate, 1 / spare_rate)


def loss_queue(arrival_rate: float, service_rate: float, servers: int) -> FiniteQueue:
    """Return the value function of the M/M/s/s queue that pays 1 for each blocked arrival.

    The increment with `x` servers busy is `B(servers) / B(x)`: the calls that will be lost because
    one more is taken now. Any load is allowed, and so are 0 servers.
    """
    arrival_rate, service_rate = _rates(arrival_rate, service_rate)
    blocking, _, ratios = _erlang_loss(arrival_rate / service_rate, _servers(servers, least=0))
    return FiniteQueue(arrival_rate * blocking, ratios)


def erlang_b(offered_load: float, servers: int) -> float:
    """Return the probability that an M/M/s/s queue blocks an arrival.

    Args:
        offered_load: The arrival rate over one server's rate.
        servers: The number of servers; may be 0.
    """
    offered_load = checks.number("offered_load", offered_load, 0)
    return _erlang_loss(offered_load, _servers(servers, least=0))[0]


def erlang_c(offered_load: float, servers: int) -> float:
    """Return the probability that an arrival to an M/M/s queue has to wait.

    Args:
        offered_load: The arrival rate over one server's rate; must be below `servers`.
        servers: The number of servers.
    """
    offered_load = checks.number("offered_load", offered_load, 0)
    servers = _servers(servers, least=1)
    checks.stable(offered_load / servers)
    blocking, idle, _ = _erlang_loss(offered_load, servers)
    return blocking * servers / idle


def _erlang_loss(offered_load: float, servers: int) -> tuple[float, float, Floats]:
    """Return `B(servers)`, the mean idle servers, and `B(servers) / B(x)` for x < servers."""
    blocking, idle, steps = 1.0, 0.0, np.empty(servers)
    for count in range(1, servers + 1):
        total = count + offered_load * blocking
        # Idle servers have their own recursion, as servers minus carried load cancels in overload.
        blocking, idle = offered_load * blocking / total, count * (1 + idle) / total
        steps[count - 1] = offered_load / total
    # Multiplying the steps B(k) / B(k - 1) stays right where B itself underflows.
    return blocking, idle, np.cumprod(steps[::-1])[::-1].astype(np.float64)


def _rates(arrival_rate: float, service_rate: float) -> tuple[float, float]:
    return (
        checks.number("arrival_rate", arrival_rate, 0),
        checks.number("service_rate", service_rate, above=0),
    )


def _servers(servers: int, least: int) -> int:
    return int(checks.counts("servers", checks.number("servers", servers), least, MAX_SERVERS))
