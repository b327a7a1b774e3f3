"""The one way in: decides what a file is, and hands it to the code for that format."""

import dataclasses
import os
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError

from ..arguments import one_of
from ..problem.table import Table
from . import arff, binary, layout, tables, text
from .cells import tidy
from .grid import Grid
from .junit import read_junit
from .meaning import to_values
from .payload import Payload
from .settings import Settings
from .table import Entries, Sets

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "it is an old .xls or a locked workbook; save it as .xlsx or CSV",
    b"\x80\x04\x95": "it is a pickle, and pickles are never loaded; save it as CSV, Parquet or .npy",
    b"\x80\x05\x95": "it is a pickle, and pickles are never loaded; save it as CSV, Parquet or .npy",
    b"<?xml": "it is XML; for JUnit reports give the folder that holds one for each run",
}
_DAMAGE = (
    pa.ArrowException,
    zipfile.BadZipFile,
    zlib.error,
    CalamineError,
    tokenize.TokenError,
    EOFError,
    NotImplementedError,
)


def _from_columns(table: layout.Columns, settings: Settings, notes: list[str]) -> tuple[str, Entries]:
    if settings.format == "baskets":
        raise ValueError("--format baskets is for text and xlsx; for a table of 0 and 1 use --cover")
    if settings.format == "long" or (settings.format is None and tables.is_long(table, settings)):
        return "a long table", tables.long(table, settings, notes)
    return "a table", tables.wide(table, settings, notes)


def _from_grid(grid: Grid, delimiter: str, settings: Settings, notes: list[str]) -> tuple[str, Entries | Sets]:
    guessed = settings.format is None and not settings.columns and layout.holds_names(grid)
    if guessed and layout.in_columns(grid) and not tables.named_roles(grid.row(0)):
        raise ValueError(
            f"from row {grid.lines[0]} on it holds names, as baskets do, but in fixed columns, as a table does; "
            "say which with --format baskets, table or long"
        )
    if settings.format == "baskets" or (guessed and not tables.named_roles(grid.row(0))):
        return "baskets", layout.as_baskets(grid, settings, notes)
    return _from_columns(layout.as_columns(grid, delimiter, settings, notes), settings, notes)


def _parse(source: Any, settings: Settings, notes: list[str]) -> tuple[str, Entries | Sets]:
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
        if hasattr(source, "columns") or isinstance(source, dict):
            return _from_columns(binary.from_frame(source, settings), settings, notes)
        return _from_columns(binary.from_array(np.asarray(source), settings), settings, notes)
    if not hasattr(source, "read") and source != "-" and Path(source).is_dir():
        return "JUnit reports", read_junit(Path(source), settings, notes)
    payload = Payload(source, settings, notes)
    head = payload.head(8)
    if refusal := next((why for mark, why in _REFUSED.items() if head.startswith(mark)), None):
        raise ValueError(refusal)
    if head.startswith(b"PK\x03\x04"):
        return _from_grid(binary.read_xlsx(payload, settings, notes), "", settings, notes)
    for mark, load in ((b"PAR1\x15", binary.read_parquet), (b"\x93NUMPY", binary.read_npy)):
        if head.startswith(mark):
            return _from_columns(load(payload, settings), settings, notes)
    encoding = text.find_encoding(payload, settings, notes)
    if arff.is_arff(text.lines_of(payload, encoding)):
        return "ASlib runs", arff.read_arff(text.lines_of(payload, encoding), settings, notes)
    return _from_grid(*text.read_grid(payload, encoding, settings, notes), settings, notes)


def read(source: Any, **options: Any) -> Table:
    """Read rounds from a path, "-" for standard input, an open file, a data frame or an array.

    Takes CSV, TSV, xlsx, Parquet, .npy and ASlib ARFF, gzipped or not, and a folder of JUnit reports. The
    options are the command's, with underscores: `format`, `cover`, `maximize`, `best_possible`, `missing`,
    `repeats`, `header`, `id_column`, `columns`, `rename_duplicates`, `delimiter`, `decimal`, `encoding`,
    `sheet`, `max_boxes`, `max_cells` and `max_bytes`. Where the file is ambiguous, the `ValueError` names the
    place and the option that settles it.
    """
    for name in options:
        one_of(name, (field.name for field in dataclasses.fields(Settings)), "option")
    settings, notes = Settings(**options), list[str]()
    label = (
        "the data" if not isinstance(source, str | os.PathLike) else "standard input" if source == "-" else str(source)
    )
    try:
        kind, found = _parse(source, settings, notes)
        if isinstance(found, Sets) and (settings.maximize or not found.names):
            raise ValueError("baskets have no values to maximise" if settings.maximize else "it names no box")
        numbers = to_values(found, settings, notes) if isinstance(found, Entries) else None
    except _DAMAGE as error:
        raise ValueError(f"cannot read {label}: it is damaged or cut short ({error})") from None
    except OSError as error:
        raise ValueError(f"cannot read {label}: {error.strerror or error}") from None
    except ValueError as error:
        raise ValueError(f"cannot read {label}: {error}") from None

    import torch

    from ..problem.sources import Baskets

    if isinstance(found, Sets):
        values: Any = Baskets.packed(torch.from_numpy(found.boxes), torch.from_numpy(found.starts), len(found.names))
    else:
        values = torch.from_numpy(np.ascontiguousarray(numbers))
    rounds, boxes = values.shape
    description = "; ".join([f"read {label} as {kind}: {rounds:,} rounds, {boxes:,} boxes", *notes])
    names = [tidy(name) for name in found.names]
    return Table(values, names if len(set(names)) == boxes else found.names, description)
