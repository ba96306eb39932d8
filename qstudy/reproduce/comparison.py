"""A published figure beside the one that we compute."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Comparison:
    """One printed figure and its recomputed value.

    `tolerance` is what the printed digits, or the paper's own sampling noise, allow. Where the
    allowed range is lopsided, it is the reach on the printed figure's side. `note` gives the known
    cause of a difference, or the reason why `computed` is missing.
    """

    row: str
    quantity: str
    printed: float | None
    computed: float | None
    tolerance: float
    note: str = ""

    @property
    def difference(self) -> float | None:
        """Computed minus printed, where both exist."""
        if self.printed is None or self.computed is None:
            return None
        return self.computed - self.printed

    @property
    def agrees(self) -> bool:
        """Whether both figures exist, and lie within the tolerance of each other."""
        return self.difference is not None and abs(self.difference) <= self.tolerance

    def if_differs(self, note: str) -> "Comparison":
        """Return the comparison with this note, unless it agrees."""
        return self if self.agrees else replace(self, note=note)


@dataclass(frozen=True)
class Table:
    """A table or example of a paper, and the function that recomputes it."""

    name: str
    source: str
    compute: Callable[[], Iterable[Comparison]]
    note: str = ""
