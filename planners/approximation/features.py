"""Features of a state that need nothing but the model's description.

The relative value of a queueing system is close to a quadratic in its counts, except where a queue
is nearly empty or nearly full. So every feature is the product of two *factors*, and a factor is

- the constant 1,
- a component of the state, such as `jobs[0]`, or
- a *shape*: a bounded function of one component. A label has one indicator per value. A count has
  terms such as `0.5 ** jobs[0]`, which die away from the ends of its range.

A shape reads its component's *level*. The level follows the count near the ends of its range and
stands still in between, so that a short table holds a shape even for a queue without limit.
"""

from collections.abc import Sequence
from functools import cache
from itertools import combinations, product
from typing import Literal, NamedTuple

import numpy as np

from qenvs import Model
from qenvs.description import Component, Floats, Integers, State

NO_LIMIT = 2**62
_FEW_VALUES = 4  # a count with no more values than this is treated as a label


class Detail(NamedTuple):
    """One choice of features.

    Attributes:
        decays: The ratios at which a count's shapes die away; 0 gives an indicator of the end.
        products: What is multiplied across two components: their shapes, or just themselves.
    """

    decays: tuple[float, ...]
    products: Literal["shapes", "components", "none"]


_DECAYS = 0.0, 0.5, 0.8
RICH = [
    Detail(_DECAYS, "shapes"),
    Detail(_DECAYS, "components"),
    Detail(_DECAYS, "none"),
    Detail((0.0,), "none"),
]
QUADRATIC = [Detail((), "shapes"), Detail((), "components"), Detail((), "none")]


class Features:
    """The features of a model's observed components.

    Args:
        model: The model.
        details: Choices from the most detailed down. The first that fits is taken, or the last.
        budget: The most features that fit. The time to fit potentials grows with their square.
        reach: The level stands still farther than this from the ends of a range.

    Attributes:
        n_components: The number of observed components. Component `i` is factor `1 + i`.
        near: Per component, the value up to which the level follows it.
        far: Per component, the value from which the level follows it again.
        shapes: Per component, a table with a row per level and a column per shape.
        shape_factors: Per component, the numbers of its shapes among the factors.
        pairs: The pairs of components that are multiplied.
        terms: The two factors of each feature.
    """

    def __init__(
        self, model: Model, details: Sequence[Detail] = RICH, budget: int = 600, reach: int = 24
    ) -> None:
        self._components = model.dynamics.components[: model.dynamics.observed]
        self.n_components = len(self._components)
        self._reach = reach
        self.near, self.far = np.array([_ends(each, reach) for each in self._components]).T.copy()
        for self.detail in details:
            # So many pairs cannot fit, and would take long to list.
            if self.detail.products == "none" or self.n_components**2 <= 4 * budget:
                self._list_terms()
                if len(self) <= budget:
                    break

    def __len__(self) -> int:
        return len(self.terms)

    def _list_terms(self) -> None:
        self.shapes = [_shapes(each, self.detail.decays, self._reach) for each in self._components]
        ends = 1 + self.n_components + np.cumsum([0, *(each.shape[1] for each in self.shapes)])
        self.shape_factors = list(map(range, ends[:-1], ends[1:]))
        is_count = [not is_discrete(each) for each in self._components]
        terms = [(1 + i, other) for i in np.flatnonzero(is_count).tolist() for other in (0, 1 + i)]
        for factors, skipped in zip(self.shape_factors, is_count, strict=True):
            # A count's first shape is its level, which adds little to the count itself.
            terms += [(factor, 0) for factor in factors[skipped:]]
        products = self.detail.products
        self.pairs = [] if products == "none" else list(combinations(range(self.n_components), 2))
        for one, other in self.pairs:
            are_counts = is_count[one] and is_count[other]
            if are_counts or products == "components":
                terms.append((1 + one, 1 + other))
            if products == "shapes":
                both = product(self.shape_factors[one], self.shape_factors[other])
                terms += list(both)[are_counts:]  # likewise, without the product of two levels
        self.terms: Integers = np.array(terms, dtype=np.int64).reshape(-1, 2)

    def levels(self, states: State) -> State:
        """Return each state's level of each component."""
        values = states[:, : self.n_components]
        return np.minimum(values, self.near) + np.maximum(values - self.far, 0)

    def factors(self, states: State) -> Floats:
        """Return one row per factor, and one column per state."""
        levels = self.levels(states).T
        shapes = [each.T[:, level] for each, level in zip(self.shapes, levels, strict=True)]
        values = states[:, : self.n_components].T
        return np.concatenate([np.ones((1, len(states))), values, *shapes])

    def matrix(self, states: State) -> Floats:
        """Return one row of features per state."""
        factors = self.factors(states)
        rows = np.empty((len(self), len(states)))
        for row, (left, right) in zip(rows, self.terms, strict=True):
            np.multiply(factors[left], factors[right], out=row)
        return np.ascontiguousarray(rows.T)

    def squared_queues(self) -> Floats:
        """Return the weights that give the sum of the squared queue lengths."""
        queues = np.flatnonzero([each.role == "queue" for each in self._components])
        left, right = self.terms.T
        return ((left == right) & np.isin(left, 1 + queues)).astype(float)

    def kinds(self) -> Integers:
        """Return a number per feature that like ones share, such as the squares of `jobs[k]`."""
        names = [each.name.partition("[")[0] for each in self._components]
        stems = np.unique(names, return_inverse=True)[1]
        # A factor's kind is its component's name without the index, and which shape it is.
        factors = [(-1, 0), *((stem, -1) for stem in stems)]
        for stem, shapes in zip(stems, self.shape_factors, strict=True):
            factors += [(stem, shape) for shape in range(len(shapes))]
        kinds, (left, right) = np.array(factors), self.terms.T
        return distinct(np.column_stack([kinds[left], kinds[right], left == right]))[2]


