"""Markov chains and processes with costs: exact potentials and sensitivities, and simulation.

With generator A (P - I for a chain), costs f and stationary law pi, the average cost is pi f and
the potentials solve A g = pi f - f with pi g = 0. Moving A to A + delta Q changes the average cost
at rate pi Q g. See Cao and Wan, "Algorithms for Sensitivity Analysis of Markov Systems Through
Potentials and Perturbation Realization".
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from planners import checks
from planners.markov.classes import recurrent_classes
from planners.markov.poisson import FULL_PRECISION, solve_poisson, stationary_law
from planners.markov.potentials import Potentials
from planners.perturbation.paths import Replay, SamplePath, chunk_sizes
from qenvs.compiled.jit import jit
from qenvs.description import Floats, Integers
from qenvs.errors import InputError
from qenvs.reprs import described

MAX_EXACT_STATES = 20_000


class MarkovSystem:
    """What `MarkovChain` and `MarkovProcess` share. Build one of those.

    Attributes:
        generator: The sparse generator; P - I for a chain.
        moves: The sparse probabilities of a chain's steps, or rates of a process's jumps.
        costs: The cost per step, or per unit of time, in each state.
        recurrent: Whether each state is visited in the long run.
    """

    timed: ClassVar[bool]

    def __init__(self, moves: Any, costs: ArrayLike) -> None:
        jumps = _off_diagonal(moves)
        self.moves = moves
        self.generator = sparse.csr_array(jumps - sparse.diags_array(jumps.sum(axis=1)))
        self.costs: Floats = checks.one_each("costs", costs, moves.shape[0], "state")
        self.recurrent = _recurrent_states(jumps)

    def __repr__(self) -> str:
        return described(self, states=len(self.costs))

    @cached_property
    def stationary(self) -> Floats:
        """The long-run share of time in each state."""
        if len(self.costs) > MAX_EXACT_STATES:
            raise InputError(
                f"Exact values need at most {MAX_EXACT_STATES:,} states; this system has "
                f"{len(self.costs):,}. Estimate them from a path instead."
            )
        return stationary_law(self.moves, FULL_PRECISION)

    @property
    def average_cost(self) -> float:
        """The long-run cost per step, or per unit of time."""
        return float(self.stationary @ self.costs)

    def potentials(self, window: float | None = None, costs: ArrayLike | None = None) -> Floats:
        """Return each state's total excess cost over the average, with stationary mean zero.

        Args:
            window: Count only this many steps, or this much time. The result is what the
                estimators with that window converge to.
            costs: Other costs to use in place of the system's own.
        """
        rates = self.costs
        if costs is not None:
            rates = checks.one_each("costs", costs, len(rates), "state")
        potentials = self._potentials(rates, window).rounded()
        return potentials - self.stationary @ potentials

    def realization_matrix(self) -> Floats:
        """Return the long-run cost of being moved from state i to state j, at `[i, j]`."""
        potentials = self._potentials(self.costs)
        return potentials[None, :] - potentials[:, None]

    def derivative(self, direction: Any, window: float | None = None) -> Any:
        """Return the derivative of the average cost as the matrix moves along `direction`.

        Args:
            direction: A matrix whose rows sum to 0, or a list of them for a gradient.
            window: Use potentials truncated to this window.
        """
        matrices, pick = directions_of(direction, len(self.costs))
        potentials, law = self._potentials(self.costs, window), self.stationary
        slopes = [
            (law[arcs.row] * arcs.data) @ (potentials[arcs.col] - potentials[arcs.row])
            for arcs in map(sparse.coo_array, matrices)
        ]
        return np.array(slopes)[pick]

    def difference(self, other: "MarkovSystem") -> float:
        """Return the other system's average cost minus this one's."""
        if type(other) is not type(self) or len(other.costs) != len(self.costs):
            raise InputError(
                f"other must be a {type(self).__name__} with {len(self.costs)} states, as this is."
            )
        # The difference formula gives the same, but where a chain has a trap its terms cancel.
        return other.average_cost - self.average_cost

    def simulate(self, steps: int, *, seed: int = 0, start: int = 0) -> Replay[SamplePath]:
        """Return a path of `steps` states from `start`, in chunks that are drawn as they are read.

        The result can be read many times, and is the same path each time.
        """
        steps, seed = checks.count("steps", steps), checks.seed(seed)
        start = checks.count("start", start, 0, len(self.costs) - 1)
        if not self.moves.sum(axis=1).all():
            raise InputError("The process has a state that it never leaves, so its path would end.")
        return Replay(lambda: self._play(steps, seed, start))

    def _play(self, steps: int, seed: int, state: int) -> Iterator[SamplePath]:
        random = np.random.default_rng(seed)
        starts, targets = self.moves.indptr.astype(np.int64), self.moves.indices.astype(np.int64)
        totals, clock = self.moves.sum(axis=1), 0.0
        for size in chunk_sizes(steps):
            states = np.empty(size, np.int64)
            state = _walk(
                starts, targets, self.moves.data, totals, state, random.random(size), states
            )
            if not self.timed:
                yield SamplePath(states)
                continue
            ends = clock + np.cumsum(random.standard_exponential(size) / totals[states])
            yield SamplePath(states, np.concatenate([[clock], ends[:-1]]))
            clock = ends[-1]

    def _potentials(self, costs: Floats, window: float | None = None) -> Potentials:
        excess = costs - self.stationary @ costs
        if window is None:
            return solve_poisson(self.moves, costs, FULL_PRECISION)[1]
        totals = np.zeros(len(costs))
        if not self.timed:
            for _ in range(checks.count("window", window)):
                totals = excess + self.moves @ totals
            return Potentials.of(totals)
        # One more column turns the matrix exponential into its integral over the window.
        scale = np.abs(excess).sum() or 1.0
        blocks = [[self.generator, excess[:, None] / scale], [None, np.zeros((1, 1))]]
        length = checks.number("window", window, above=0)
        widened = sparse.block_array(blocks, format="csr") * length
        return Potentials.of(expm_multiply(widened, np.append(totals, scale))[:-1])


class MarkovChain(MarkovSystem):
    """A Markov chain in discrete time, with one recurrent class.

    Args:
        transitions: A dense or sparse matrix of probabilities; each row sums to 1.
        costs: The cost of a step in each state.
    """

    timed = False

    def __init__(self, transitions: Any, costs: ArrayLike) -> None:
        matrix = checks.square_matrix("transitions", transitions)
        checks.no_negative_entry("transitions", matrix)
        checks.row_sums("transitions", matrix, 1)
        super().__init__(matrix, costs)


class MarkovProcess(MarkovSystem):
    """A Markov process in continuous time, with one recurrent class.

    Args:
        generator: A dense or sparse matrix of rates; each row sums to 0.
        costs: The cost per unit of time in each state.
    """

    timed = True

    def __init__(self, generator: Any, costs: ArrayLike) -> None:
        matrix = checks.square_matrix("generator", generator)
        checks.no_negative_entry("generator", _off_diagonal(matrix))
        checks.row_sums("generator", matrix, 0)
        super().__init__(_off_diagonal(matrix), costs)


def directions_of(direction: Any, size: int) -> tuple[list[Any], int | slice]:
    """Return one or several directions as a list, and the index that restores their shape."""
    several = isinstance(direction, list | tuple) and any(map(sparse.issparse, direction))
    if not several and not sparse.issparse(direction):
        direction = checks.numbers("direction", direction)
        several = direction.ndim == 3
    given = direction if several else [direction]
    matrices = [checks.square_matrix("direction", each, size) for each in given]
    for matrix in matrices:
        checks.row_sums("direction", matrix, 0)
    return matrices, slice(None) if several else 0


def check_system(name: str, system: Any) -> None:
    """Raise unless `system` is a chain or a process."""
    if not isinstance(system, MarkovSystem):
        raise InputError(
            f"{name} must be a MarkovChain or a MarkovProcess; got a {type(system).__name__}."
        )


def observed_moves(moves: Any, states: Integers) -> Floats:
    """Return the model's probability or rate of each step of a path; none may be impossible."""
    weights = moves[states[:-1], states[1:]]
    if not weights.all():
        at = weights.argmin()
        raise InputError(
            f"The path moves from state {states[at]} to {states[at + 1]}, which the model cannot "
            "do. Check that both number their states from 0, and that no step is missing."
        )
    return weights


def _off_diagonal(matrix: Any) -> Any:
    rest = sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))
    rest.eliminate_zeros()
    return rest


def _recurrent_states(jumps: Any) -> Any:
    members, *others = sorted(recurrent_classes(jumps)[1], key=min)
    if others:
        raise InputError(
            f"States {members[0]} and {others[0][0]} never reach each other, so the average cost "
            "depends on the start. Give the system one recurrent class."
        )
    return np.isin(np.arange(jumps.shape[0]), members)


@jit
def _walk(
    starts: Integers,
    targets: Integers,
    weights: Floats,
    totals: Floats,
    state: int,
    uniforms: Floats,
    states: Integers,
) -> int:
    for step in range(len(states)):
        states[step] = state
        arc = starts[state]
        left = uniforms[step] * totals[state] - weights[arc]
        while left >= 0 and arc + 1 < starts[state + 1]:
            arc += 1
            left -= weights[arc]
        state = targets[arc]
    return state
