"""What the checks of a user's model cost: polling as it is built in, and as a user's own code."""

import functools
import time
import types
from typing import Any

from envs import BATCH_STEPS, COPIES, STEPS, random_walk
from measure import heading, median_times, require, row

import planners
import qenvs
from qenvs.compiled.dynamics import FUNCTIONS

SIMULATED_STEPS = 2**21


def _as_a_users(function: Any) -> Any:
    """Return the same code, as if it stood in this file."""
    scope = function.__globals__ | {"__name__": __name__, "__file__": __file__}
    return staticmethod(types.FunctionType(function.__code__, scope))


def against_built_in() -> None:
    functions = {name: _as_a_users(getattr(qenvs.Polling, name)) for name in FUNCTIONS}
    own = type("Own", (qenvs.Polling,), {"__module__": __name__, **functions})
    start = time.process_time()
    random_walk(qenvs.QueueingEnv(own()), 1)()
    print(f"Compiling to the first step: {time.process_time() - start:.1f} s\n")
    heading("Model", "One env", f"Per copy of {COPIES:,}", "`simulate`")
    costs = set()
    for name, model in ("Built in", qenvs.Polling()), ("A user's", own()):
        rule = planners.baselines(model, "exhaustive")["exhaustive"]
        simulate = functools.partial(planners.simulate, model, rule, SIMULATED_STEPS, 0, warmup=0)
        costs.add(simulate().cost)
        times = median_times(
            random_walk(qenvs.QueueingEnv(model), STEPS),
            random_walk(qenvs.QueueingVectorEnv(model, COPIES), BATCH_STEPS),
            simulate,
        )
        counts = STEPS, BATCH_STEPS * COPIES, SIMULATED_STEPS
        row(name, *(f"{1e9 * taken / n:,.0f} ns" for taken, n in zip(times, counts, strict=True)))
    require(len(costs) == 1, f"the simulated costs are {costs}")
