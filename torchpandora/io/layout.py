"""What a grid of text is: baskets, or columns under a header."""

import collections
import dataclasses
import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .cells import is_value, tidy
from .grid import Grid
from .settings import Settings
from .table import Sets

_SAMPLE = 200
ID_NAME = re.compile(
    r"|unnamed: \d+|__index_level_\d+__|#|(.*[ _.-])?id|idx|index|round|row|run|instance|task|data ?set|scenario",
    re.I,
)


@dataclasses.dataclass(frozen=True)
class Columns:
    """A rectangular table. Columns are numbers, booleans or trimmed text."""

    names: list[str] | None
    width: int
    column: Callable[[int], pa.Array]
    lines: np.ndarray
    delimiter: str = ""

    def title(self, j: int) -> str:
        return repr(self.names[j]) if self.names and self.names[j] else str(j + 1)

    def place(self, row: int, j: int) -> str:
        return f"row {self.lines[row]}, column {self.title(j)}"


def _sample(grid: Grid) -> list[list[str]]:
    return [grid.row(r) for r in range(min(len(grid), _SAMPLE))]


def holds_names(grid: Grid) -> bool:
    """Whether the rows list names, as baskets do, rather than give values."""
    rows = [row for row in _sample(grid) if not row[0].startswith("#")] or _sample(grid)
    body = rows[len(rows) // 2 :]
    numeric = [any(is_value(cell) for cell in row[len(row) > 1 :] if cell) for row in body]
    # A row of categories, such as pass and fail, repeats itself; a basket does not.
    repeats = [len(cells := [cell for cell in row if cell]) > len(set(cells)) for row in body]
    return bool(np.mean(numeric) < 0.5 and np.mean(repeats) <= 0.5)


def in_columns(grid: Grid) -> bool:
    """Whether the rows are of one length and no name ever changes column, as in a table."""
    rows = _sample(grid)
    if len(set(map(len, rows))) > 1 or len(rows[0]) < 2:
        return False
    columns = [set(column) for column in zip(*rows, strict=True)]
    return sum(map(len, columns)) == len(set().union(*columns))


def as_baskets(grid: Grid, settings: Settings, notes: list[str]) -> Sets:
    comments = np.asarray(pc.match_substring_regex(grid.column(0), r"^#(\s|$)"))
    grid = grid.rows(~comments).rows(slice(int(bool(settings.header)), None))
    if len(grid) == 0:
        raise ValueError("it has no rounds")
    rounds = np.repeat(np.arange(len(grid)), grid.used)
    position = np.arange(len(rounds)) - np.repeat(np.cumsum(grid.used) - grid.used, grid.used)
    items = grid.cells.take(grid.starts[rounds] + position)
    if (broken := pc.index(pc.match_substring(items, "\n"), True).as_py()) >= 0:
        raise ValueError(
            f"row {grid.lines[rounds[broken]]} has a name that runs over several lines: is a quote left open?"
        )
    heads, rest = items.filter(position == 0), items.filter(position > 0)
    own_column = len(grid) >= 8 and grid.used.min() > 1 and not pc.any(pc.is_in(heads, rest)).as_py()
    if settings.id_column is None and own_column and (len(pc.unique(heads)) == len(grid) or grid.used.max() == 2):
        raise ValueError(
            f"column 1 (row {grid.lines[-1]}: {heads[-1].as_py()!r}) may hold ids rather than boxes; say which with "
            "--id-column or --no-id-column, or use --format long --cover for one row per round and useful box"
        )
    kept = np.asarray(pc.not_equal(items, "")) & (position >= bool(settings.id_column))
    items = items.filter(kept)
    distinct = pc.unique(items)
    settings.admit("boxes", len(distinct))
    spellings = [tidy(name) for name in distinct.to_pylist()]
    # Sorted: numbering boxes by first appearance would tell the learner which come next.
    number = {name: box for box, name in enumerate(sorted(set(spellings)))}
    if len({name.casefold() for name in number}) < len(number):
        notes.append("names that differ in letter case are different boxes")
    if skipped := int(grid.lines[-1] - grid.lines[0] + 1 - len(grid)):
        notes.append(f"{skipped:,} empty lines skipped")
    starts = np.r_[0, np.cumsum(np.bincount(rounds[kept], minlength=len(grid)))]
    boxes = np.array([number[name] for name in spellings], np.int64)[pc.index_in(items, distinct).to_numpy()]
    return Sets(boxes, starts, list(number))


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
            if not header_follows:
                return r
    return 0


def _has_header(grid: Grid, rows: list[list[str]], width: int, settings: Settings) -> bool:
    first = rows[0]
    if settings.header is not None:
        return settings.header
    # A header is text where the rows below have values.
    below = [[row[j] for row in rows[1:] if j < len(row)] for j in range(len(first))]
    valued = [2 * sum(map(is_value, cells)) > len(cells) or not cells for cells in below]
    if any(value and not is_value(cell) for cell, value in zip(first, valued, strict=True)):
        return True
    if not valued[0] and ID_NAME.fullmatch(first[0]):
        return True
    numbers = [cell for cell, value in zip(first, valued, strict=True) if value and cell]
    if len(numbers) > 1 and numbers in ([str(j + base) for j in range(len(numbers))] for base in (0, 1)):
        raise ValueError(
            f"row {grid.lines[0]} counts up, so it may be a header or a round; say which with --header or --no-header"
        )
    return not any(valued) and width > 1


def as_columns(grid: Grid, delimiter: str, settings: Settings, notes: list[str]) -> Columns:
    rows = _sample(grid)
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
    if len(ragged := np.flatnonzero((grid.lengths < width) | (grid.used > width))):
        r = ragged[0]
        raise ValueError(
            f"row {grid.lines[r]} has {grid.used[r]} cells where the table has {width}; "
            "if each row lists its useful boxes, use --format baskets"
        )
    return Columns(names, width, grid.column, grid.lines, delimiter)