def is_discrete(component: Component) -> bool:
    """Return whether a component has an indicator per value, in place of a count's shapes."""
    return component.role == "label" or (component.high or NO_LIMIT) < _FEW_VALUES


def _ends(component: Component, reach: int) -> tuple[int, int]:
    """Return the values between which the level stands still. A queue's limit is no real end."""
    high = NO_LIMIT if component.high is None else component.high
    if component.role == "label" or high <= reach:
        return high, high
    return reach, NO_LIMIT if component.role == "queue" else max(high - reach, reach)


def _shapes(component: Component, decays: Sequence[float], reach: int) -> Floats:
    """Return a row per level and a column per shape. A short range gets fewer shapes."""
    near, far = _ends(component, reach)
    size = near + 1 + (0 if far == NO_LIMIT else (component.high or 0) - far)
    if is_discrete(component) or size == 1:
        return np.eye(size)[:, 1:]
    levels = np.arange(size, dtype=float)
    if component.role == "queue":
        return np.column_stack([levels, *(decay**levels for decay in decays)])
    when_empty = [decay**levels for decay in decays[: 1 + (size > 12)]]
    when_full = [decay ** levels[::-1] for decay in decays[: 1 + (size > 5) + (size > 12)]]
    return np.column_stack([levels, *when_empty, *when_full])


@cache
def key_factors(count: int) -> State:
    """Return the numbers whose wrapping sum of products with a state is that state's key."""
    return np.random.default_rng(0).integers(-(2**63), 2**63, count) | 1


def distinct(rows: State) -> tuple[State, State, State]:
    """Return the sorted keys of the distinct rows, a row for each, and each row's place in them."""
    keys, places = np.unique(rows @ key_factors(rows.shape[1]), return_inverse=True)
    examples = np.empty(len(keys), dtype=np.int64)
    examples[places] = np.arange(len(rows))
    return keys, examples, places
