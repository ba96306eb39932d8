"""Run sample paths of a policy in compiled code, and keep their totals."""

import copy
from typing import Any, NamedTuple, Self

import numpy as np

from planners.errors import TooLargeError
from planners.exact.tables import Tables, tables_of
from planners.exact.tabulation import UnsteadyPolicyError, answers
from planners.policies.policy import Policy
from planners.policies.rule import Rule, rule_options, rule_probabilities
from planners.policies.table import TablePolicy
from planners.policies.viewed import Viewed
from planners.simulation.ticks import Samples, Totals, Work, choose, pick, run_paths, work_for
from qenvs import Model
from qenvs.compiled.enumeration import encode, rank
from qenvs.compiled.kernels import Layout, copy_into
from qenvs.compiled.specialise import Bindings
from qenvs.description import Floats, Parameters, State

BYTES_PER_STATE = 500  # roughly, in the exact tables
_PILOT_STEPS = 1000


def room_for_samples(model: Model, paths: int, ticks: int, kept: Any = ()) -> Samples:
    """Return room for the samples at the ticks in `kept`."""
    places, dynamics = np.full(ticks, -1), model.dynamics
    places[np.asarray(kept, dtype=np.int64)] = np.arange(len(kept))
    widths = len(dynamics.components), len(dynamics.actions)
    return Samples(places, *(np.zeros((paths, len(kept), each), np.int64) for each in widths))


class Chooser(NamedTuple):
    """How the kernel learns the policy's probabilities."""

    bindings: Bindings
    data: tuple[Any, ...] | None  # None if the policy must be asked at every tick
    randomized: bool


def chooser_for(model: Model, policy: Policy, steps: int, progress: bool | None) -> Chooser:
    """Compile a rule in, tabulate any other policy if that pays, or else ask it as we go."""
    if isinstance(policy, Rule) and policy.model == model:
        bindings = (choose, _by_rule), *policy.bindings, *_shortcut(model, policy)
        return Chooser(bindings, policy.values, policy.randomized)
    try:
        # A table is worth building if it has about as many states as there are steps.
        budget = None if isinstance(policy, TablePolicy) else max(steps, 10**5) * BYTES_PER_STATE
        tables = tables_of(model, budget and min(budget, 2e9), progress)
        table = probability_table(model, tables, policy, progress)
    except (TooLargeError, UnsteadyPolicyError):
        return Chooser(((choose, _as_given),), None, True)
    data = tables.radices, tables.decision_set, table
    return Chooser(((choose, _by_table),), data, bool(((table > 0) & (table < 1)).any()))


def _shortcut(model: Model, rule: Rule) -> Bindings:
    """A rule of prices needs no probabilities, and its function may offer a quicker way still."""
    if rule.randomized:
        return ()
    offered = getattr(rule.score, "shortcut", None) if model.dynamics.is_built_in else None
    return offered or ((pick, _cheapest_by_rule),)


def probability_table(
    model: Model, tables: Tables, policy: Policy, progress: bool | None = False
) -> Floats:
    """Rows that offer no choice stay 0, which the fallback turns into their one action."""
    table = np.zeros((len(tables.decision_keys), model.dynamics.n_actions))
    for rows, _, probabilities in answers(model, tables, policy, progress):
        table[rows] = probabilities
    return table


def _by_rule(
    p: Parameters, layout: Layout, data: Any, path: int, state: State, row: Floats
) -> bool:
    rule_probabilities(p, layout, data, state, row)
    return True


def _cheapest_by_rule(
    p: Parameters, layout: Layout, data: Any, path: int, state: State, draws: Floats, work: Work
) -> bool:
    rule_options(p, layout, data, state, work.row, work.options)
    return True


def _by_table(
    p: Parameters, layout: Layout, data: Any, path: int, state: State, row: Floats
) -> bool:
    radices, keys, table = data
    copy_into(table[rank(keys, encode(radices, state))], row)
    return True


def _as_given(
    p: Parameters, layout: Layout, data: Any, path: int, state: State, row: Floats
) -> bool:
    copy_into(data[0][path], row)
    return True


