"""The average cost of a policy by simulation, with a confidence interval."""

import math
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from planners import checks
from planners.errors import HasMemoryError, SimulationWarning, user_level, warn_of_overflow
from planners.exact.units import Criterion, check_criterion
from planners.markov.blocks import cores
from planners.policies.adapters import PolicyLike, as_policy
from planners.policies.networks import Network, Predictor
from planners.policies.policy import Policy
from planners.policies.real import RealEnv
from planners.policies.wrappers import EnvLike
from planners.progress import progress_bar
from planners.simulation.asking import AT_ONCE, AskedPaths
from planners.simulation.control_variate import ControlVariate
from planners.simulation.moves import ListedPaths, pays_to_remember
from planners.simulation.paths import Paths, chooser_for, is_unsteady
from planners.simulation.real_paths import RealPaths
from planners.simulation.summary import (
    Difference as Difference,  # pickles name these two here
    Simulation as Simulation,
    summarise,
)
from planners.simulation.ticks import Totals
from planners.simulation.walk import BATCHES, Walk, Walked
from qenvs import InputError, Model
from qenvs.errors import shorten

_NETWORK_PATHS = 32
_SHORTEST_PIECE = 3000  # ticks
_GROWTH, _MARGIN = (1.5, 10.0), 1.25  # of the steps, from one try for a precision to the next


