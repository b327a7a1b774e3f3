"""Columns to entries: wide tables, and long ones with a row for each round and box."""

import collections
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..arguments import one_of
from .cells import is_text, is_value, tidy, to_numbers
from .layout import ID_NAME, Columns
from .settings import Settings
from .table import Entries

_BOX_NAME = re.compile(r"(box|algorithm|solver|test|model|item|variable|method)([ _]?(id|name))?", re.I)
_VALUE_NAME = re.compile(r"value|cost|score|(run)?[ _]?time|seconds|loss|accuracy", re.I)


def named_roles(names: list[str] | None) -> list[int] | None:
    """The round, box and value columns of a long table, if the header plainly names one of each."""
    boxes, values, ids = (
        [j for j, name in enumerate(names or ()) if name and pattern.fullmatch(name)]
        for pattern in (_BOX_NAME, _VALUE_NAME, ID_NAME)
    )
    roles = [j for j in ids if j not in boxes], boxes, values
    return [found[0] for found in roles] if all(len(found) == 1 for found in roles) else None


def _wordy(column: pa.Array) -> bool:
    """Whether most of a column is text that is no value."""
    sample = [cell or "" for cell in column[:200].to_pylist()] if is_text(column) else []
    return 2 * sum(not is_value(cell) for cell in sample) > len(sample)


def _chosen(table: Columns, settings: Settings) -> list[int]:
    if settings.columns:
        names = table.names or [str(j + 1) for j in range(table.width)]
        return [names.index(one_of(name, names, "column")) for name in settings.columns]
    # Saving a data frame adds its index as a first column with no name.
    index = table.names and table.width > 1 and re.fullmatch(r"|unnamed: 0|__index_level_0__", table.names[0], re.I)
    return list(range(int(bool(index and settings.id_column is not False)), table.width))


def is_long(table: Columns, settings: Settings) -> bool:
    chosen = _chosen(table, settings)
    if not settings.columns and (roles := named_roles(table.names)) and _wordy(table.column(roles[1])):
        return True
    if len(chosen) != 3 or _wordy(table.column(chosen[2])):
        return False
    return _wordy(table.column(chosen[1])) or bool(table.names and _BOX_NAME.fullmatch(table.names[chosen[1]]))


def _holds_ids(table: Columns, j: int, other: int) -> bool:
    column = table.column(j)
    if _wordy(column) or (table.names and ID_NAME.fullmatch(table.names[j])):
        return True
    sample, beside = ([str(cell) for cell in table.column(k)[:1000].to_pylist()] for k in (j, other))
    if len(sample) >= 3 and all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in sample):
        steps = np.diff([int(cell) for cell in sample])
        unlike = len(set(sample)) == len(sample) >= 8 and not all(cell.isdigit() or cell.isalpha() for cell in beside)
        if (steps == 1).all() or (len(sample) >= 6 and (steps >= 0).all() and len(set(sample)) > 2) or unlike:
            raise ValueError(
                f"column {table.title(j)} holds whole numbers that may be ids (row {table.lines[0]}: {sample[0]}); "
                "say which with --id-column or --no-id-column, or use --format long for (round, box, value)"
            )
    return False


def _distinct_names(names: list[str], chosen: list[int], settings: Settings) -> list[str]:
    counts, distinct = collections.Counter[str](), []
    for name, j in zip(names, chosen, strict=True):
        counts[name] += 1
        if counts[name] > 1 and not settings.rename_duplicates:
            raise ValueError(
                f"the header names box {name!r} twice, in columns {chosen[names.index(name)] + 1} and {j + 1}; "
                "rename one, or number them with --rename-duplicates"
            )
        while counts[name] > 1 and f"{name} ({counts[name]})" in names:
            counts[name] += 1
        distinct.append(name if counts[name] == 1 else f"{name} ({counts[name]})")
    return distinct


