"""From a source of any format to its cells: columns, or rows that may be baskets."""

import contextlib
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError

from ... import build_history
from ..doubt import Doubt, Reading, Warn, counted
from ..settings import Settings
from ..table import Sets
from ..values import baskets, builds
from . import arff, binary, delimited, feather, header, junit, records, several, stacked, text
from .columns import Columns
from .grid import Grid
from .payload import Payload

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "it is an old .xls or a locked workbook; save it as .xlsx or CSV",
    b"\x80\x04\x95": "it is a pickle, and pickles are never loaded; save it as CSV, Parquet or .npy",
    b"\x80\x05\x95": "it is a pickle, and pickles are never loaded; save it as CSV, Parquet or .npy",
    b"FEA1": "it is Feather of version 1; save it again, as version 2 or as Parquet",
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

    def _check_widths(self, top: header.Top, settings: Settings, notes: list[str]) -> None:
        """With --missing, a short row's last cells are missing."""
        if not (cause := top.ragged()):
            return
        only_short = top.names is not None and not top.ragged(short_too=False)
        if only_short and settings.missing is not None:
            short = counted(int((top.body.lengths < top.width).sum()), "short row")
            notes.append(Warn(f"{cause}; the last cells of {short} were taken as missing"))
        elif settings.format is None and header.may_be_lists(top.body):
            raise Doubt(cause, baskets.readings(self.all, settings))
        else:
            raise Doubt(cause, [Reading("the last cells as missing", ["--missing", "absent"])] * only_short)

    def as_columns(self, settings: Settings, notes: list[str]) -> Columns:
        delimiter = self.text.delimiter if self.text else ""
        if settings.header is not False and (found := stacked.header_rows(self.first)):
            (levels, start), body = found, self.all.rows(slice(found[1], None))
            self._check_widths(header.Top(levels[0], len(levels[0]), body, []), settings, notes)
            table = Columns(None, (len(self.all) - start, len(levels[0])), body.column, body.line, delimiter)
            return stacked.unstacked(table, levels, notes)
        if self.text and self._all is None:
            top = header.find(self.first, delimiter, settings)
            if parsed := delimited.parse_body(self.text, top, settings):
                notes += top.notes
                return header.without_repeats(parsed, notes)
        top = header.find(self.all, delimiter, settings)
        self._check_widths(top, settings, notes)
        notes += top.notes
        table = Columns(top.names, (len(top.body), top.width), top.body.column, top.body.line, delimiter)
        return header.without_repeats(table, notes)


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and source != "-"


def _only(settings: Settings, kind: str, *honoured: str) -> None:
    """Refuse the options on a file's spelling that this kind has no use for."""
    settings.refuse((name for name in ("delimiter", "encoding", "sheet") if name not in honoured), kind)
    if settings.header is False and "header" not in honoured:
        raise ValueError(f"--no-header does not apply to {kind}")


def _from_memory(source: Any, settings: Settings) -> Columns:
    if hasattr(source, "columns") or isinstance(source, dict):
        _only(settings, "a data frame")
        return binary.from_frame(source, settings)
    _only(settings, "an array", "header")
    settings.refuse(["header"], "an array")
    filled = np.ma.filled(source.astype(float), np.nan) if np.ma.is_masked(source) else np.asarray(source)
    return binary.from_array(filled, settings)


def _from_text(payload: Payload, settings: Settings, notes: list[str]) -> Columns | Rows | Sets:
    text.check_lines(payload, settings)
    encoding = text.find_encoding(payload, settings, notes)
    if arff.is_arff(text.lines_of(payload, encoding)):
        _only(settings, "ARFF", "encoding")
        notes.append("ARFF")
        return arff.read_arff(text.lines_of(payload, encoding), settings)
    if records.is_json(text.lines_of(payload, encoding)):
        _only(settings, "JSON", "encoding")
        notes.append("JSON records")
        return records.read_records(text.lines_of(payload, encoding), settings)
    if (named := baskets.spmf_names(text.lines_of(payload, encoding))) is not None:
        _only(settings, "SPMF", "encoding", "header")
        notes.append("SPMF, with its names for the items")
        grid = Grid.of(text.split(baskets.spmf_lines(text.lines_of(payload, encoding)), " "))
        baskets.check(grid, Settings(header=False, id_column=False))
        return baskets.as_sets(grid, settings, notes, named)
    _only(settings, "text", "delimiter", "encoding", "header")
    whole = text.Text(payload, encoding, settings, notes)
    return Rows(whole.first_rows(), whole)


