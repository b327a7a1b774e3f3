"""ASlib's algorithm_runs.arff: a long table, in which a run that did not end `ok` is infinite."""

import dataclasses
import itertools
import re
from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from .grid import Grid
from .layout import Columns
from .settings import Settings
from .table import Entries
from .tables import long
from .text import split


def is_arff(lines: Iterator[str]) -> bool:
    content = (line for line in itertools.islice(lines, 5000) if line.strip() and not line.lstrip().startswith("%"))
    return next(content, "").lstrip().lower().startswith("@relation")


def read_arff(lines: Iterator[str], settings: Settings, notes: list[str]) -> Entries:
    names, number = [], 0
    for line in lines:
        number += 1
        if found := re.match(r"""\s*@attribute\s+(?:'([^']*)'|"([^"]*)"|(\S+))""", line, re.I):
            names.append(found[1] or found[2] or found[3] or "")
        elif line.strip().lower().startswith("@data"):
            break
    measures = [name for name in names if name not in ("instance_id", "repetition", "algorithm", "runstatus")]
    if not settings.columns and not ({"instance_id", "algorithm"} <= set(names) and len(measures) == 1):
        raise ValueError(
            f"its attributes are {', '.join(names)}; name the three to read with --columns ROUND,BOX,VALUE"
        )

    # ARFF quotes with either mark; the parser takes one.
    data = (
        "" if line.lstrip().startswith("%") else re.sub(r"(^|,)\s*'([^']*)'\s*(?=,|$)", r'\1"\2"', line)
        for line in lines
    )
    grid = Grid.of(split(data, ",", first=number + 1))
    settings.admit("cells", len(grid.cells))
    if len(ragged := np.flatnonzero((grid.lengths < len(names)) | (grid.used > len(names)))):
        raise ValueError(f"row {grid.lines[ragged[0]]} has {grid.used[ragged[0]]} cells for {len(names)} attributes")
    failed = None
    if "runstatus" in names:
        failed = np.asarray(pc.not_equal(pc.utf8_lower(grid.column(names.index("runstatus"))), "ok"))
        notes.append("a runstatus other than ok is infinite")
    columns = settings.columns or ["instance_id", "algorithm", *measures]
    table = Columns(names, len(names), grid.column, grid.lines, ",")
    return long(table, dataclasses.replace(settings, columns=columns), notes, failed)
