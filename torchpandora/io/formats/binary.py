"""Formats that carry their own types: data frames, Parquet, .npy and xlsx. Sizes are checked before loading."""

import datetime
import functools
import html
import re
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...arguments import one_of
from ..settings import Settings
from .cells import is_text
from .columns import Columns
from .grid import Grid
from .payload import Payload

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


def _plain(column: Any) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        column = pc.cast(column, column.type.value_type)
    if pa.types.is_duration(column.type):
        return pc.divide(pc.cast(pc.cast(column, pa.int64()), pa.float64(), safe=False), _PER_SECOND[column.type.unit])
    numeric = (
        pa.types.is_integer,
        pa.types.is_floating,
        pa.types.is_boolean,
        pa.types.is_decimal,
        pa.types.is_null,
    )
    if any(test(column.type) for test in numeric):
        return column
    try:
        return pc.utf8_trim_whitespace(pc.cast(column, pa.large_string()))
    except pa.ArrowException:  # lists and the like are never values, but may be left out
        return pa.array([str(column.type)] * len(column), pa.large_string())


def as_columns(names: list[str] | None, arrays: list[Any], rows: int) -> Columns:
    if rows == 0 or not arrays:
        raise ValueError("it is empty")
    column = functools.cache(lambda j: _plain(arrays[j]))
    table = Columns(names and [name.strip() for name in names], (rows, len(arrays)), column, lambda row: row + 1)
    table.in_seconds = [j for j, array in enumerate(arrays) if pa.types.is_duration(array.type)]
    return table


def from_frame(frame: Any, settings: Settings) -> Columns:
    """A pandas frame, whose index is no data unless an option names it, or anything that Arrow can take as a table."""
    if not hasattr(frame, "iloc"):
        table = pa.table(frame)
        settings.admit("cells", table.num_rows * table.num_columns)
        return as_columns(table.column_names, table.columns, table.num_rows)
    settings.admit("cells", frame.size)
    if named := [name for name in frame.index.names if _is_named(name, settings) and name not in frame.columns]:
        frame = frame.reset_index(named)
    series = (frame.iloc[:, j] for j in range(frame.shape[1]))
    arrays = [
        pa.array(s.astype(str).where(s.notna(), None) if s.dtype == object else s, from_pandas=True)
        for s in (own.infer_objects() for own in series)
    ]
    return as_columns([str(name) for name in frame.columns], arrays, len(frame))


def _is_named(name: Any, settings: Settings) -> bool:
    wanted = *(settings.columns or ()), *(settings.round_column or ()), *(settings.box_column or ())
    return str(name).casefold() in map(str.casefold, wanted)


def without_index(table: pa.Table, settings: Settings) -> Columns:
    """Of the columns in which pandas stored an index, those of text or dates stay, since they name the rows."""
    index = [name for name in (table.schema.pandas_metadata or {}).get("index_columns", []) if isinstance(name, str)]
    kinds = {field.name: field.type for field in table.schema}
    counted = [name for name in index if name in kinds and pa.types.is_integer(kinds[name])]
    named = [name for name in index if name in kinds and (name not in counted or _is_named(name, settings))]
    rest = [j for j, name in enumerate(table.column_names) if name not in index]
    # Beside a long table's own names they would be in the way.
    needed = len(index) > 1 or not any(is_text(table.column(j)) for j in rest)
    first = [table.column_names.index(name) for name in named if needed or _is_named(name, settings)]
    return from_frame(table.select(first + rest), settings)


def from_array(array: np.ndarray, settings: Settings) -> Columns:
    array = array / np.timedelta64(1, "s") if array.dtype.kind == "m" else array
    _admit_array(array.shape, array.dtype, settings)
    return as_columns(None, [pa.array(column.astype(np.float64)) for column in array.T], len(array))


def _admit_array(shape: tuple[int, ...], dtype: np.dtype, settings: Settings) -> None:
    if dtype.kind not in "fiub":
        raise ValueError(f"the array holds {dtype}, not plain numbers; pickled objects are never loaded")
    if len(shape) != 2:
        raise ValueError(f"the array must have shape [rounds, boxes], not {list(shape)}")
    settings.admit("boxes", shape[1])
    settings.admit("cells", shape[0] * shape[1])


def read_npy(payload: Payload, settings: Settings) -> Columns:
    with payload.open() as file:
        version = np.lib.format.read_magic(file)
        header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(file)
        _admit_array(shape, dtype, settings)
        file.seek(0)
        data = file.read()
    return from_array(np.load(pa.BufferReader(data), allow_pickle=False), settings)


