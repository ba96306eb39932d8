"""Potentials whose differences keep their digits.

Where a chain is rarely but very long trapped, the states in the trap may have potentials near 1e30
that differ by 1, and derivatives depend on those differences. One float per state would lose them.
So a potential is a sum of layers, each for terms of one size. Neighbours are equal in the large
layers, which then cancel exactly.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qenvs.compiled.jit import jit
from qenvs.description import Floats, Integers


@dataclass(frozen=True, eq=False)
class Potentials:
    """An array of potentials: `layers[:, columns].sum(axis=0) + offsets`. NaN stands for unknown.

    Index it as an array. Subtracting two that come from one solution gives plain floats.
    """

    layers: Floats
    columns: Integers
    offsets: Floats

    @classmethod
    def of(cls, layers: Floats) -> "Potentials":
        """Return the potentials with these layers, or with this one layer."""
        return cls(np.atleast_2d(layers), np.arange(layers.shape[-1]), np.zeros(layers.shape[-1]))

    def rounded(self) -> Floats:
        """Return one float each."""
        return self.layers.sum(axis=0)[self.columns] + self.offsets

    def __getitem__(self, index: Any) -> "Potentials":
        return Potentials(self.layers, self.columns[index], self.offsets[index])

    def __sub__(self, other: "Potentials") -> Floats:
        rises = (layer[self.columns] - layer[other.columns] for layer in self.layers)
        return sum(rises, self.offsets - other.offsets)

    def at(self, places: Integers) -> "Potentials":
        """Return the potentials at `places`, where -1 gives an unknown one."""
        offsets = np.where(places < 0, np.nan, self.offsets[places])
        return Potentials(self.layers, self.columns[places], offsets)

    def averaged(self, weights: Any, plus: Floats | float = 0.0) -> "Potentials":
        """Return their weighted mean for each row of a CSR matrix, with `plus` added."""
        columns, offsets = np.empty(weights.shape[0], np.int64), np.empty(weights.shape[0])
        matrix = weights.indptr, weights.indices, weights.data
        _average(self.layers, self.columns, self.offsets, *matrix, columns, offsets)
        return Potentials(self.layers, columns, offsets + plus)


def places_in(members: Integers, size: int) -> Integers:
    """Return the place of each of `size` states among `members`, or -1."""
    places = np.full(size, -1)
    places[members] = np.arange(len(members))
    return places


@jit
def _average(
    layers: Floats,
    columns: Integers,
    offsets: Floats,
    first: Integers,
    targets: Integers,
    weights: Floats,
    new_columns: Integers,
    new_offsets: Floats,
) -> None:
    """Each mean keeps the layers of its heaviest term, and holds the rest as an offset."""
    for row in range(len(new_columns)):
        column = columns[targets[first[row] + np.argmax(weights[first[row] : first[row + 1]])]]
        total = weight = 0.0
        for entry in range(first[row], first[row + 1]):
            rise = offsets[targets[entry]]
            for layer in layers:
                rise += layer[columns[targets[entry]]] - layer[column]
            total, weight = total + weights[entry] * rise, weight + weights[entry]
        new_columns[row], new_offsets[row] = column, total / weight
