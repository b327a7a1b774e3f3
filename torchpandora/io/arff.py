"""ARFF, and what ASlib says of its scenarios."""

import dataclasses
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .columns import Columns
from .grid import Grid
from .settings import Settings
from .text import split

_FIXED = ("instance_id", "repetition", "algorithm", "runstatus")


class Relation(Columns):
    """The columns of an ARFF file."""


def is_arff(lines: Iterator[str]) -> bool:
    content = (line for line in itertools.islice(lines, 5000) if line.strip() and not line.lstrip().startswith("%"))
    return next(content, "").lstrip().lower().startswith("@relation")


def read_arff(lines: Iterator[str], settings: Settings) -> Relation:
    names, number = [], 0
    for line in lines:
        number += 1
        if found := re.match(r"""\s*@attribute\s+(?:'([^']*)'|"([^"]*)"|(\S+))""", line, re.I):
            names.append(found[1] or found[2] or found[3] or "")
        elif line.strip().lower().startswith("@data"):
            break
    # ARFF quotes with either mark; the parser takes one.
    data = (
        "" if line.lstrip().startswith("%") else re.sub(r"(^|,)\s*'([^']*)'\s*(?=,|$)", r'\1"\2"', line)
        for line in lines
    )
    grid = Grid.of(split(data, ",", first=number + 1))
    settings.admit("cells", len(grid.cells))
    if len(ragged := np.flatnonzero((grid.lengths < len(names)) | (grid.used > len(names)))):
        raise ValueError(f"row {grid.lines[ragged[0]]} has {grid.used[ragged[0]]} cells for {len(names)} attributes")
    return Relation(names, (len(grid), len(names)), grid.column, grid.line, ",")


def _listed(description: str, key: str) -> list[str]:
    """The items of a key, written on its line or as a list below it."""
    found = re.search(rf"^{key}\s*:(.*(?:\n\s*-.*)*)", description, re.M)
    items = re.split(r",|\n\s*-", found[1]) if found else []
    return [item for raw in items if (item := raw.strip(" \t\r[]'\""))]


def description_beside(path: Path | None) -> str:
    """The description.txt beside the file, if there is one."""
    if path is None or not (beside := path.with_name("description.txt")).is_file():
        return ""
    with open(beside, encoding="utf-8-sig", errors="replace") as file:
        return file.read(2**22)


def goals(description: str) -> dict[str, bool]:
    """Whether each measure is to be maximised."""
    pairs = zip(_listed(description, "performance_measures"), _listed(description, "maximize"), strict=False)
    return {measure.lower(): flag.lower() in ("true", "yes") for measure, flag in pairs}


def cutoff(description: str) -> float | None:
    stated = [float(item) for item in _listed(description, "algorithm_cutoff_time") if re.fullmatch(r"\d+\.?\d*", item)]
    return stated[0] if stated and stated[0] > 0 else None


def for_runs(table: Columns, settings: Settings, described: dict[str, bool]) -> Settings | None:
    """The settings that ASlib's algorithm_runs.arff implies; None for any other ARFF file."""
    names = table.names or []
    if not {"instance_id", "algorithm"} <= set(names):
        return None
    measures = [name for name in names if name not in (*_FIXED, settings.cost_column, *(settings.drop or ()))]
    first = [name for name in measures if name.lower() in list(described)[:1]]
    if not settings.columns and len(first or measures) == 1:
        settings = dataclasses.replace(settings, columns=["instance_id", "algorithm", *(first or measures)])
    if "runstatus" in names and settings.status_column is None and "runstatus" not in (settings.drop or ()):
        settings = dataclasses.replace(settings, status_column="runstatus", success=settings.success or ["ok"])
    return dataclasses.replace(settings, format="long")