class Paths:
    """Independent paths from the initial state. Each has its own streams, one for the events and
    one for the policy's draws, so that all policies meet the same arrivals."""

    def __init__(
        self, model: Model, policy: Policy, chooser: Chooser, seeds: list[np.random.SeedSequence]
    ) -> None:
        self.model, self.dynamics = model, model.dynamics
        self.policy, self.chooser = policy, chooser
        # The third and fourth streams are for ticks that only some policies need.
        self._streams: list[Any] = [
            list(map(np.random.default_rng, seed.spawn(4))) for seed in seeds
        ]
        self.states = np.tile(self.dynamics.start, (len(seeds), 1))
        self.limits = np.full(len(self.dynamics.start), 2**62)
        self.limits[self.dynamics.queues] = self.dynamics.highs[self.dynamics.queues]
        self._work, self._bindings = work_for(self.dynamics, self.limits)
        self._kernel: Any = None

    def cut(self, pieces: int, ticks: int) -> Self:
        """Return paths that run the next `pieces` stretches of each of these side by side.

        Each piece starts from its path's present state, and meets the arrivals of its own stretch.
        """
        cut = copy.copy(self)
        cut.states = np.repeat(self.states, pieces, axis=0)
        cut._streams = [copy.deepcopy(each) for each in self._streams for _ in range(pieces)]
        for path, (events, actions, *_) in enumerate(cut._streams):
            events.bit_generator.advance(path % pieces * ticks)
            actions.bit_generator.advance(path % pieces * ticks * len(self.dynamics.actions))
        return cut

    def run(self, ticks: int, kept: Any = (), is_extra: bool = False) -> tuple[Totals, Samples]:
        """Advance every path, and return the totals of these ticks, and the ticks in `kept`.

        Extra ticks leave the usual streams as they are.
        """
        paths, components = self.states.shape
        counts = (), (components,), (components,), (len(self.dynamics.events) + 1,)
        totals = Totals(np.zeros(paths), *(np.zeros((paths, *n), dtype=np.int64) for n in counts))
        samples = room_for_samples(self.model, paths, ticks, kept)
        choices = len(self.dynamics.actions) * self.chooser.randomized
        uniforms, draws = np.empty((paths, ticks)), np.empty((paths, ticks, choices))
        for path, streams in enumerate(self._streams):
            streams[2 * is_extra].random(out=uniforms[path])
            streams[2 * is_extra + 1].random(out=draws[path])
        self._advance(uniforms, draws, totals, samples)
        return totals, samples

    def _advance(self, uniforms: Floats, draws: Floats, totals: Totals, samples: Samples) -> None:
        done = np.zeros(len(self.states), dtype=np.int64)
        if self.chooser.data is not None:
            self._call(self.chooser.data, uniforms, draws, done, totals, samples)
            return
        for tick in range(uniforms.shape[1]):
            rows = self.policy.probabilities(self.dynamics.observe(self.states))
            now = uniforms[:, tick, None].copy(), draws[:, tick, None].copy(), done.copy()
            own = Samples(samples.places[tick : tick + 1], samples.states, samples.actions)
            self._call((np.array(rows, dtype=float, order="C"),), *now, totals, own)

    def _call(self, data: Any, uniforms: Floats, draws: Floats, *records: Any) -> None:
        dynamics = self.dynamics
        model = dynamics.values, dynamics.layout
        arguments = *model, data, self.states, uniforms, draws, self._work, *records
        if self._kernel is None:
            extra = *self.chooser.bindings, *self._bindings
            self._kernel = dynamics.kernel(run_paths, *arguments, extra=extra)
        self._kernel(*arguments)


def is_unsteady(model: Model, policy: Policy, chooser: Chooser) -> bool:
    """Return whether a policy answers otherwise in another order, on the states of a short path."""
    if not isinstance(policy, Viewed) or policy.is_network:
        return False
    pilot, states = Paths(model, policy, chooser, [np.random.SeedSequence(0)]), []
    for _ in range(_PILOT_STEPS):
        states.append(pilot.states[0].copy())
        pilot.run(1)
    seen = model.dynamics.observe(np.array(states))
    order = np.random.default_rng(0).permutation(len(seen))
    return not np.allclose(
        policy.probabilities(seen)[order], policy.probabilities(seen[order]), atol=1e-4
    )
