"""Formats that carry their own types: data frames, Parquet, .npy and xlsx. Sizes are checked before loading."""

import re
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..arguments import one_of
from .grid import Grid
from .layout import Columns
from .payload import Payload
from .settings import Settings


def _plain(column: Any) -> pa.Array:
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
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
    except pa.ArrowException:
        raise ValueError(f"a column of type {column.type} cannot be read as values") from None


def _columns(names: list[str] | None, arrays: list[Any], rows: int) -> Columns:
    if rows == 0 or not arrays:
        raise ValueError("it is empty")
    return Columns(
        names and [name.strip() for name in names],
        len(arrays),
        lambda j: _plain(arrays[j]),
        np.arange(1, rows + 1),
    )


def from_frame(frame: Any, settings: Settings) -> Columns:
    """A pandas frame, whose index is not data, or anything that Arrow can take as a table."""
    if not hasattr(frame, "iloc"):
        table = pa.table(frame)
        settings.admit("cells", table.num_rows * table.num_columns)
        return _columns(table.column_names, table.columns, table.num_rows)
    settings.admit("cells", frame.size)
    series = (frame.iloc[:, j] for j in range(frame.shape[1]))
    arrays = [
        pa.array(s.astype(str).where(s.notna(), None) if s.dtype == object else s, from_pandas=True) for s in series
    ]
    return _columns([str(name) for name in frame.columns], arrays, len(frame))


def from_array(array: np.ndarray, settings: Settings) -> Columns:
    _admit_array(array.shape, array.dtype, settings)
    return _columns(None, [pa.array(column.astype(np.float64)) for column in array.T], len(array))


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
        if not settings.columns:
            settings.admit("boxes", meta.num_columns - 1 - len(index))
        settings.admit("cells", meta.num_rows * meta.num_columns)
        settings.admit("bytes", sum(meta.row_group(g).total_byte_size for g in range(meta.num_row_groups)))
        table = parquet.read()
    kept = [j for j, name in enumerate(table.column_names) if name not in index or name in (settings.columns or ())]
    return from_frame(table.select(kept), settings)


def _admit_workbook(file: Any, settings: Settings) -> None:
    """A sheet is loaded as the whole rectangle up to its last cell, so measure that first."""
    with zipfile.ZipFile(file) as archive:
        if not any(name.startswith("xl/") for name in archive.namelist()):
            raise ValueError("it is a zip archive but not an xlsx workbook; unpack it first")
        settings.admit("bytes", sum(member.file_size for member in archive.infolist()))
        for name in (name for name in archive.namelist() if name.startswith("xl/worksheets/")):
            rows, columns, tail = 0, 0, b""
            with archive.open(name) as sheet:
                while block := sheet.read(2**20):
                    found = re.findall(rb"""c\s[^<>]*?\br=["']([A-Za-z]+)([0-9]+)["'][^<>/]*>""", tail + block)
                    for letters in {letters.upper() for letters, _ in found}:
                        columns = max(columns, sum((c - 64) * 26**p for p, c in enumerate(reversed(letters))))
                    rows, tail = max([rows, *(int(row) for _, row in found)]), block[-200:]
                    settings.admit("cells", rows * columns)


def _spelled(cell: Any) -> str:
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

    def rows() -> Iterator[tuple[int, list[str]]]:
        for line, cells in enumerate(sheet.to_python(), (sheet.start or (0, 0))[0] + 1):
            yield line, [_spelled(cell) for cell in cells]

    return Grid.of(rows())