def read_parquet(payload: Payload, settings: Settings) -> Columns:
    import pyarrow.parquet as pq

    with payload.open() as file:
        parquet = pq.ParquetFile(file)
        meta = parquet.metadata
        index = (parquet.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        if not (settings.columns or settings.transpose):
            settings.admit("boxes", meta.num_columns - 1 - len(index))
        settings.admit("cells", meta.num_rows * meta.num_columns)
        settings.admit("bytes", sum(meta.row_group(g).total_byte_size for g in range(meta.num_row_groups)))
        return without_index(parquet.read(), settings)


def _sheet_parts(archive: zipfile.ZipFile, sheet: str | None) -> list[str]:
    """The members that hold that sheet, or else every sheet."""
    parts = [name for name in archive.namelist() if name.startswith("xl/worksheets/")]

    def elements(member: str, tag: str) -> Iterator[dict[str, str]]:
        text = archive.read(member).decode(errors="replace") if member in archive.namelist() else ""
        for found in re.findall(rf"<(?:\w+:)?{tag}\s([^>]*)>", text):
            yield {key: html.unescape(value) for key, value in re.findall(r'(\w+)="([^"]*)"', found)}

    ids = [own.get("id") for own in elements("xl/workbook.xml", "sheet") if own.get("name") == sheet]
    links = [own for own in elements("xl/_rels/workbook.xml.rels", "Relationship") if own.get("Id") in ids]
    return [name for name in parts for link in links if name.endswith(link.get("Target", "").lstrip("/"))] or parts


def _admit_workbook(file: Any, settings: Settings) -> None:
    """A sheet is loaded as the whole rectangle up to its last cell, so measure that first."""
    with zipfile.ZipFile(file) as archive:
        if not any(name.startswith("xl/") for name in archive.namelist()):
            raise ValueError("it is a zip archive but not an xlsx workbook; unpack it first")
        settings.admit("bytes", sum(member.file_size for member in archive.infolist()))
        for name in _sheet_parts(archive, settings.sheet):
            lowest, widest, filled, tail = (0, b""), (0, b"", b""), 0, b""
            with archive.open(name) as sheet:
                while block := sheet.read(2**20):
                    found = re.findall(rb"""c\s[^<>]*?\br=["']([A-Za-z]+)([0-9]+)["'][^<>/]*>""", tail + block)
                    lowest = max([lowest, *((int(row), letters) for letters, row in found)])
                    widest = max([widest, *((len(letters), letters.upper(), row) for letters, row in found)])
                    filled, tail = filled + len(found), block[-200:]
                    columns = sum((c - 64) * 26**p for p, c in enumerate(reversed(widest[1])))
                    settings.admit("cells", size := lowest[0] * columns)
            if filled and size > max(10**6, 100 * filled):
                far = " and ".join(sorted({f"{lowest[1].decode()}{lowest[0]}", (widest[1] + widest[2]).decode()}))
                raise ValueError(
                    f"a sheet reaches as far as {far}, but only {filled:,} of those {size:,} cells are filled; "
                    "delete the stray ones"
                )


def _spelled(cell: Any) -> str:
    """A duration is in seconds. A time of day stays as it is shown, since only its column tells whether it is one."""
    cell = cell.total_seconds() if isinstance(cell, datetime.timedelta) else cell
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15 else str(cell)


def read_xlsx(payload: Payload, settings: Settings, notes: list[str]) -> Grid:
    from python_calamine import CalamineWorkbook

    with payload.open() as file:
        _admit_workbook(file, settings)
        file.seek(0)
        book = CalamineWorkbook.from_filelike(file)  # type: ignore[arg-type]
    if settings.sheet is not None:
        names = [one_of(settings.sheet, book.sheet_names, "sheet")]
    else:
        names = [name for name in book.sheet_names if book.get_sheet_by_name(name).height]
    if len(names) != 1:
        raise ValueError(
            f"it has the sheets {', '.join(map(repr, names))}; choose one with --sheet" if names else "it is empty"
        )
    notes.append(f"sheet {names[0]!r}")
    sheet = book.get_sheet_by_name(names[0])

    cells, (top, left) = sheet.to_python(), sheet.start or (0, 0)
    # A cell that is merged downwards holds for each of its rows. In the first row it is a heading.
    for (first, column), (last, _) in sheet.merged_cell_ranges or ():
        for row in cells[first - top + 1 : last - top + 1] if first > top and 0 <= column - left < sheet.width else ():
            row[column - left] = cells[first - top][column - left]
    return Grid.of((line, list(map(_spelled, row))) for line, row in enumerate(cells, top + 1))
