"""From a source of any format to its cells: columns, or rows that may be baskets."""

import contextlib
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError

from . import arff, baskets, binary, delimited, header, records, text
from .columns import Columns
from .doubt import Doubt
from .grid import Grid
from .payload import Payload
from .settings import Settings
from .table import Sets

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "it is an old .xls or a locked workbook; save it as .xlsx or CSV",
    b"\x80\x04\x95": "it is a pickle, and pickles are never loaded; save it as CSV, Parquet or .npy",
    b"\x80\x05\x95": "it is a pickle, and pickles are never loaded; save it as CSV, Parquet or .npy",
    b"<?xml": "it is XML; for JUnit reports give the folder that holds one for each run",
    b"<testsuite": "it is XML; for JUnit reports give the folder that holds one for each run",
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


@contextlib.contextmanager
def reading(label: object) -> Iterator[None]:
    """Whatever goes wrong becomes a `ValueError` that names the file."""
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(f"cannot read {label}: it is damaged or cut short ({error})") from None
    except OSError as error:
        raise ValueError(f"cannot read {label}: {error.strerror or error}") from None
    except ValueError as error:
        raise ValueError(f"cannot read {label}: {error}") from None


class Rows:
    """Rows of text: the first few, and all of them when they are needed."""

    def __init__(self, first: Grid, whole: text.Text | None = None) -> None:
        self.first, self.text = first, whole
        self._all = None if whole and not whole.short else first

    @property
    def all(self) -> Grid:
        if self._all is None:
            assert self.text is not None
            self._all = Grid.of(self.text.rows())
        return self._all

    def as_columns(self, settings: Settings, notes: list[str]) -> Columns:
        delimiter = self.text.delimiter if self.text else ""
        if self.text and self._all is None:
            top = header.find(self.first, delimiter, settings)
            if table := delimited.parse_body(self.text, top, settings):
                notes += top.notes
                return table
        top = header.find(self.all, delimiter, settings)
        if cause := top.ragged():
            lists = settings.format is None and header.may_be_lists(top.body)
            raise Doubt(cause, baskets.readings(self.all, settings) if lists else ())
        notes += top.notes
        return Columns(top.names, (len(top.body), top.width), top.body.column, top.body.line, delimiter)


def cells_of(source: Any, settings: Settings, notes: list[str]) -> Columns | Rows | Sets:
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
        if hasattr(source, "columns") or isinstance(source, dict):
            return binary.from_frame(source, settings)
        return binary.from_array(
            np.ma.filled(source.astype(float), np.nan) if np.ma.is_masked(source) else np.asarray(source), settings
        )
    payload = Payload(source, settings, notes)
    head = payload.head(16)
    if refusal := next((why for mark, why in _REFUSED.items() if head.startswith(mark)), None):
        raise ValueError(refusal)
    if head.startswith((b"PK", b"PAR1", b"\x93")):
        settings.admit("bytes", payload.size)
    if head.startswith(b"PK\x03\x04"):
        return Rows(binary.read_xlsx(payload, settings, notes))
    for mark, load in ((b"PAR1\x15", binary.read_parquet), (b"\x93NUMPY", binary.read_npy)):
        if head.startswith(mark):
            return load(payload, settings)
    text.check_lines(payload, settings)
    encoding = text.find_encoding(payload, settings, notes)
    if arff.is_arff(text.lines_of(payload, encoding)):
        notes.append("ARFF")
        return arff.read_arff(text.lines_of(payload, encoding), settings)
    if records.is_json(text.lines_of(payload, encoding)):
        notes.append("JSON records")
        return records.read_records(text.lines_of(payload, encoding), settings)
    if (named := baskets.spmf_names(text.lines_of(payload, encoding))) is not None:
        notes.append("SPMF, with its names for the items")
        grid = Grid.of(text.split(baskets.spmf_lines(text.lines_of(payload, encoding)), " "))
        baskets.check(grid, Settings(header=False, id_column=False))
        return baskets.as_sets(grid, settings, notes, named)
    whole = text.Text(payload, encoding, settings, notes)
    return Rows(whole.first_rows(), whole)


def columns_of(source: Any, settings: Settings) -> Columns:
    """For a file that can only be a table."""
    found = cells_of(source, settings, [])
    if isinstance(found, Sets):
        raise ValueError("it holds baskets, not a table")
    return found if isinstance(found, Columns) else found.as_columns(settings, [])
