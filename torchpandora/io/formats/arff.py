"""ARFF, and what ASlib says of its scenarios."""

import dataclasses
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..settings import Settings
from .columns import Columns
from .grid import Grid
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


def _goals(description: str) -> dict[str, bool]:
    """Whether each measure is to be maximised."""
    pairs = zip(_listed(description, "performance_measures"), _listed(description, "maximize"), strict=False)
    return {measure.lower(): flag.lower() in ("true", "yes") for measure, flag in pairs}


def cutoff(description: str) -> float | None:
    stated = [float(item) for item in _listed(description, "algorithm_cutoff_time") if re.fullmatch(r"\d+\.?\d*", item)]
    return stated[0] if stated and stated[0] > 0 else None


def holds_runs(table: Columns) -> bool:
    """Whether it is like ASlib's algorithm_runs.arff."""
    return {"instance_id", "algorithm"} <= set(table.names or ())


def for_runs(table: Columns, settings: Settings, description: str) -> tuple[Settings, dict[str, bool]]:
    """The settings that such a file implies, and whether each measure is to be maximised."""
    names, goals = table.names or [], _goals(description)
    taken = [names[j] for j in table.find([*(settings.drop or ()), *filter(None, [settings.cost_column])])]
    measures = [name for name in names if name not in (*_FIXED, *taken)]
    measures = [name for name in measures if name.lower() in list(goals)[:1]] or measures
    implied: dict[str, Any] = {"format": settings.format or "long"}
    if not settings.columns:
        implied |= {
            "round_column": settings.round_column or "instance_id",
            "box_column": settings.box_column or "algorithm",
        }
        implied |= {"value_column": settings.value_column or (measures[0] if len(measures) == 1 else None)}
    if "runstatus" in names and settings.status_column is None and "runstatus" not in taken:
        implied |= {"status_column": "runstatus", "success": settings.success or ["ok"]}
    return dataclasses.replace(settings, **implied), goals
