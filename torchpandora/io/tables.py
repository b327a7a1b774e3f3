"""Columns to entries, once their layout is decided."""

import collections
import functools

import numpy as np
import pyarrow.compute as pc

from ..text import look, tidy
from . import vocabulary
from .cells import to_numbers
from .columns import Columns, Labels
from .doubt import Doubt, Reading, counted, listed
from .layout import Long, Wide, success_guess
from .settings import Settings
from .table import Entries


def _note_left_out(table: Columns, used: set[int | None], notes: list[str]) -> None:
    if others := [table.name(j) or f"column {j + 1}" for j in range(table.width) if j not in used]:
        notes.append(f"left out {listed(others, 12)}")


def _distinct_names(names: list[str], chosen: list[int], settings: Settings) -> list[str]:
    counts, distinct, looks = collections.Counter[str](), [], list(map(look, names))
    for name, key, j in zip(names, looks, chosen, strict=True):
        counts[key] += 1
        if counts[key] > 1 and not settings.rename_duplicates:
            cause = f"the header names box {name!r} twice, in columns {chosen[looks.index(key)] + 1} and {j + 1}"
            raise Doubt(cause, [Reading("two boxes, numbered", ["--rename-duplicates"])])
        while counts[key] > 1 and f"{key} ({counts[key]})" in looks:
            counts[key] += 1
        distinct.append(name if counts[key] == 1 else f"{name} ({counts[key]})")
    return distinct


def wide(table: Columns, layout: Wide, settings: Settings, notes: list[str]) -> Entries:
    chosen, ids = layout
    notes.append("a box in each column" if ids is None else f"rounds in column {table.title(ids)}, a box in each other")
    _note_left_out(table, {*chosen, ids}, notes)
    settings.admit("boxes", len(chosen))
    names = _distinct_names([tidy(table.name(j)) or f"box {i}" for i, j in enumerate(chosen)], chosen, settings)
    numbers = to_numbers(table.column, chosen, table.delimiter, table.place, settings, notes)
    entries = Entries(numbers, names, lambda row, box: table.place(row, chosen[box]))
    if ids is not None:
        entries.id_name, entries.ids = (
            table.name(ids),
            lambda: (own := table.labels(ids)).distinct.take(own.codes).to_pylist(),
        )
    entries.higher = "its column names" if all(map(vocabulary.higher_is_better, names[:50])) else None
    return entries


def _labels(table: Columns, j: int) -> Labels:
    if (blank := pc.index((labels := table.labels(j)).distinct, "").as_py()) >= 0:
        row = int(np.argmax(labels.codes == blank))
        raise ValueError(f"{table.place(row, j)} is empty, but every row must name its round and its box")
    return labels


def _succeeded(table: Columns, j: int, settings: Settings, notes: list[str]) -> np.ndarray:
    statuses = (labels := table.labels(j)).names
    good = [look(str(name)).lower() for name in settings.success or ()] or list(vocabulary.SUCCESS)
    unknown = [name for name in statuses if name.lower() not in vocabulary.SUCCESS | vocabulary.FAILURE]
    passed = [look(name).lower() in good for name in statuses]
    if not any(passed) or (unknown and not settings.success):
        guess = success_guess(statuses)
        cause = f"column {table.title(j)} holds {listed(statuses, 12)}, so say which count as success"
        raise Doubt(cause, [Reading(f"{listed(guess)} alone", ["--success", ",".join(guess)])])
    notes.append(
        f"infinite unless {table.title(j)} is {listed([s for s, ok in zip(statuses, passed, strict=True) if ok])}"
    )
    return np.array(passed)[labels.codes]


def _combined(cell: np.ndarray, values: np.ndarray, size: int, how: str) -> np.ndarray:
    """A flat table of the repeated measurements. Those that are missing count only if there is no other."""
    table, known = np.full(size, np.nan), ~np.isnan(values)
    cell, values = cell[known], values[known]
    if how == "mean":
        counts = np.bincount(cell, minlength=size)
        return np.divide(np.bincount(cell, values, size), counts, out=table, where=counts > 0)
    if how in ("min", "max"):
        (np.fmin if how == "min" else np.fmax).at(table, cell, values)
        return table
    step = 1 if how == "first" else -1
    places, firsts = np.unique(cell[::step], return_index=True)
    table[places] = values[::step][firsts]
    return table


def _all_differ(cell: np.ndarray, size: int) -> bool:
    filled = np.zeros(size, bool)
    filled[cell] = True
    return np.count_nonzero(filled) == len(cell)


def check_costs(table: Columns, j: int, costs: np.ndarray) -> None:
    if (bad := ~(np.isfinite(costs) & (costs >= 0))).any():
        raise ValueError(
            f"{table.place(int(bad.argmax()), j)} is {costs[bad][0]:g}, but a cost must be finite and at least 0"
        )


