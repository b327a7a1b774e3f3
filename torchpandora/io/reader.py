"""The one way in: from a file to a `Table`. All but the last step is done without torch."""

import dataclasses
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arguments import one_of
from ..problem.table import Runs, Table
from ..rows import in_order_of
from . import vocabulary
from .doubt import Doubt, PastLimit, Reading, Warn, counted
from .formats import arff, header, stacked
from .formats.columns import Columns
from .formats.sources import Rows, is_path, load, reading
from .roles.assign import Wide, assign
from .roles.chronology import Chronology, chronology
from .settings import FOR_TABLES, NOT_FOR_BUILDS, Settings
from .table import Entries, Sets
from .values import baskets, builds, companions, schedule, tables
from .values.meaning import to_values
from .values.oddities import note_unlike
from .values.summaries import without_summaries

Watch = Callable[[Columns], None]


class Parsed(NamedTuple):
    kind: str
    found: Entries | Sets
    stated: list[str]  # the options that give the columns these roles
    waits: tuple[tuple[float, float], ...] = ()  # see `Table`


class Contents(NamedTuple):
    """A `Table` in arrays."""

    names: list[str]
    parts: dict[str, np.ndarray]  # by the fields of `Table`. Baskets have no values
    baskets: tuple[np.ndarray, np.ndarray] | None  # boxes and starts
    round_name: Callable[[int], str]
    stated: list[str]
    others: dict[str, Any]  # the rest of the fields

    @property
    def rounds(self) -> int:
        return len(self.parts["values"]) if self.baskets is None else len(self.baskets[1]) - 1


def _from_columns(table: Columns, settings: Settings, notes: list[str], watch: Watch) -> Parsed:
    if settings.format == "baskets":
        raise ValueError("--format baskets is for text and xlsx; for a table of 0 and 1 use --cover")
    table.failures = settings.failures
    watch(table)
    try:
        given = assign(table, settings, own := list[str]())
        if given.columns & set(table.nested):
            raise ValueError("a list is neither a name nor a value")
    except ValueError:
        if table.deeper is None:
            raise
        return _from_columns(table.deeper(), settings, notes, watch)
    notes += [*table.notes, *own, *["durations in seconds"] * bool(table.in_seconds)]
    if isinstance(given, Wide):
        found = tables.wide(table, given, settings, notes)
    else:
        if settings.id_column and 0 in given.columns - set(given.round):
            raise ValueError(f"--id-column says that column {table.title(0)} names the rounds, but it has another role")
        if not given.status and settings.success:
            raise ValueError("--success names statuses, so it needs the --status-column that holds them")
        found = tables.long(table, given, settings, notes)
    if not settings.keep_summaries:
        found = without_summaries(found, not (settings.columns and isinstance(given, Wide)), notes)
    if isinstance(given, Wide) and table.names and not (settings.columns or given.transposed):
        note_unlike(found, settings.drop or [], notes)
    return Parsed("a table" if isinstance(given, Wide) else "a long table", found, given.options(table))


def _from_rows(rows: Rows, settings: Settings, notes: list[str], watch: Watch) -> Parsed:
    free = settings.format is None and not (settings.columns or settings.given(FOR_TABLES))
    names = free and header.holds_names(rows.first) and not header.holds_statuses(rows.first)
    names = names and not stacked.header_rows(rows.first)
    if settings.format == "baskets" or (names and not header.in_columns(rows.first)):
        baskets.check(rows.all, settings)
        return Parsed("baskets", baskets.as_sets(rows.all, settings, notes), ["--format", "baskets"])
    if not names:
        table = rows.as_columns(settings, notes)
        if free and table.names is None and header.look_like_sets(rows.first):
            shape = f"a table of {counted(table.rows, 'round')} and {counted(table.width, 'box')}"
            ways = [*baskets.readings(rows.all, settings), Reading(shape, ["--format", "table"])]
            watch(table)
            raise Doubt("its rows are whole numbers that do not repeat, as in baskets", ways)
        return _from_columns(table, settings, notes, watch)
    try:
        return _from_columns(rows.as_columns(settings, notes), settings, notes, watch)
    except PastLimit:
        raise
    except ValueError as error:
        others = error.readings if isinstance(error, Doubt) else []
    cause = f"from row {rows.first.lines[0]} on it holds names, as baskets do, but in fixed columns, as a table does"
    raise Doubt(cause, [*others, *baskets.readings(rows.all, settings)])


