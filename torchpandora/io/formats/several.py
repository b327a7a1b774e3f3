"""A folder, or several files, as one table with the file's name as a column."""

import dataclasses
import os
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa

from ..doubt import Doubt, PastLimit, Reading, Warn, counted, listed
from ..settings import Settings
from .codes import chunks_of
from .columns import Columns
from .partitions import partition_columns

_TABLE = re.compile(
    r"\.(csv|tsv|txt|dat|jsonl?|ndjson|parquet|feather|arrow|xlsx|arff|npy)(\.(gz|bz2|xz|zst|lz4))?$", re.I
)

_PART = re.compile(r"(part|data|chunk)[-_.]?[0-9]|[0-9]|[0-9a-f]{8}")  # as Arrow, Spark and DuckDB name their files


def natural(name: object) -> list[int | str]:
    """Puts run-2 before run-10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", str(name)))]


def files_below(folder: Path) -> list[Path]:
    """All but the hidden ones."""
    found = (path for path in folder.rglob("*") if path.is_file())
    return sorted(
        (path for path in found if not any(p.startswith(".") for p in path.relative_to(folder).parts)), key=natural
    )


def tables_in(folder: Path, notes: list[str]) -> list[Path]:
    files = files_below(folder)
    if not (tables := [path for path in files if _TABLE.search(path.name)]):
        raise ValueError("it is a folder, but holds no table and no JUnit XML report with a test case")
    if others := [path.name for path in files if path not in set(tables)]:
        notes.append(f"passed over {listed(others)}")
    return tables


def _names(paths: list[Path]) -> list[str]:
    """Without the folders and the suffixes that they share."""
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise ValueError("a file is given twice")
    top = os.path.commonpath([os.path.abspath(path.parent) for path in paths])
    whole = [Path(os.path.relpath(path, top)).as_posix() for path in paths]
    short = [_TABLE.sub("", name) for name in whole]
    return short if len(set(short)) == len(short) else whole


def _joined(parts: list[pa.Array | pa.ChunkedArray]) -> pa.ChunkedArray:
    kinds = {part.type for part in parts} - {pa.null()}
    kind = kinds.pop() if len(kinds) == 1 else pa.large_string()
    return pa.chunked_array([chunk for part in parts for chunk in chunks_of(part.cast(kind))], kind)


def _each(
    paths: list[Path], load: Callable[[Path, Settings], tuple[Columns, int]], settings: Settings, notes: list[str]
) -> dict[Path, Columns]:
    """The limits hold for them all together."""
    tables, size, cells, bad = {}, 0, 0, []
    for path in paths:
        left = {"max_bytes": max(1, settings.max_bytes - size), "max_cells": max(1, settings.max_cells - cells)}
        try:
            tables[path], own = load(path, dataclasses.replace(settings, **left))  # type: ignore[arg-type]
        except PastLimit as error:
            raise PastLimit(f"with the files before {path} taken off the limit, {error}") from None
        except ValueError as error:
            if not settings.skip_bad:
                ways = (
                    error.readings if isinstance(error, Doubt) else [Reading("the other files alone", ["--skip-bad"])]
                )
                raise Doubt(f"in {path}, {getattr(error, 'cause', error)}", ways) from None
            bad.append(str(path))
            continue
        size, cells = size + own, cells + tables[path].rows * tables[path].width
    if not tables:
        raise ValueError("none of the files can be read")
    if bad:
        notes.append(Warn(f"skipped {counted(len(bad), 'unreadable file')}: {', '.join(bad)}"))
    return tables


def _with_the_columns(tables: dict[Path, Columns], settings: Settings, notes: list[str]) -> dict[Path, Columns]:
    """Without the files that have none of the columns of the round, or of the box, though others have them."""
    heads = {path: {name.casefold() for name in table.names or ()} for path, table in tables.items()}
    known = set().union(*heads.values())
    keys = [{name.casefold() for name in own or ()} & known for own in (settings.round_column, settings.box_column)]
    if not (lacking := [path for path, own in heads.items() if any(key and not key & own for key in keys)]):
        return tables
    if not settings.skip_bad or len(lacking) == len(tables):
        cause = f"{lacking[0]} has no column for the round or for the box"
        raise Doubt(cause, [Reading("the other files alone", ["--skip-bad"])] * (len(lacking) < len(tables)))
    notes.append(
        Warn(f"passed over {counted(len(lacking), 'file')} without those columns: {', '.join(map(str, lacking))}")
    )
    return {path: table for path, table in tables.items() if path not in lacking}


def _check_headers(tables: dict[Path, Columns]) -> None:
    """Of two files of one width, one cannot have a header and the other none."""
    bare = {table.width: path for path, table in tables.items() if table.names is None}
    for path in (path for path, table in tables.items() if table.names and table.width in bare):
        ways = Reading("a header in each", ["--header"]), Reading("none", ["--no-header"])
        raise Doubt(f"{path} seems to have a header, and {bare[tables[path].width]} none", ways)


def _from_the_paths(paths: list[Path], top: Path, names: list[str], settings: Settings) -> dict[str, pa.Array]:
    """The column `file`, and in a partitioned folder those of its subfolders.

    There, a file's name counts only if it is asked for, or is more than the number of a part.
    """
    parts = {name: cells for name, cells in partition_columns(paths, top).items() if name not in names}
    asked = {
        name.casefold()
        for name in (*(settings.round_column or ()), *(settings.box_column or ()), *(settings.columns or ()))
    }
    stems = [_TABLE.sub("", path.name) for path in paths] if parts and not asked & {"file", "file name"} else None
    if stems and (len(set(stems)) == 1 or all(map(_PART.match, stems))):
        return parts
    files = pa.array([file.encode(errors="backslashreplace").decode() for file in stems or _names(paths)])
    return {"file name" if "file" in map(str.lower, [*names, *parts]) else "file": files, **parts}


def read_several(
    paths: list[Path],
    top: Path,
    load: Callable[[Path, Settings], tuple[Columns, int]],
    settings: Settings,
    notes: list[str],
) -> Columns:
    """Columns are matched by name. `load` gives a file's table and its bytes. `top` is the folder that was given."""
    _check_headers(found := _with_the_columns(_each(paths, load, settings, notes), settings, notes))
    remarks = [type(note)(f"in {path}, {note}") for path, table in found.items() for note in table.notes]
    notes += remarks[:5] + [Warn(f"{len(remarks) - 5:,} more files had such rows")] * (len(remarks) > 5)
    files, tables = _names(list(found)), list(found.values())
    heads = [table.names or [f"column {j + 1}" for j in range(table.width)] for table in tables]
    if twice := [file for file, own in zip(files, heads, strict=True) if len(set(own)) < len(own)]:
        raise ValueError(f"{twice[0]} has two columns of one name, so it cannot be lined up with the other files")
    names, sizes = list(dict.fromkeys(name for own in heads for name in own)), [table.rows for table in tables]
    settings.admit("cells", sum(sizes) * len(names))
    which, starts = np.arange(len(tables)).repeat(sizes), np.cumsum([0, *sizes])

    def column(name: str) -> pa.ChunkedArray:
        pairs = zip(tables, heads, strict=True)
        return _joined([table.typed(own.index(name)) if name in own else pa.nulls(table.rows) for table, own in pairs])

    added = {name: cells.take(which) for name, cells in _from_the_paths(list(found), top, names, settings).items()}
    by_file = next(iter(added)) in ("file", "file name")
    said = "their names as the column" if by_file else "their folders' names as"
    notes.append(f"{counted(len(files), 'file')}, with {said} {listed(list(added))}")
    if len(names) == 1 and by_file:  # nothing but the row's place could name its round
        added["row name" if names[0].lower() == "row" else "row"] = pa.array(np.arange(len(which)) - starts[which] + 1)
    arrays, names = [*added.values(), *map(column, names)], [*added, *names]

    def line(row: int) -> str:
        return f"{tables[which[row]].line(row - starts[which[row]])} of {files[which[row]]}"

    delimiter = ";" if any(table.delimiter == ";" for table in tables) else ""
    table = Columns(names, (len(which), len(names)), arrays.__getitem__, line, delimiter)
    table.made_up = [*[0] * by_file, *(names.index(own.name(j)) for own in tables[:1] for j in own.made_up)]
    return table
