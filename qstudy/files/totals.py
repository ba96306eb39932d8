"""Find the rows that sum up or average others.

A label alone is no proof: "Total loss" may be a type of call, and a subtotal may have no label. So
the less a row's words and blank cells say, the more its arithmetic must.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np

from qenvs.description import Floats, Integers
from qstudy.files.grid import AVERAGE, BLANK, STATISTIC, TOTAL, WITH_AVERAGE, Flags, Grid

_MOST_COLUMNS = 50  # whose sums are checked
_MOST_BLOCKS = 1000  # that one total may cover, unless it covers all
_MOST_SINGLES = 100
_ROUNDED, _ROUGHLY = 2e-3, 1e-2  # how far a total may be from its rows' sum, relatively


class _Sums(NamedTuple):
    """The rows that add up in one column.

    Attributes:
        rows: Their indices.
        sizes: For those that cover several rows, how many.
        digits: Those totals' digits together. The more, the less likely is a coincidence.
    """

    rows: list[int]
    sizes: list[int]
    digits: float


def find_totals(
    grid: Grid, rows: Integers, label_of: Callable[[Integers], list[str]]
) -> tuple[Integers, Integers]:
    """Return those of `rows` that are totals or averages, and those that only may be.

    `label_of` returns the words in some rows.
    """
    search = _Search(grid, rows)
    search.by_labels(lambda chosen: label_of(rows[chosen]))
    search.by_sums()
    search.at_the_end()
    return rows[search.found], rows[search.doubtful & ~search.found]


class _Search:
    """`found` and `doubtful` have a flag for each of the rows that are searched."""

    def __init__(self, grid: Grid, rows: Integers) -> None:
        self._grid, self._rows, self._first = grid, rows, grid.first_filled[rows]
        self.found, self.doubtful = self._first == TOTAL, np.zeros(len(rows), dtype=bool)
        # A row's shape is which cells it leaves blank, and in which it has words among values.
        filled, worded = grid.is_filled[rows], (grid.is_text & grid.holds_values)[rows]
        shapes = np.packbits(np.hstack([filled, worded]), axis=1)
        self._shapes = np.unique(shapes.view(f"V{shapes.shape[1]}").ravel(), return_inverse=True)[1]
        counts = filled.sum(axis=1)
        self._is_unusual = (counts < counts.max()) | worded.any(axis=1)
        # In a column that numbers the rows, 3 is the sum of 1 and 2.
        self._counts_rows = np.array([(np.diff(each[rows]) == 1).all() for each in grid.cells.T])
        self._has_names = bool((grid.is_text[rows].mean(axis=0) > 0.5).any())

    def by_labels(self, label_of: Callable[[Integers], list[str]]) -> None:
        """Take the labelled rows that are shaped unlike the others, or that add up."""
        cells = self._grid.cells
        is_labelled = (cells <= AVERAGE).any(axis=1)[self._rows]
        labelled = np.flatnonzero(is_labelled & ~self.found)
        if not len(labelled) or len(labelled) == len(self._rows):
            return
        labels = label_of(labelled)
        is_odd = self._is_unusual & self._has_own_shape(is_labelled) & ~self._counts_rows.any()
        counts, usual = Counter(labels), set(compress(labels, ~is_odd[labelled]))
        self.doubtful[labelled] = [counts[each] <= 2 for each in labels]
        self.found[labelled] = [each not in usual for each in labels]
        rest = is_labelled & ~self.found
        are_means = np.isin(cells, (AVERAGE, WITH_AVERAGE)).sum(axis=1)[self._rows] > 0
        for sums in self._sums(rest, _ROUGHLY, are_means=are_means):
            if sums.digits and 2 * len(sums.rows) >= rest.sum():
                self.found[sums.rows] = True

    def by_sums(self) -> None:
        """Take the rows that add up, if together they cover the whole table."""
        is_numbered = self._counts_rows.any()  # a total seldom gets a call's number
        for sums in self._sums(self._is_unusual, _ROUNDED):
            is_sum = np.isin(np.arange(len(self._rows)), sums.rows)
            if sums.sizes and self._has_own_shape(is_sum | self.found)[is_sum].all():
                self.doubtful |= is_sum
                if sums.digits and (not is_numbered or sums.digits > 4):
                    self.found |= is_sum
                    return
        for fewest in (2, 1) if self._has_names else ():
            for sums in self._sums(np.ones(len(self._rows), dtype=bool), 1e-9, fewest):
                if sums.digits and 2 * len(sums.sizes) > len(sums.rows):
                    self.doubtful[sums.rows] = True
                    if sums.digits > 3 * (1 + is_numbered) and sum(sums.sizes) > 4:
                        self.found[sums.rows] = True
                        return

    def at_the_end(self) -> None:
        """Take the statistics under a table. Further up, such a word is likelier a category."""
        is_summary = np.isin(self._first, (AVERAGE, STATISTIC)) | self.found
        if is_summary.all():
            return
        end = np.arange(np.flatnonzero(~is_summary)[-1] + 1, len(is_summary))
        averages = self._first[end] == AVERAGE
        is_odd = (self._is_unusual & self._has_own_shape(is_summary))[end]
        if averages.sum() <= 2:
            self.found[end] |= np.logical_or.accumulate(self.found[end] | averages | is_odd)

    def _has_own_shape(self, chosen: Flags) -> Flags:
        return ~np.isin(self._shapes, self._shapes[~chosen])

    def _sums(
        self, candidates: Flags, tolerance: float, fewest: int = 1, are_means: Flags | None = None
    ) -> Iterator[_Sums]:
        """Yield the candidates that add up in a column, from the rows above or from those below."""
        if not (candidates & ~self.found).any():
            return
        numbers, known = np.arange(len(self._rows)), self.found.copy()
        for column in np.flatnonzero(self._grid.holds_values & ~self._counts_rows)[:_MOST_COLUMNS]:
            values = self._grid.cells[self._rows, column]
            scale = 100 if (values[values > 0] % 1).any() else 1
            for order in slice(None), slice(None, None, -1):
                means = None if are_means is None else are_means[order]
                arrays = values[order], candidates[order], known[order], means
                sizes = _adding_up(*arrays, tolerance, fewest)
                several = [row for row, size in sizes.items() if size > 1]
                digits = np.log10(scale * values[order][several])
                rows = numbers[order][list(sizes)].tolist()
                # Totals below 10 come about by chance, in a column of codes.
                yield _Sums(rows, [sizes[row] for row in several], digits[digits >= 1].sum())


def _adding_up(
    values: Floats,
    candidates: Flags,
    known: Flags,
    are_means: Flags | None,
    tolerance: float,
    fewest: int,
) -> dict[int, int]:
    """Return the candidates that equal the sum of the rows since a total, with the rows' number.

    Only labelled rows have `are_means`. The others must leave no row at the end uncovered.
    """
    are_labelled = are_means is not None
    is_data = (values > BLANK) & ~known
    values = values * is_data
    largest = values.max() * (1 + tolerance)
    sums_before, counts_before = np.cumsum(values) - values, np.cumsum(is_data) - is_data
    sizes: dict[int, int] = {}
    singles = 0  # totals of one row each, which is what a constant column looks like
    starts, taken = [(0.0, 0)], 0.0  # the sum and count of the data at each total
    for row in map(int, np.flatnonzero((candidates & (values > 0)) | known)):
        total, count = sums_before[row] - taken, counts_before[row] - len(sizes)
        is_hopeless = total - starts[-1][0] > largest or 2 * singles > len(sizes) + _MOST_SINGLES
        if is_hopeless and not (are_labelled or known[row]):
            return {}
        blocks = _MOST_BLOCKS if count == starts[-1][1] else 1  # a total of totals follows one
        for before, counted in (*reversed(starts[-blocks:]), starts[0]):
            if known[row] or (size := count - counted) < fewest:
                continue
            ratio = (total - before) / values[row]
            is_mean = (
                are_means is not None and are_means[row] and abs(ratio / size - 1) <= tolerance
            )
            if abs(ratio - 1) <= tolerance or (is_mean and _lies_amid(values, row, size)):
                sizes[row], taken = int(size), taken + values[row]
                singles += size == 1
                break
        if known[row] or row in sizes:
            starts.append((total, count))
    return sizes if are_labelled or starts[-1][1] == is_data.sum() - len(sizes) else {}


def _lies_amid(values: Floats, row: int, size: int) -> bool:
    """In a column that hardly moves, such as one of dates, every row is near the mean."""
    before = values[max(row - size - 1, 0) : row]
    margin = 3 * _ROUGHLY * values[row]
    return bool(
        before[before > 0].min(initial=np.inf) + margin < values[row] < before.max() - margin
    )
