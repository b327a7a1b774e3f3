"""Partition and graphic matroids from a small table."""

import os
from typing import Any

from ...arguments import one_of
from ...text import look
from ..formats.sources import Rows, cells_of, reading
from ..settings import Settings

_HEADERS = (["box", "part"], ["box", "part", "quota"], ["box", "from", "to"])


def _build(rows: list[tuple[int, list[str]]], names: list[str]) -> Any:
    from ...problem.matroids import GraphicMatroid, PartitionMatroid

    rows = [(line, list(map(look, cells))) for line, cells in rows]
    names = list(map(look, names))
    header = [cell.lower() for cell in rows[0][1]]
    if header not in _HEADERS:
        raise ValueError(
            f"the header must be {' or '.join(','.join(h) for h in _HEADERS)}, not {','.join(header)[:80]}"
        )
    entries: dict[str, list[str]] = {}
    quotas: dict[str, int] = {}
    for line, cells in rows[1:]:
        if len(cells) != len(header) or not all(cells):
            raise ValueError(f"row {line} needs {len(header)} cells: {', '.join(header)}")
        if cells[0] in entries:
            raise ValueError(f"row {line} lists box {cells[0]!r} again")
        entries[one_of(cells[0], names, f"box in row {line},")] = cells[1:]
        if header[1] == "part":
            quota = cells[2] if len(cells) == 3 else "1"
            if not (quota.isascii() and quota.isdigit()) or quotas.setdefault(cells[1], int(quota)) != int(quota):
                raise ValueError(f"row {line}: the quota of part {cells[1]!r} must be one whole number, not {quota!r}")
    if absent := [name for name in names if name not in entries]:
        raise ValueError(f"it has no row for box {absent[0]!r} ({len(absent)} missing)")
    if header[1] == "part":
        return PartitionMatroid([entries[name][0] for name in names], quotas)
    return GraphicMatroid([entries[name] for name in names])


def read_matroid(path: str | os.PathLike[str], names: list[str]) -> Any:
    """A matroid over the boxes `names`, from rows of box,part[,quota] or box,from,to."""
    with reading(f"the matroid in {path}"):
        if not isinstance(found := cells_of(path, Settings(max_bytes=2**24), []), Rows):
            raise ValueError("it must be delimited text or a workbook")
        rows = [(found.all.line(r), found.all.row(r)) for r in range(len(found.all))]
        top = next((r for r, (_, cells) in enumerate(rows[:20]) if cells[0].lower() == "box"), 0)
        return _build(rows[top:], names)
