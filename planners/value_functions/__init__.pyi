from .birth_death import FiniteQueue as FiniteQueue, birth_death_queue as birth_death_queue
from .coxian import CoxianQueue as CoxianQueue, coxian_queue as coxian_queue
from .multi_server import (
    Increments as Increments,
    MultiServerQueue as MultiServerQueue,
    continued_increments as continued_increments,
    erlang_b as erlang_b,
    erlang_c as erlang_c,
    loss_queue as loss_queue,
    multi_server_queue as multi_server_queue,
)
from .priority import PriorityQueue as PriorityQueue, priority_queue as priority_queue