def _from_payload(payload: Payload, settings: Settings, notes: list[str]) -> Columns | Rows | Sets:
    head = payload.head(256)
    if refusal := next((why for mark, why in _REFUSED.items() if head.startswith(mark)), None):
        raise ValueError(refusal)
    if head.startswith((b"PK", b"PAR1", b"\x93", feather.MAGIC)) or build_history.is_history(head):
        settings.admit("bytes", payload.size)
    if build_history.is_history(head):
        _only(settings, "a pytest history")
        settings.refuse(["decimal"], "a pytest history")
        return builds.from_history(b"".join(payload.blocks()), settings)
    if head.startswith(b"PK\x03\x04"):
        _only(settings, "a workbook", "sheet", "header")
        return Rows(binary.read_xlsx(payload, settings, notes))
    if head.startswith(b"\x93NUMPY"):
        _only(settings, "an array", "header")
        settings.refuse(["header"], "an array")
        return binary.read_npy(payload, settings)
    for mark, kind, read in (
        (b"PAR1\x15", "Parquet", binary.read_parquet),
        (feather.MAGIC, "Feather", feather.read_feather),
    ):
        if head.startswith(mark):
            _only(settings, kind)
            return read(payload, settings)
    return _from_text(payload, settings, notes)


def cells_of(source: Any, settings: Settings, notes: list[str]) -> Columns | Rows | Sets:
    """Of one file, or of a table in memory."""
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
        return _from_memory(source, settings)
    return _from_payload(Payload(source, settings, notes), settings, notes)


def _as_columns(found: Columns | Rows | Sets, settings: Settings, notes: list[str]) -> Columns:
    if isinstance(found, Sets):
        raise ValueError("it holds baskets, not a table")
    return found if isinstance(found, Columns) else found.as_columns(settings, notes)


def columns_of(source: Any, settings: Settings) -> Columns:
    """For a file that can only be a table."""
    return _as_columns(cells_of(source, settings, []), settings, [])


def _sized_columns(path: Path, settings: Settings) -> tuple[Columns, int]:
    try:
        payload, notes = Payload(path, settings, []), list[str]()
        table = _as_columns(_from_payload(payload, settings, []), settings, notes)
        table = table.deeper() if table.deeper else table
        table.notes = [
            *table.notes,
            *(note for note in notes if isinstance(note, Warn) or "repeated the header" in note),
        ]
        return table, payload.size
    except _DAMAGE as error:
        raise ValueError(f"it is damaged or cut short ({error})") from None


def load(source: Any, settings: Settings, notes: list[str]) -> Columns | Rows | Sets:
    """The same, or of a folder or a list of files. In a folder of reports, each subfolder is one run."""
    if is_path(source) and (folder := Path(source)).is_dir():
        reports = [
            path for path in folder.rglob("*") if path.suffix.lower() == ".xml" and not path.name.startswith(".")
        ]
        runs = {path: path.relative_to(folder).parts[0] for path in sorted(reports) if path.is_file()}
        paths = None
    elif isinstance(source, list | tuple) and source and all(map(is_path, source)):
        paths = [Path(own) for own in source]
        runs = {path: str(path) for path in paths} if all(path.suffix.lower() == ".xml" for path in paths) else {}
    else:
        settings.refuse(["skip_bad"], "a single file")
        return cells_of(source, settings, notes)
    if runs and (found := junit.read_junit(runs, settings, notes)):
        _only(settings, "JUnit reports", "encoding")
        return found
    top = Path() if paths else folder
    return several.read_several(paths or several.tables_in(folder, notes), top, _sized_columns, settings, notes)