def simulate(
    env: EnvLike,
    policy: PolicyLike,
    steps: int = 10**6,
    seed: int | None = None,
    *,
    criterion: Criterion = "average",
    deterministic: bool = True,
    control_variate: bool = False,
    precision: float | None = None,
    max_steps: int = 10**9,
    replications: int | None = None,
    warmup: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Estimate a policy's average cost from sample paths, without episodes.

    Args:
        env: As in `evaluate`. The model may be of any size, and its wrappers may have memory.
        policy: As in `evaluate`. It may also be recurrent, or draw its action at random.
        steps: Steps to measure, over all paths; rounded up to whole batches. With `precision`,
            those of the first try.
        seed: Runs with equal seeds, steps and replications share their arrivals.
        criterion: As in `evaluate`.
        deterministic: As in `evaluate`.
        control_variate: Average `cost + E[V(next)] - V(state)`, with V fitted to earlier steps.
            That has the same mean, and often a far narrower interval.
        precision: Run again with more steps, until the interval's half-width is at most this
            share of the cost.
        max_steps: With `precision`, the most steps of a run. Stopping there gives a warning.
        replications: Independent paths. By default 1, or 32 for a trained model that cannot be
            tabulated, so that it is asked in batches.
        warmup: Steps to discard at the start of each path. By default a tenth of its length, and
            with eight paths or more, longer if they have not forgotten their start by then.
        threads: Threads to share the paths; by default one per core. The result is the same.
        progress: As in `solve`.

    Returns:
        The cost with its standard error and 95% interval, and whether queues kept growing.

    Examples:
        >>> env = gym.make("qenvs/Polling-v0", capacity=None)
        >>> found = simulate(env, planners.baselines(env)["priority"], steps=10**6, seed=0)
        >>> round(found.cost, 1), found.unstable
        (3.6, False)
        >>> rule = planners.baselines(env)["priority"]
        >>> sharp = simulate(env, rule, seed=0, control_variate=True, precision=0.002)
        >>> round(sharp.cost, 2), sharp.stderr < found.stderr / 5
        (3.63, True)
    """
    steps = checks.count("steps", steps, BATCHES)
    if not isinstance(control_variate, bool | np.bool_):
        raise InputError(f"control_variate = {shorten(control_variate)}: give True or False.")
    if precision is not None:
        precision = checks.number("precision", precision, 1e-9, 0.5)
        max_steps = checks.count("max_steps", max_steps, BATCHES)
        steps = min(steps, max_steps)
    plan = _Plan(
        np.random.SeedSequence(None if seed is None else checks.seed(seed)).entropy,
        criterion,
        control_variate,
        None if replications is None else checks.count("replications", replications, most=10_000),
        None if warmup is None else checks.count("warmup", warmup, 0),
        checks.count("threads", cores() if threads is None else threads),
        progress,
    )
    judged: Policy | RealEnv
    try:
        model, judged = as_policy(env, policy, deterministic)
        found, doubt = plan.run(model, judged, steps, "Simulating")
    except HasMemoryError:
        judged = RealEnv(env, policy, deterministic)
        found, doubt = plan.run(model := judged.model, judged, steps, "Simulating")
    while precision is not None and not found.unstable and math.isfinite(found.cost):
        share = (found.interval[1] - found.cost) / max(abs(found.cost), 1e-300)
        if share <= precision and doubt is None:
            break
        shortfall = np.clip(share / precision, 2 if doubt else 0, 1e3)
        growth = np.clip(_MARGIN * shortfall**2, *_GROWTH)
        most = max_steps - max_steps % (found.replications * BATCHES)
        if found.steps >= most:
            doubt = doubt or (
                f"After max_steps = {max_steps:,} the half-width is {share:.2%} of the cost, and "
                f"not {precision:.2%}. Raise max_steps"
                + ("." if control_variate else ", or set control_variate=True.")
            )
            break
        steps = min(int(growth * found.steps), most)
        found, doubt = plan.run(model, judged, steps, f"From {share:.2%} to {precision:.2%}")
    if doubt:
        warnings.warn(doubt, SimulationWarning, stacklevel=user_level())
    warn_of_overflow(model, found.overflow_probability, "this policy")
    return found


@dataclass(frozen=True)
class _Plan:
    """The checked arguments of `simulate`, but for what is judged and for how long."""

    entropy: Any
    criterion: Criterion
    control_variate: bool
    replications: int | None
    warmup: int | None
    threads: int
    progress: bool | None

    def run(
        self, model: Model, judged: Policy | RealEnv, steps: int, title: str
    ) -> tuple[Simulation, str | None]:
        """Return the estimates from so many steps, and any doubt about them."""
        check_criterion(model, self.criterion)
        turns, guide = self._paths(model, judged, steps)
        paths = sum(len(group.states) for groups in turns for group in groups)
        batch = -(-steps // (paths * BATCHES))
        length = BATCHES * batch
        warmup = length // 10 if self.warmup is None else self.warmup
        pieces = 1
        # Pieces of one path start alike, so each path must count as one sample. They are too
        # short to show growth, which only the default warm-up looks for.
        if isinstance(turns[0][0], AskedPaths) and paths >= BATCHES and self.warmup is None:
            most = min(AT_ONCE // paths, length // _SHORTEST_PIECE)
            pieces = 1 << int(math.log2(max(most, 1)))
        # The same ticks are sampled for every policy.
        picking, guiding = map(np.random.default_rng, [[self.entropy, use] for use in range(2)])
        total, found = paths * (warmup + length), []
        with (
            progress_bar(title, self.progress, total, unit=" steps", unit_scale=True) as bar,
            ThreadPoolExecutor(self.threads) as pool,
            judged.sheltered() if isinstance(judged, RealEnv) else nullcontext(),
        ):
            for groups in turns:
                control = None
                if self.control_variate and warmup:  # it is fitted on six tenths of the run
                    fitted = total * 6 // 11 // len(turns)
                    control = ControlVariate.for_run(model, guide, guiding, fitted)
                each: Callable[..., Any] = pool.map if len(groups) > 1 else map
                walk = Walk(groups, control, picking, each, bar)
                walk.warm_up(warmup, length if self.warmup is None else None)
                found.append(walk.measure(batch, pieces))
        return summarise(model, _joined(found), batch, self.criterion)

    def _paths(
        self, model: Model, judged: Policy | RealEnv, steps: int
    ) -> tuple[list[list[Paths]], Policy | None]:
        """Return the groups of paths in each turn, and the policy if it has no memory."""

        def seeds(usual: int) -> list[np.random.SeedSequence]:
            return np.random.SeedSequence(self.entropy).spawn(self.replications or usual)

        if isinstance(judged, RealEnv):
            if judged.runs_side_by_side:
                return [[RealPaths(judged, seeds(_NETWORK_PATHS))]], None
            return [[RealPaths(judged, [seed])] for seed in seeds(1)], None
        chooser = chooser_for(model, judged, steps, self.progress)
        if chooser.data is None:
            own = seeds(_NETWORK_PATHS if isinstance(judged, Predictor | Network) else 1)
            if getattr(judged, "is_network", False):
                return [[AskedPaths(model, judged, own)]], judged
            if (len(own) > 1 or self.control_variate) and is_unsteady(model, judged, chooser):
                return [[Paths(model, judged, chooser, [seed])] for seed in own], None
            return [[Paths(model, judged, chooser, own)]], judged
        own = seeds(1)
        shares = map(list, np.array_split(np.array(own), min(self.threads, len(own))))
        if self.control_variate or not pays_to_remember(chooser, steps, len(model.dynamics.events)):
            return [[Paths(model, judged, chooser, share) for share in shares]], judged
        return [[ListedPaths(steps, model, judged, chooser, share) for share in shares]], judged


def _joined(turns: list[Walked]) -> Walked:
    totals = Totals(*map(np.concatenate, zip(*(each.totals for each in turns), strict=True)))
    steadied = [each.steadied for each in turns if each.steadied is not None]
    calls = [each.calls for each in turns if each.calls is not None]
    return Walked(
        totals,
        np.concatenate(steadied) if steadied else None,
        np.mean([each.lengths for each in turns], axis=0),
        all(each.is_settled for each in turns),
        np.sum(calls, axis=0) if calls else None,
    )