def _parse(source: Any, settings: Settings, notes: list[str], watch: Watch) -> Parsed:
    path = Path(source) if is_path(source) else None
    if path and (path / "algorithm_runs.arff").is_file():
        source = path = path / "algorithm_runs.arff"
    loaded = load(source, settings, notes)
    if isinstance(loaded, builds.Builds):
        watch(loaded)
        settings.refuse(NOT_FOR_BUILDS, loaded.format)
        settings.refuse_values(loaded.format)
        return Parsed(loaded.format, builds.as_sets(loaded, settings, notes), [], tuple(loaded.waits))
    if isinstance(loaded, Sets):
        return Parsed("baskets", loaded, [])
    if isinstance(loaded, Rows):
        parsed = _from_rows(loaded, settings, notes, watch)
    elif isinstance(loaded, arff.Relation) and arff.holds_runs(loaded):
        implied, described = arff.for_runs(loaded, settings, description := arff.description_beside(path))
        parsed = _from_columns(loaded, implied, notes, watch)._replace(kind="ASlib runs")
        assert isinstance(parsed.found, Entries)
        parsed.found.cutoff = arff.cutoff(description)
        if (goal := described.get(parsed.found.measure.lower())) is not None:
            parsed.found.higher = goal and "its description.txt"
    else:
        parsed = _from_columns(loaded, settings, notes, watch)
    if isinstance(parsed.found, Entries) and parsed.found.higher is None and path:
        parsed.found.higher = "the file's name" if vocabulary.higher_is_better(path.name) else None
        parsed.found.unstated &= not vocabulary.words_in(path.name) & vocabulary.LOWER
    return parsed


def _whole_costs(costs: np.ndarray, available: np.ndarray | None, notes: list[str]) -> np.ndarray:
    """A box with no row in a round has no cost there. Unless it is absent, its mean stands in."""
    gaps = np.isnan(costs)
    if (unknown := gaps if available is None else gaps & available).any():
        notes.append("a box's mean cost where it has no row")
        costs = np.where(unknown, np.nansum(costs, 0) / np.maximum(1, (~gaps).sum(0)), costs)
    return np.nan_to_num(costs) if gaps.any() else costs


def _chronology(kind: str, found: Entries | Sets, notes: list[str]) -> Chronology:
    if isinstance(found, Sets) and kind != "baskets":
        return Chronology(True)
    if found.ids is None:
        return Chronology(isinstance(found, Entries))
    times = chronology((getattr(found, "dates", None) or found.ids)(), found.id_name, notes)
    if isinstance(found, Entries) and found.sorted_by_box and times.order is None:
        notes.append(Warn("the rows look sorted by box, so the order of the rounds is not one in time"))
        return Chronology(False)
    return times


def _as_schedule(found: Entries, parts: dict[str, Any], settings: Settings, notes: list[str]) -> tuple[list[str], Runs]:
    """Put a schedule's boxes in place of the solvers in `parts`."""
    assert settings.cutoff is not None
    runs = schedule.as_runs(found, parts["values"], available := parts["available"], settings.cutoff)
    settings.admit("cells", found.numbers.size * len(runs.limits))
    names, parts["values"], parts["opening_cost"] = schedule.boxes_of(runs)
    parts["available"] = None if available is None else available.repeat(len(runs.limits), 1)
    notes.append(f"a box for each of {counted(len(runs.solvers), 'solver')} and {counted(len(runs.limits), 'limit')}")
    return names, runs


def _with_penalty(found: Entries | Sets, parts: dict[str, Any], settings: Settings, notes: list[str]) -> np.ndarray:
    """The values, where ending with nothing costs the penalty. So no box that is there is worth more than that."""
    assert settings.penalty is not None
    if isinstance(found, Sets):
        settings.admit("cells", (rounds := len(found.starts) - 1) * len(found.names))
        values = np.full((rounds, len(found.names)), np.inf)
        values[np.arange(rounds).repeat(np.diff(found.starts)), found.boxes] = 0
    else:
        values = parts["values"]
    notes.append(f"ending with nothing costs {settings.penalty:g}")
    there = True if parts["available"] is None else parts["available"]
    return np.minimum(values, settings.penalty, out=values, where=there)


def label_of(source: Any) -> str:
    if isinstance(source, list | tuple) and source and all(map(is_path, source)):
        return counted(len(source), "file")
    return (
        "the data" if not isinstance(source, str | os.PathLike) else "standard input" if source == "-" else str(source)
    )


