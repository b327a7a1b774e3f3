"""The one way in: from a file to a `Table`."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..arguments import one_of
from ..problem.table import Table
from . import arff, baskets, companions, header, layout, schedule, tables, vocabulary
from .columns import Columns
from .doubt import Doubt, PastLimit, Reading, counted
from .formats import Rows, cells_of, reading
from .junit import read_junit
from .meaning import to_values
from .settings import Settings
from .table import Entries, Sets


def _from_columns(table: Columns, settings: Settings, notes: list[str]) -> tuple[str, Entries]:
    if settings.format == "baskets":
        raise ValueError("--format baskets is for text and xlsx; for a table of 0 and 1 use --cover")
    if isinstance(decided := layout.decide(table, settings), layout.Long):
        return "a long table", tables.long(table, decided, settings, notes)
    return "a table", tables.wide(table, decided, settings, notes)


def _from_rows(rows: Rows, settings: Settings, notes: list[str]) -> tuple[str, Entries | Sets]:
    free = settings.format is None and not (settings.columns or settings.status_column or settings.cost_column)
    names = free and header.holds_names(rows.first)
    if settings.format == "baskets" or (names and not header.in_columns(rows.first)):
        baskets.check(rows.all, settings)
        return "baskets", baskets.as_sets(rows.all, settings, notes)
    if not names:
        table = rows.as_columns(settings, notes)
        if free and table.names is None and header.look_like_sets(rows.first):
            as_table = Reading(
                f"a table of {counted(table.rows, 'round')} and {counted(table.width, 'box')}", ["--format", "table"]
            )
            raise Doubt(
                "its rows are whole numbers that do not repeat, as in baskets",
                [*baskets.readings(rows.all, settings), as_table],
            )
        return _from_columns(table, settings, notes)
    try:
        return _from_columns(rows.as_columns(settings, notes), settings, notes)
    except PastLimit:
        raise
    except ValueError as error:
        others = error.readings if isinstance(error, Doubt) else []
    cause = f"from row {rows.first.lines[0]} on it holds names, as baskets do, but in fixed columns, as a table does"
    raise Doubt(cause, [*others, *baskets.readings(rows.all, settings)])


def _parse(source: Any, settings: Settings, notes: list[str]) -> tuple[str, Entries | Sets]:
    path = Path(source) if isinstance(source, str | os.PathLike) and source != "-" else None
    if path and (path / "algorithm_runs.arff").is_file():
        source = path = path / "algorithm_runs.arff"
    if path and path.is_dir():
        return "JUnit reports", read_junit(path, settings, notes)
    cells = cells_of(source, settings, notes)
    if isinstance(cells, Sets):
        return "baskets", cells
    if isinstance(cells, Rows):
        kind, found = _from_rows(cells, settings, notes)
    elif isinstance(cells, arff.Relation) and (
        implied := arff.for_runs(cells, settings, described := arff.goals(description := arff.description_beside(path)))
    ):
        kind, found = "ASlib runs", _from_columns(cells, implied, notes)[1]
        found.cutoff = arff.cutoff(description)
        if (goal := described.get((implied.columns or [""])[-1].lower())) is not None:
            found.higher = goal and "its description.txt"
    else:
        kind, found = _from_columns(cells, settings, notes)
    if isinstance(found, Entries) and found.higher is None and path and vocabulary.higher_is_better(path.name):
        found.higher = "the file's name"
    return kind, found


def _whole_costs(costs: np.ndarray, available: np.ndarray | None, notes: list[str]) -> np.ndarray:
    """A box with no row in a round has no cost there. Unless it is absent, its mean stands in."""
    if not (gaps := np.isnan(costs)).any():
        return costs
    if available is None:
        notes.append("a box's mean cost where it has no row")
    return np.where(gaps, np.nanmean(costs, 0) if available is None else 0, costs)


def read(source: Any, **options: Any) -> Table:
    """Read rounds from a `source`: a path, "-" for standard input, an open file, a data frame or an array.

    Takes CSV, TSV, JSON, xlsx, Parquet, .npy, ARFF and SPMF, gzipped or not, and a folder of JUnit reports. The
    options are the command's, with underscores and lists: `format`, `columns`, `drop`, `cover`, `useful`, `maximize`,
    `best_possible`, `cutoff`, `missing`, `repeats`, `status_column`, `success`, `cost_column`, `costs`, `features`,
    `advice`, `schedule`, `header`, `id_column`, `rename_duplicates`, `skip_bad`, `delimiter`, `decimal`, `encoding`,
    `sheet`, `max_boxes`, `max_cells` and `max_bytes`. Where the file is ambiguous, the `ValueError` gives each reading
    with its options.
    """
    for name in options:
        one_of(name, (field.name for field in dataclasses.fields(Settings)), "option")
    settings, notes = Settings(**options), list[str]()
    label = (
        "the data" if not isinstance(source, str | os.PathLike) else "standard input" if source == "-" else str(source)
    )
    with reading(label):
        kind, found = _parse(source, settings, notes)
        if isinstance(found, Sets):
            if settings.maximize or not found.names:
                raise ValueError("baskets have no values to maximise" if settings.maximize else "it names no box")
            if settings.status_column or settings.cutoff or (settings.cost_column and found.costs is None):
                raise ValueError("baskets have no columns for --status-column, --cost-column or --cutoff")
            if settings.schedule:
                raise ValueError("baskets have no runtimes to make a --schedule from")
            numbers, available, kept, rounds = None, found.available, None, len(found.starts) - 1
        else:
            if settings.schedule:
                cutoff = settings.cutoff or schedule.find_cutoff(found, notes)
                settings = dataclasses.replace(settings, cutoff=cutoff)
            (numbers, available, kept), rounds = to_values(found, settings, notes), len(found.numbers)
    parts = {"values": numbers, "available": available}
    parts["opening_cost"] = None if found.costs is None else _whole_costs(found.costs, available, notes)
    names, feature_names, runs = found.names, None, None
    if settings.features is not None:
        parts["features"], feature_names = companions.read_features(settings.features, found, rounds, settings, notes)
    if settings.advice is not None:
        parts["advice"] = companions.read_advice(settings.advice, found, rounds, settings, notes)
    if isinstance(found, Entries) and settings.schedule:
        assert numbers is not None and settings.cutoff is not None
        runs = schedule.as_runs(found, numbers, available, settings.cutoff)
        with reading(label):
            settings.admit("cells", numbers.size * len(runs.limits))
        names, parts["values"], parts["opening_cost"] = schedule.boxes_of(runs)
        parts["available"] = None if available is None else available.repeat(len(runs.limits), 1)
        runs = runs if kept is None else runs._replace(times=runs.times[kept], solved=runs.solved[kept])
        notes.append(
            f"a box for each of {counted(len(runs.solvers), 'solver')} and {counted(len(runs.limits), 'limit')}"
        )
    parts = {name: part if kept is None else part[kept] for name, part in parts.items() if part is not None}
    if settings.costs is not None:
        parts["opening_cost"] = companions.read_costs(settings.costs, found.names, settings, notes)

    import torch

    from ..problem.sources import Baskets

    fields: dict[str, Any] = {
        name: torch.from_numpy(np.require(part, None, ["C", "W"])) for name, part in parts.items()
    }
    if isinstance(found, Sets):
        fields["values"] = Baskets.packed(
            torch.from_numpy(found.boxes), torch.from_numpy(found.starts), len(found.names)
        )
    rounds, boxes = fields["values"].shape
    description = "; ".join([f"read {label} as {kind}: {counted(rounds, 'round')}, {counted(boxes, 'box')}", *notes])
    fields["sorted_by_box"] = isinstance(found, Entries) and found.sorted_by_box
    return Table(
        names=names, description=description, feature_names=feature_names, runs=runs, meaning=settings.meaning, **fields
    )
