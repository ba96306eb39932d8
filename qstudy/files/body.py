"""Tell a table's rows of data from repeated headers, titles, totals and broken rows."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from qenvs.description import Integers
from qenvs.errors import InputError, shorten
from qstudy.files.cells import key_of, tidy
from qstudy.files.grid import HEADING, Flags, Grid
from qstudy.files.totals import find_totals
from qstudy.files.values import BadRows, name_lines

_MOST_TITLES = 10  # rows above a repeated header


class Body:
    """The rows below a header, sorted by what they are.

    Args:
        grid: The rows.
        names: The header's cells; empty ones if there is none.
        cells_at: Yields the text of the rows that start on some lines.
        source: The file's name, for messages.

    Attributes:
        notes: What was skipped or assumed.
    """

    def __init__(
        self,
        grid: Grid,
        names: list[str],
        cells_at: Callable[[Sequence[int]], Iterator[list[str]]],
        source: str,
    ) -> None:
        self._grid, self._names, self._cells_at, self._source = grid, names, cells_at, source
        self._is_data = np.ones(len(grid.lines), dtype=bool)
        self.notes: list[str] = []

    def data_lines(self, bad_rows: BadRows, is_cut_off: bool) -> list[int]:
        """Return the lines of the data. `is_cut_off` says that the last line has no end."""
        headers = self._headers()
        self._skip("repeated headers", headers)
        self._skip("titles or remarks", self._titles(headers))
        if len(rows := np.flatnonzero(self._is_data & ~self._grid.overhangs)):
            totals, doubtful = find_totals(self._grid, rows, self._labels)
            self._skip("totals or averages", totals)
            self._note("Kept as data, though it may be a total: {}. If so, remove it.", doubtful)
        broken = np.flatnonzero(self._is_broken(is_cut_off))
        if len(broken):
            lines = self._grid.lines[broken].tolist()
            self.notes.append(bad_rows.skip(lines, self._is_data.sum(), self._fault(broken[0])))
            self._is_data[broken] = False
        if self._grid.empty_lines:
            self.notes.append(f"Skipped empty rows: {name_lines(self._grid.empty_lines)}.")
        return self._grid.lines[self._is_data].tolist()

    def _headers(self) -> Integers:
        """Return the rows that repeat the header. Refuse one that begins other columns."""
        grid, keys = self._grid, [key_of(name) for name in self._names]
        headings = (grid.cells == HEADING).sum(axis=1)
        has_values = (grid.is_value & grid.holds_values).any(axis=1)
        is_header = (2 * headings >= sum(map(bool, keys))) & (headings > 0) & ~has_values
        rows, repeats = np.flatnonzero(is_header), []
        for row, cells in zip(rows, self._texts(rows), strict=True):
            if list(filter(None, (key_of(cell[:100]) for cell in cells))) == [*filter(None, keys)]:
                repeats.append(row)
            elif (grid.is_text[row] & grid.holds_values).any():
                raise InputError(
                    f"{self._source}, line {grid.lines[row]} is a second header with other columns "
                    f"than the first: {shorten(cells)}. Split the file there, or make them alike."
                )
        return np.array(repeats, dtype=int)

    def _titles(self, headers: Integers) -> Integers:
        """Return the rows of words around repeated headers, and remarks on a line of their own."""
        grid = self._grid
        is_misplaced = (grid.is_text & grid.holds_values).any(axis=1)
        is_alone = (grid.is_filled.sum(axis=1) == 1) & grid.is_text[:, 0]
        is_title = is_alone & is_misplaced & (grid.is_filled.any(axis=0).sum() > 1)
        is_title |= is_alone & (grid.lengths == 1) & (len(self._names) > 2)
        is_prose = (is_alone | is_misplaced) & (
            grid.is_value.sum(axis=1) <= grid.is_text.sum(axis=1)
        )
        is_prose &= grid.is_text[:, 0] & (grid.is_filled.sum(axis=1) <= 2)
        is_units = np.logical_and(is_misplaced, ~grid.is_value.any(axis=1))
        if len(self._names) > 1 and len(is_title) > 1:  # dashes under the names, in place of units
            is_title[0] |= not (grid.is_value[0] | grid.is_text[0]).any()
        for header in headers:
            above = np.arange(header - 1, max(header - 1 - _MOST_TITLES, -1), -1)
            is_title[above] |= np.logical_and.accumulate(is_prose[above])
            is_title[header + 1 : header + 2] |= is_units[header + 1 : header + 2]
        return np.flatnonzero(is_title & self._is_data)

    def _is_broken(self, is_cut_off: bool) -> Flags:
        """Return the rows with too few or too many cells, in which cells may have shifted.

        Some programs leave out a row's empty last cells, or add some. Such a row is whole if a
        shift would have put words among values, or values among words.
        """
        grid, is_data, width = self._grid, self._is_data, len(self._names)
        if not is_data.any():
            return is_data
        usual = max(int(np.bincount(grid.lengths[is_data]).argmax()), width)
        needed = np.flatnonzero(grid.is_filled[is_data].any(axis=0)).max(initial=0) + 1
        is_short, is_long = is_data & (grid.lengths < needed), is_data & (grid.lengths > usual)
        is_whole = is_data & ~is_short & ~is_long & ~grid.overhangs
        if not is_whole.any():
            is_whole = is_data
        kinds = grid.is_text, grid.is_value
        has_text, has_values = (each[is_whole].any(axis=0) for each in kinds)
        fits = ~((kinds[0] & ~has_text) | (kinds[1] & ~has_values)).any(axis=1)
        last = np.minimum(grid.lengths, width) - 1
        following = np.minimum(last + 1, width - 1)
        are_alike = (has_text[last] & has_text[following], has_values[last] & has_values[following])
        would_show = ~(are_alike[0] | are_alike[1]) & grid.is_filled[np.arange(len(last)), last]
        count = (is_short & fits).sum()
        is_habit = (count >= 0.1 * is_data.sum()) & (count > np.where(are_alike[1], 10, 1))
        is_trimmed = is_short & fits & (would_show | is_habit)
        is_trimmed[-1] &= not is_cut_off
        self._note("Took the cells that short rows lack as empty: {}.", np.flatnonzero(is_trimmed))
        is_padded = is_long & fits & (grid.is_filled[is_whole, -1].all() | ~grid.is_filled[:, -1])
        return (is_short & ~is_trimmed) | (is_long & ~is_padded) | (is_data & grid.overhangs)

    def _fault(self, row: int) -> str:
        [cells], width = self._texts(np.array([row])), len(self._names)
        cure = "Quote the cells that contain the delimiter, or set delimiter or header_line."
        size, cure = ("short", "Fill in what it lacks.") if len(cells) < width else ("long", cure)
        return (
            f"{self._source}, line {self._grid.lines[row]} has {len(cells)} cells, but the table "
            f"has {width} columns, so it is too {size}: {shorten(cells, 200)}. {cure}"
        )

    def _labels(self, rows: Integers) -> list[str]:
        """Return each row's cell that has a word for a total or an average."""
        columns = self._grid.cells[rows].argmin(axis=1)
        return [cells[column] for cells, column in zip(self._texts(rows), columns, strict=True)]

    def _texts(self, rows: Integers) -> list[list[str]]:
        return [list(map(tidy, row)) for row in self._cells_at(self._grid.lines[rows].tolist())]

    def _skip(self, what: str, rows: Integers) -> None:
        self._is_data[rows] = False
        self._note(f"Skipped {what}: {{}}.", rows)

    def _note(self, sentence: str, rows: Integers) -> None:
        if len(rows):
            self.notes.append(sentence.format(name_lines(self._grid.lines[rows].tolist())))
