"""Tables with a header of several rows: one names the boxes, and another what was measured of each."""

import itertools

import numpy as np
import pyarrow as pa

from .. import vocabulary
from .cells import is_number, is_value
from .columns import Columns
from .grid import Grid
from .labels import JOINT

_HIGHEST = 8  # the rows in which a header is looked for


def _is_heading(row: list[str]) -> bool:
    return not any(is_value(cell) or vocabulary.is_failure(cell) for cell in row[1:] if cell)


def _spread(row: list[str], width: int) -> list[str]:
    """A merged cell stands over all the blanks to its right."""
    cells = row + [""] * (width - len(row))
    for j in range(1, width):
        cells[j] = cells[j] or cells[j - 1]
    return cells


def header_rows(grid: Grid) -> tuple[list[list[str]], int] | None:
    """The rows of such a header, and the row at which the data starts."""
    rows = [grid.row(r) for r in range(min(len(grid), _HIGHEST + 40))]
    start = next((r for r, row in enumerate(rows) if len(row) > 1 and not _is_heading(row)), 0)
    if not 2 <= start <= _HIGHEST or not any(is_number(cell) for row in rows[start:] for cell in row[1:]):
        return None
    named = len(rows[start - 1]) == 1  # pandas gives the name of its index a row of its own
    last, width = start - 1 - named, len(rows[start - 1 - named])
    above = list(itertools.takewhile(lambda row: sum(map(bool, row[1:])) > 1, rows[:last][::-1]))[::-1]
    lower = rows[last][1:]
    recurs = len(set(lower)) < len(lower) and not {cell.lower() for cell in lower} & vocabulary.SUCCESS
    if not above or not recurs or max(map(len, rows)) > width:
        return None
    levels = [[row[0], *_spread(row[1:], width - 1)] for row in above] + [rows[last]]
    levels[-1][0] = rows[start - 1][0]
    return (levels, start) if len(set(zip(*levels, strict=True))) == width else None


def unstacked(table: Columns, levels: list[list[str]], notes: list[str]) -> Columns:
    """A long table, with a row for each row and box, and a column for each measure."""
    lower = levels[-1]
    ids = list(
        itertools.takewhile(lambda j: j == 0 or (lower.count(lower[j]) == 1 and not levels[0][j]), range(table.width))
    )
    ids = ids if table.is_text(0) or not levels[0][0] or lower.count(lower[0]) == 1 else []
    columns = range(len(ids), table.width)
    scores = [np.mean([vocabulary.is_measure(level[j]) for j in columns]) for level in levels]
    measured = len(levels) - 1 - int(np.argmax(scores[::-1]))
    others = [level for place, level in enumerate(levels) if place != measured]
    varying = [level for level in others if len(set(level[len(ids) :])) > 1] or others[:1]
    place = {(JOINT.join(level[j] for level in varying), levels[measured][j]): j for j in columns}
    boxes, measures = (list(dict.fromkeys(names)) for names in zip(*place, strict=True))
    rows, box = np.divmod(np.arange(table.rows * len(boxes)), len(boxes))

    def gathered(measure: str) -> pa.Array:
        parts = [table.typed(place[own, measure]) if (own, measure) in place else pa.nulls(table.rows) for own in boxes]
        return pa.concat_arrays([part.cast(pa.large_string()) for part in parts]).take(box * table.rows + rows)

    arrays = [table.typed(j).take(rows) for j in ids] or [pa.array(rows + 1)]
    arrays += [pa.array(boxes).take(box), *map(gathered, measures)]
    box_name = varying[0][0] if ids and vocabulary.role_of(varying[0][0]) == -1 and varying[0] is not lower else "box"
    names = [*([lower[j] or "round" for j in ids] or ["round"]), box_name, *measures]
    notes.append(f"{len(levels)} header rows, taken as the column {box_name!r} and one for each measure")
    return Columns(
        names, (len(rows), len(names)), arrays.__getitem__, lambda row: table.line(rows[row]), table.delimiter
    )