def wide(table: Columns, settings: Settings, notes: list[str]) -> Entries:
    chosen = _chosen(table, settings)
    indexed = chosen[0] > 0
    if not settings.columns and len(chosen) > 1:
        ids = _holds_ids(table, chosen[0], chosen[1]) if settings.id_column is None else settings.id_column
        named = [j for j in chosen[1:] if table.names and table.names[j] and ID_NAME.fullmatch(table.names[j])]
        labels = chosen[: int(ids)] + [j for j in named if _wordy(table.column(j))]
        notes += [f"column {table.title(j)} holds ids" for j in labels]
        if not (chosen := [j for j in chosen if j not in labels]):
            raise ValueError("it has ids but no column of values")
    if indexed and not settings.columns:
        notes.append("an unnamed index column left out")
    settings.admit("boxes", len(chosen))
    names = [table.names[j] if table.names and table.names[j] else f"box {i}" for i, j in enumerate(chosen)]
    names = _distinct_names([tidy(name) for name in names], chosen, settings)
    numbers = to_numbers(table.column, chosen, table.delimiter, table.place, settings, notes)
    return Entries(numbers, names, lambda row, box: table.place(row, chosen[box]))


def _labels(table: Columns, j: int) -> tuple[np.ndarray, list[str]]:
    column = table.column(j)
    column = column if is_text(column) else pc.cast(column, pa.string())
    if (blank := pc.index(pc.equal(pc.fill_null(column, ""), ""), True).as_py()) >= 0:
        raise ValueError(f"{table.place(blank, j)} is empty, but every row must name its round and its box")
    coded = pc.dictionary_encode(column)
    return coded.indices.to_numpy().astype(np.int64), coded.dictionary.to_pylist()


def long(table: Columns, settings: Settings, notes: list[str], failed: np.ndarray | None = None) -> Entries:
    """(round, box, value), or (round, useful box). Rows marked `failed` are infinite."""
    chosen = (not settings.columns and named_roles(table.names)) or _chosen(table, settings)
    if len(chosen) not in (2, 3):
        raise ValueError(f"a long table needs 3 columns, not {len(chosen)}; name them with --columns ROUND,BOX,VALUE")
    (rounds, round_names), (boxes, names) = _labels(table, chosen[0]), _labels(table, chosen[1])
    settings.admit("boxes", len(names))
    settings.admit("cells", len(names) * len(round_names))
    notes.append(f"rounds in column {table.title(chosen[0])}, boxes in {table.title(chosen[1])}")
    cell, numbers = rounds * len(names) + boxes, np.full(len(round_names) * len(names), np.nan)
    if len(chosen) == 2:
        # Sorted, as baskets are, so that the numbering does not tell which boxes come next.
        numbers[:] = np.inf
        numbers[cell] = 0
        return Entries(numbers.reshape(-1, len(names))[:, np.argsort(names)], sorted(names), None)

    values = to_numbers(table.column, chosen[2:], table.delimiter, table.place, settings, notes)[:, 0]
    values = values if failed is None else np.where(failed, np.inf, values)
    order = np.argsort(cell, kind="stable")
    firsts = np.flatnonzero(np.r_[True, np.diff(cell[order]) != 0])
    sizes = np.diff(np.r_[firsts, len(cell)])
    if sizes.max() > 1 and settings.repeats is None:
        one, two = order[firsts[np.argmax(sizes > 1)] :][:2]
        raise ValueError(
            f"rows {table.lines[one]} and {table.lines[two]}, column {table.title(chosen[2])}, both measure box "
            f"{names[boxes[one]]!r} in round {round_names[rounds[one]]!r}; "
            "combine them with --repeats mean, min, max, first or last"
        )
    if settings.repeats in ("mean", "min", "max"):
        combine = {"mean": np.add, "min": np.minimum, "max": np.maximum}[settings.repeats]
        merged = combine.reduceat(values[order], firsts) / (sizes if settings.repeats == "mean" else 1)
    else:
        merged = values[order[firsts + (sizes - 1) * (settings.repeats == "last")]]
    if sizes.max() > 1:
        notes.append(f"the {settings.repeats} of repeated measurements")
    numbers[cell[order[firsts]]] = merged

    def where(row: int, box: int) -> str:
        lines = np.flatnonzero(cell == row * len(names) + box)
        return table.place(lines[0], chosen[2]) if len(lines) else f"box {names[box]!r} in round {round_names[row]!r}"

    return Entries(numbers.reshape(-1, len(names)), names, where)
