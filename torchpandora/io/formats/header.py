"""What the first rows of a grid show: names or values, a title, a header."""

import collections
import math
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from .. import vocabulary
from ..doubt import Doubt, Reading, counted
from ..settings import Settings
from ..vocabulary import ID_NAME, role_of
from .cells import is_number, is_text, is_value
from .columns import Columns
from .durations import is_duration
from .grid import Grid

_SAMPLE = 200


class Top(NamedTuple):
    names: list[str] | None
    width: int
    body: Grid
    notes: list[str]

    def ragged(self, short_too: bool = True) -> str | None:
        rows = np.flatnonzero((short_too & (self.body.lengths < self.width)) | (self.body.used > self.width))
        return (
            f"row {self.body.lines[rows[0]]} has {self.body.used[rows[0]]} cells where the table has {self.width}"
            if len(rows)
            else None
        )


def _sample(grid: Grid) -> list[list[str]]:
    return [grid.row(r) for r in range(min(len(grid), max(4, min(_SAMPLE, 50_000 // int(grid.used.max())))))]


def holds_names(grid: Grid) -> bool:
    """Whether the rows list names, as baskets do, rather than give values."""
    rows = [row for row in _sample(grid) if not row[0].startswith("#")] or _sample(grid)
    body = rows[len(rows) // 2 :]
    numeric = [any(is_value(cell) or is_duration(cell) for cell in row[len(row) > 1 :] if cell) for row in body]
    # A row of categories, such as pass and fail, repeats itself; a basket does not.
    repeats = [len(cells := [cell for cell in row if cell]) > len(set(cells)) for row in body]
    return bool(np.mean(numeric) < 0.5 and np.mean(repeats) <= 0.5)


def holds_statuses(grid: Grid) -> bool:
    """Whether rows of one length hold a few words, such as passed and failed, under a header that has none of them."""
    rows = _sample(grid)
    head, *body = rows[_first_row(rows, len(rows[-1])) :]
    words = {cell.lower() for row in body for cell in row[1:] if cell}
    if not 0 < len(words) <= 6 or len(head) < 2 or words & {cell.lower() for cell in head}:
        return False
    known = words & (vocabulary.SUCCESS | vocabulary.FAILURE | vocabulary.SKIPPED)
    repeats = any(len(set(cells := [cell for cell in row if cell])) < len(cells) for row in body)
    return max(map(len, body)) == len(head) and (repeats or 2 * len(known) > len(words))


def in_columns(grid: Grid) -> bool:
    """Whether the rows are under a long table's header, or are of one length with no name that changes column."""
    rows = _sample(grid)
    if (
        {1, -1} <= set(map(role_of, rows[0]))
        and len(rows[0]) == max(map(len, rows)) == np.median(list(map(len, rows)))
        and not set(rows[0]) & {cell for row in rows[1:] if row != rows[0] for cell in row}
    ):
        return True
    if len(set(map(len, rows))) > 1 or len(rows[0]) < 2:
        return False
    columns = [set(column) for column in zip(*rows, strict=True)]
    return sum(map(len, columns)) == len(set().union(*columns))


def may_be_lists(grid: Grid) -> bool:
    """Whether ragged rows could list boxes: they hold no fractions, and a row seldom repeats a cell."""
    rows = [[cell for cell in row if cell] for row in _sample(grid)]
    fractions = any(is_value(cell) and "." in cell for row in rows for cell in row)
    return not fractions and bool(np.mean([len(set(row)) < len(row) for row in rows]) <= 0.25)


def look_like_sets(grid: Grid) -> bool:
    """Whether rows of whole numbers are sorted, or free of repeats, more often than values would be."""
    rows = _sample(grid)
    if not all(cell.isascii() and cell.isdigit() and len(cell) < 19 for row in rows for cell in row):
        return False
    numbers = np.array([row for row in rows if len(row) == len(rows[-1])], np.int64)
    count, width = numbers.shape
    if width < 2 or (np.diff(np.sort(numbers)) == 0).any():
        return False
    shares = np.unique(numbers, return_counts=True)[1] / numbers.size
    recurring = 3 * len(shares) <= 2 * numbers.size
    rising = (np.diff(numbers) > 0).all() and count * math.lgamma(width + 1) > 5
    return bool(recurring and (rising or count * width * (width - 1) / 2 * (shares**2).sum() > 5))


def _groups_columns(row: list[str], below: list[list[str]]) -> bool:
    """Whether a row of repeated or merged titles stands above the real header."""
    if len(below) < 2 or len(set(row) - {""}) == len(row) - (not row[0]) or any(map(is_number, row)):
        return False
    names = [cell for cell in below[0] if cell and not is_value(cell)]
    distinct = len(set(names)) == len(below[1]) and not all(map(vocabulary.is_failure, names[1:]))
    return distinct and any(is_number(cell) for cell in below[1][1:])


def _first_row(rows: list[list[str]], width: int) -> int:
    """How many rows of title or comment stand above the table."""
    for r, row in enumerate(rows[:20]):
        filled = sum(map(bool, row))
        if width == 1:
            if is_value(row[0]) or r + 1 == len(rows) or is_value(rows[r + 1][0]):
                return r
        elif row[0].startswith("#") and len(row) != width:
            continue
        elif all(map(is_value, row)) or (len(row) >= width - 1 and filled > (len(row) < width)):
            # A title with a delimiter in it can be nearly as wide as the table, but a header follows it.
            following = rows[r + 1] if r + 1 < len(rows) else []
            header_follows = len(following) > len(row) and not any(is_value(cell) for cell in following if cell)
            if not header_follows and not _groups_columns(row, rows[r + 1 : r + 3]):
                return r
    return 0


def _has_header(grid: Grid, rows: list[list[str]], width: int, settings: Settings) -> bool:
    first = rows[0]
    if settings.header is not None:
        return settings.header
    # A header is text where the rows below have values.
    below = [[row[j] for row in rows[1:] if j < len(row) and row != first] for j in range(len(first))]

    def is_entry(cell: str) -> bool:
        return is_value(cell) or cell.lower() in settings.failures or vocabulary.is_failure(cell)

    def belongs(cell: str, cells: list[str]) -> bool:
        """A word among failures belongs there if it is a status, or comes again."""
        if is_duration(cell):
            return any(map(is_duration, cells))
        again = cell in cells and not any(map(is_number, cells))
        return is_value(cell) or again or (numeric and (is_entry(cell) or cell.lower() in vocabulary.SUCCESS))

    valued = [
        2 * sum(is_entry(cell) or is_duration(cell) for cell in cells) > len(cells) or not cells for cells in below
    ]
    numeric = any(is_number(cell) or is_duration(cell) for cell in first)
    if any(value and not belongs(cell, cells) for cell, cells, value in zip(first, below, valued, strict=True)):
        return True
    recurs = [bool(cell) and cell in cells for cell, cells in zip(first, below, strict=True)]
    if not valued[0] and ID_NAME.fullmatch(first[0]) and not recurs[0]:
        return True
    numbers = [cell for cell, value in zip(first, valued, strict=True) if value and cell]
    if len(numbers) > 1 and numbers in ([str(j + base) for j in range(len(numbers))] for base in (0, 1)):
        readings = Reading("a header", ["--header"]), Reading("a round", ["--no-header"])
        raise Doubt(f"row {grid.lines[0]} counts up, so it may be a header", readings)
    return not any(valued) and width > 1 and 2 * sum(recurs) <= len(first)


def find(grid: Grid, delimiter: str, settings: Settings) -> Top:
    rows, notes = _sample(grid), []
    widths = collections.Counter(len(row) for row in rows[len(rows) // 4 :])
    width = max(widths, key=lambda size: (widths[size], size))
    if top := _first_row(rows, width):
        notes.append(f"{top} title row{'s' * (top > 1)} skipped")
    grid, rows = grid.rows(slice(top, None)), rows[top:]
    names = rows[0] if _has_header(grid, rows, width, settings) else None
    if names is None:
        notes.append("no header row")
        width = int(grid.used.max())
    else:
        grid = grid.rows(slice(1, None))
        if len(grid) == 0:
            raise ValueError("it has a header but no rounds")
        # R leaves the column of row names out of the header.
        if (grid.used == len(names) + 1).all() and (delimiter != "," or len(pc.unique(grid.column(0))) == len(grid)):
            names = ["", *names]
        width = len(names)
    return Top(names, width, grid, notes)


def without_repeats(table: Columns, notes: list[str]) -> Columns:
    """Without the rows that say the header again, as in files that were joined end to end."""
    same = None
    for j, name in enumerate(table.names or ()):
        if not is_text(table.column(j)):
            return table
        own = pc.equal(pc.fill_null(table.column(j), ""), name)
        if not pc.any(same := own if same is None else pc.and_(same, own)).as_py():
            return table
    if same is None or not len(kept := np.flatnonzero(~np.asarray(same))):
        return table
    notes.append(f"skipped {counted(table.rows - len(kept), 'row')} that repeated the header")
    return table.of_rows(kept)