def contents_of(source: Any, settings: Settings, watch: Watch = lambda _: None) -> Contents:
    """`watch` is shown the table of columns, before they are given roles."""
    label, notes, runs, feature_names = label_of(source), list[str](), None, None
    parts: dict[str, Any]
    with reading(label):
        kind, found, stated, waits = _parse(source, settings, notes, watch)
        names = found.names
        if not names:
            raise ValueError("it names no box")
        if isinstance(found, Sets):
            parts, kept = {"available": found.available}, np.arange(rounds := len(found.starts) - 1)
        else:
            if settings.schedule:
                settings = dataclasses.replace(settings, cutoff=settings.cutoff or schedule.find_cutoff(found, notes))
            values, available, whole = to_values(found, settings, notes)
            parts, rounds = {"values": values, "available": available}, len(values)
            kept = np.arange(rounds) if whole is None else np.flatnonzero(whole)
        parts["opening_cost"] = None if found.costs is None else _whole_costs(found.costs, parts["available"], notes)
        timed, order = _chronology(kind, found, notes)
        kept = kept if order is None else order[np.isin(order, kept)]
        if isinstance(found, Entries) and settings.schedule:
            names, runs = _as_schedule(found, parts, settings, notes)
            runs = runs._replace(times=runs.times[kept], solved=runs.solved[kept])
        if settings.penalty is not None:
            parts["values"] = _with_penalty(found, parts, settings, notes)
    beside = source if kind == "a table" else None  # a frame's index names its rounds
    if settings.features is not None:
        given = in_order_of(beside, settings.features, "features", strict=False)
        parts["features"], feature_names = companions.read_features(given, found, rounds, settings, notes)
    if settings.advice is not None:
        given = in_order_of(beside, settings.advice, "advice", strict=False)
        parts["advice"] = companions.read_advice(given, found, rounds, settings, notes)
    as_it_is = order is None and len(kept) == rounds
    parts = {name: part if as_it_is else part[kept] for name, part in parts.items() if part is not None}
    if settings.costs is not None:
        parts["opening_cost"] = companions.read_costs(settings.costs, names, settings, notes)

    shape = f"read {label} as {kind}: {counted(len(kept), 'round')}, {counted(len(names), 'box')}"
    others: dict[str, Any] = {"description": "; ".join([shape, *notes]), "meaning": settings.meaning, "runs": runs}
    others |= {"warnings": tuple(str(note) for note in notes if isinstance(note, Warn)), "in_time_order": timed}
    others |= {"sorted_by_box": isinstance(found, Entries) and found.sorted_by_box and order is None}
    others |= {"feature_names": feature_names, "waits": waits}
    sets = None
    if isinstance(found, Sets) and "values" not in parts:
        sets = (found.boxes, found.starts) if as_it_is else found.of_rounds(kept)

    def round_name(row: int) -> str:
        return str(kept[row] + 1) if found.ids is None else found.ids()[int(kept[row])].as_py()

    return Contents(names, parts, sets, round_name, stated, others)


def as_table(contents: Contents) -> Table:
    import torch

    from ..problem.sources import Baskets

    fields: dict[str, Any] = {
        name: torch.from_numpy(np.require(part, None, ["C", "W"])) for name, part in contents.parts.items()
    }
    if contents.baskets is not None:
        boxes, starts = map(torch.from_numpy, contents.baskets)
        fields["values"] = Baskets.packed(boxes, starts, len(contents.names))
    return Table(names=contents.names, **fields, **contents.others)


def read(source: Any, **options: Any) -> Table:
    """Read rounds from a file or a table.

    It takes CSV, TSV, JSON, xlsx, Parquet, Feather, .npy, ARFF and SPMF, compressed or not. It also takes a folder of
    those or of JUnit reports, and the pytest plugin's history. What is doubtful but not refused is issued as a
    `UserWarning`, and is kept in `Table.warnings`.

    The options are those of the command, with underscores for hyphens and lists for comma lists:

    - The roles of the columns are `round_column`, `box_column`, `value_column`, `status_column`, `expected_column`,
      `cost_column`, `cost_columns`, `transpose`, `format`, `columns`, `drop`, `header` and `id_column`.
    - What the entries mean is said by `failed`, `success`, `cover`, `useful`, `maximize`, `best_possible`, `cutoff`,
      `missing`, `repeats`, `schedule`, `penalty`, `keep_summaries` and `rename_duplicates`.
    - Further tables are `costs`, which may be a mapping by name, `features` and `advice`.
    - The file itself is described by `delimiter`, `decimal`, `encoding`, `sheet`, `skip_bad`, `max_boxes`, `max_cells`
      and `max_bytes`.

    Args:
        source: A path, a list of paths, "-" for standard input, an open file, a data frame, an array, or a dict of
            columns.
        **options: Any of the above.

    Returns:
        A `Table` whose values are `[rounds, boxes]`.

    Raises:
        ValueError: If the source cannot be read. Where it is ambiguous, the message gives each reading with its
            options.

    Examples:
        >>> table = tp.read({"fast": [3.0, 9.0, 2.5], "thorough": [4.0, 1.5, 4.0]}, maximize=False)
        >>> table.names, table.values.shape
        (['fast', 'thorough'], torch.Size([3, 2]))
    """
    for name in options:
        one_of(name, (field.name for field in dataclasses.fields(Settings)), "option")
    table = as_table(contents_of(source, Settings(**options)))
    for warning in table.warnings:
        warnings.warn(f"in {label_of(source)}, {warning}", stacklevel=2)
    return table
