"""Parsing the body of a large rectangular text file with Arrow. Whatever it balks at is split in Python instead."""

import functools
import itertools
import re

import pyarrow as pa
import pyarrow.compute as pc

from ..settings import Settings
from .cells import is_plain
from .columns import Columns
from .grid import SPACES, Grid
from .header import Top
from .text import Text

_MANY = 12  # in a table with more columns, whole numbers are taken to be values, whose spelling does not matter


def _numeric(sample: Grid, width: int, text: Text, settings: Settings) -> set[int]:
    """The columns that can be parsed straight to numbers."""
    rows = [sample.row(r) for r in range(min(len(sample), max(2, 50_000 // width)))]
    columns = [[cell for cell in cells if cell] for cells in itertools.zip_longest(*rows, fillvalue="")]
    plain = [j for j, cells in enumerate(columns) if all(map(is_plain, cells))]
    # Among semicolons, 1.234 may have a mark for thousands.
    points = any(re.search(r"\.([0-9]{0,2}|[0-9]{4,})$|^0\.", cell) for j in plain for cell in columns[j])
    if settings.decimal == "," or "nan" in settings.failures or (text.delimiter == ";" and not points):
        return set()
    return {j for j in plain if (j and len(plain) > _MANY) or any("." in cell for cell in columns[j])}


def _parse(text: Text, skipped: int, width: int, numeric: set[int], only: int | None = None) -> pa.Table:
    from pyarrow import csv

    names = [str(j) for j in range(width)]
    encoding = "utf8" if text.encoding.startswith("utf-8") else text.encoding
    types = {name: pa.float64() if j in numeric else pa.string() for j, name in enumerate(names)}
    with text.payload.open(native=True) as file:
        return csv.read_csv(
            file,
            csv.ReadOptions(
                skip_rows=skipped, column_names=names, encoding=encoding, block_size=max(2**22, 256 * width)
            ),
            csv.ParseOptions(delimiter=text.delimiter, newlines_in_values=text.multiline),
            csv.ConvertOptions(
                column_types=types,
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
                include_columns=[] if only is None else [names[only]],
            ),
        )


def parse_body(text: Text, top: Top, settings: Settings) -> Columns | None:
    """The table below `top`, which was found in the first rows; None if it is not plainly rectangular."""
    sample = top.body
    width = int(sample.lengths[0])
    if text.irregular or (sample.lengths != width).any() or width not in (top.width, top.width + 1):
        return None
    for numeric in dict.fromkeys((frozenset(_numeric(sample, width, text, settings)), frozenset[int]())):
        try:
            table = _parse(text, int(sample.lines[0]) - 1, width, set(numeric))
            break
        except pa.ArrowInvalid:
            continue
    else:
        return None
    columns, kept = table.columns, None
    if width > top.width and columns[-1].null_count < len(table):
        return None

    @functools.cache
    def column(j: int) -> pa.ChunkedArray:
        if j in numeric:
            return columns[j]
        return pc.utf8_trim(columns[j], SPACES) if text.spaced else columns[j]

    # An empty row has an empty first cell, and is no round.
    first = column(0)
    if first.null_count or (0 not in numeric and text.spaced and pc.any(pc.equal(first, "")).as_py()):
        filled = (
            pc.is_valid(column(j)) if j in numeric else pc.fill_null(pc.not_equal(column(j), ""), False)
            for j in range(width)
        )
        columns = table.filter(kept := functools.reduce(pc.or_, filled)).columns
        column.cache_clear()

    @functools.cache
    def typed(j: int) -> pa.ChunkedArray:
        """A column that was taken for numbers is parsed again, in the rare case that it holds names."""
        if j not in numeric:
            return column(j)
        cells = pc.utf8_trim(_parse(text, int(sample.lines[0]) - 1, width, set(), j).column(0), SPACES)
        return cells if kept is None else cells.filter(kept)

    def line(row: int) -> int:
        """Only an error needs it, so the rows are counted then."""
        numbers = (
            number for number, cells in text.rows() if number >= sample.lines[0] and any(c.strip(SPACES) for c in cells)
        )
        return int(sample.lines[row]) if row < len(sample) else next(itertools.islice(numbers, row, None))

    return Columns(top.names, (len(columns[0]), top.width), column, line, text.delimiter, typed)