def _round_by_round(rounds: np.ndarray, boxes: np.ndarray, n: int, size: int) -> bool:
    """Whether the rows are the cells of the table, in order."""
    if len(rounds) != size or not (boxes.reshape(-1, n) == np.arange(n, dtype=boxes.dtype)).all():
        return False
    return bool((rounds.reshape(-1, n) == np.arange(size // n, dtype=rounds.dtype)[:, None]).all())


def long(table: Columns, layout: Long, settings: Settings, notes: list[str]) -> Entries:
    rounds, boxes = _labels(table, layout.round), _labels(table, layout.box)
    settings.admit("boxes", boxes.count)
    settings.admit("cells", size := boxes.count * rounds.count)
    roles = zip(("rounds in column", "boxes in", "values in", "statuses in", "costs in"), layout, strict=True)
    notes.append(", ".join(f"{role} {table.title(j)}" for role, j in roles if j is not None))
    _note_left_out(table, set(layout), notes)
    names, codes, measured = boxes.names, boxes.codes, layout.value if layout.value is not None else layout.status
    if measured is None:
        # Sorted, as baskets are, so that the numbering does not tell which boxes come next.
        names, codes = sorted(names), np.argsort(np.argsort(names))[codes]

    @functools.cache
    def cells() -> np.ndarray:
        return rounds.codes.astype(np.int64) * len(names) + codes

    if layout.value is None:
        values = np.zeros(table.rows)
    else:
        values = to_numbers(table.column, [layout.value], table.delimiter, table.place, settings, notes)[:, 0]
    raw = values
    if layout.status is not None:
        values = np.where(_succeeded(table, layout.status, settings, notes), values, np.inf)

    def where(row: int, box: int) -> str:
        lines = np.flatnonzero(cells() == row * len(names) + box)
        if measured is None or not len(lines):
            return f"box {names[box]!r} in round {rounds.distinct[row].as_py()!r}"
        return table.place(int(lines[np.argmax(np.isnan(values[lines]))]), measured)

    if _round_by_round(rounds.codes, codes, len(names), size):
        numbers = values
    elif measured is None or _all_differ(cells(), size):
        numbers = np.full(size, np.inf if measured is None else np.nan)
        numbers[cells()] = values
    else:
        _check_repeats(table, measured, cells(), values, names, settings, notes)
        # Without values, 0 marks a useful box, so the most useful run is the least.
        how = {"max": "min", "min": "max"}.get(settings.repeats or "") if layout.value is None else None
        numbers = _combined(cells(), values, size, how or settings.repeats or "")
    entries = Entries(numbers.reshape(-1, len(names)), names, where, lambda: rounds.names, table.name(layout.round))
    entries.marked = layout.value is None or (layout.status is not None and not table.is_flag(layout.value))
    if settings.schedule and layout.status is not None and layout.value is not None:
        entries.measured = _combined(cells(), raw, size, settings.repeats or "mean").reshape(-1, len(names))
    entries.sorted_by_box = boxes.grouped and 3 * boxes.count <= table.rows < size
    if entries.sorted_by_box:
        notes.append("the rows look sorted by box, so the order of the rounds is not one in time")
    if layout.value is not None and vocabulary.higher_is_better(table.name(layout.value)):
        entries.higher = f"the name {table.title(layout.value)}"
    elif layout.value is not None and vocabulary.words_in(table.name(layout.value)) & vocabulary.LOWER:
        entries.higher = False
    if layout.cost is not None:
        costs = to_numbers(table.column, [layout.cost], table.delimiter, table.place, settings, notes)[:, 0]
        check_costs(table, layout.cost, costs)
        entries.costs = _combined(cells(), costs, size, "mean").reshape(-1, len(names))
    return entries


def _check_repeats(
    table: Columns, j: int, cell: np.ndarray, values: np.ndarray, names: list[str], settings: Settings, notes: list[str]
) -> None:
    if settings.repeats is None:
        one, two = np.flatnonzero(cell == np.argmax(np.bincount(cell) > 1))[:2].tolist()
        cause = f"rows {table.line(one)} and {table.line(two)}, column {table.title(j)}, "
        cause += f"both measure box {names[cell[one] % len(names)]!r} in one round"
        more = ["--missing", "absent"] * (
            settings.missing is None and bool(np.isnan(values).any() or len(np.unique(cell)) % len(names))
        )
        ways = ("max", "min") if settings.cover else ("mean", "min", "max", "first", "last")
        raise Doubt(cause, [Reading(f"the {way}", ["--repeats", way, *more]) for way in ways])
    notes.append(f"the {settings.repeats} of repeated measurements")
    if len(blanks := np.flatnonzero(np.isnan(values))):
        if settings.missing is None:
            ways = ("absent", "inf")
            raise Doubt(
                f"{table.place(int(blanks[0]), j)} is empty or NaN",
                [Reading(f"the other measurements, and else {way}", ["--missing", way]) for way in ways],
            )
        notes.append(f"{counted(len(blanks), 'blank measurement')} passed over")
