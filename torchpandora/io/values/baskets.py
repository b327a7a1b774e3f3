"""Lines that list their useful boxes, and the files that only look like that."""

import collections
import dataclasses
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..doubt import Doubt, Reading, Warn, counted
from ..formats.grid import Grid
from ..formats.labels import Labels
from ..settings import NOT_FOR_BASKETS, Settings
from ..table import Sets
from ..vocabulary import BOX, ID_NAME, ROUND, words_in
from .builds import chosen_names
from .tables import note_twins


def spmf_names(lines: Iterable[str]) -> dict[str, str] | None:
    """The items that SPMF's header names, if the file has such a header."""
    names: dict[str, str] | None = None
    for line in lines:
        if found := re.match(r"@ITEM=([^=]+)=(.*)|@CONVERTED_FROM", line.strip()):
            names = names or {}
            names.update({found[1]: found[2].strip()} if found[1] else {})
        elif line.strip() and line.lstrip()[0] not in "@#%":
            break
    return names


def spmf_lines(lines: Iterable[str]) -> Iterator[str]:
    return ("" if line.lstrip()[:1] in ("@", "#", "%") else line for line in lines)


def _items(grid: Grid) -> tuple[pa.Array, np.ndarray, np.ndarray]:
    """Every cell, with its row and its place in that."""
    rounds = np.repeat(np.arange(len(grid)), grid.used)
    position = np.arange(len(rounds)) - np.repeat(np.cumsum(grid.used) - grid.used, grid.used)
    return grid.cells.take(grid.starts[rounds] + position), rounds, position


def _all(cells: pa.Array, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(cells, pattern)).as_py())


def _counts_then_lists(numbers: list[int]) -> bool:
    """Whether numbers run: sizes, perhaps a cost for each box, then a count and that many boxes for each round."""
    for start in dict.fromkeys((2 + numbers[1], 2 + numbers[0], 2, 1, 0)) if len(numbers) > 8 else ():
        place, lists = start, 0
        while place < len(numbers):
            place, lists = place + 1 + numbers[place], lists + 1
        if (
            place == len(numbers)
            and lists >= 3
            and (
                lists in numbers[: min(start, 2)]
                or (start == 0 and lists >= 20 and max(numbers) > 3 * len(numbers) / lists)
            )
        ):
            return True
    return False


def _has_counts(grid: Grid) -> bool:
    """Whether each row starts with the number of its other cells."""
    body = grid.rows(slice(1, None)) if len(grid) > 3 else grid
    counts = pc.cast(pa.array(body.used - 1), pa.large_string())
    return (
        len(body) >= 3
        and pc.all(pc.equal(body.column(0), counts)).as_py()
        and (body.used.min() < body.used.max() or len(body) >= 8)
    )


def _has_header(grid: Grid, items: pa.Array) -> bool:
    first, rest = grid.row(0), items[int(grid.used[0]) :]
    if len(grid) < 3:
        return False
    if _all(rest, r"^[0-9]*$"):
        sizes = (
            len(first) <= 3 and str(len(grid) - 1) in first and len(grid) > 5 and (len(first) > 1 or _has_counts(grid))
        )
        return sizes or not all(cell.isdigit() for cell in first)
    if pc.any(pc.is_in(rest, pa.array([cell for cell in first if cell], rest.type))).as_py():
        return False
    stems = collections.Counter(re.sub(r"[0-9]+$", "", cell) for cell in first if cell[-1:].isdigit())
    numbered = any(count > 1 and not pc.any(pc.starts_with(rest, stem)).as_py() for stem, count in stems.items())
    plain = all(ID_NAME.fullmatch(cell) or (cell.isalpha() and words_in(cell) & (ROUND | BOX)) for cell in first)
    once = (pc.value_counts(rest).field("counts").to_numpy() == 1).sum()
    return numbered or plain or (len(rest) > 100 and ((once + 1) / len(rest)) ** len(first) < 0.01)


def _has_ids(grid: Grid) -> bool:
    items, _, position = _items(grid)
    heads, rest = items.filter(position == 0), items.filter(position > 0)
    if pc.any(pc.is_in(heads, rest)).as_py() or grid.used.min() < 2:
        return False
    unlike = len(grid) >= 3 and _all(heads, r"^[0-9]") and not pc.any(pc.match_substring_regex(rest, r"^[0-9]")).as_py()
    return unlike or (len(grid) >= 8 and (len(pc.unique(heads)) == len(grid) or grid.used.max() == 2))


def _uncommented(grid: Grid) -> Grid:
    grid = grid.rows(~np.asarray(pc.match_substring_regex(grid.column(0), r"^#(\s|$)")))
    if len(grid) == 0:
        raise ValueError("it has no rounds")
    return grid


def check(grid: Grid, settings: Settings) -> None:
    """Refuse lines that are not plain lists, or ask about a first row or column that may not be boxes."""
    grid = _uncommented(grid)
    items, rounds, _ = _items(grid)
    if (broken := pc.index(pc.match_substring(items, "\n"), True).as_py()) >= 0:
        raise ValueError(
            f"row {grid.lines[rounds[broken]]} has a name that runs over several lines: is a quote left open?"
        )
    odd = pc.match_substring_regex(items, r"^(-[12]|[0-9]+:[0-9.:]+)$")
    if pc.sum(odd).as_py() >= len(grid) / 2 and _all(items, r"^[0-9.:+-]*$"):
        cell = items[pc.index(odd, True).as_py()].as_py()
        raise ValueError(
            f"it has cells such as {cell!r}, as sequences and sparse vectors do; keep only the lists of boxes"
        )
    counts = _has_counts(grid)
    if not counts and _all(items, r"^[0-9]{1,18}$") and _counts_then_lists(pc.cast(items, pa.int64()).to_pylist()):
        raise ValueError(
            "it holds counts followed by lists, which is neither a table nor baskets; "
            "write each list on a line of its own, with no count"
        )
    causes, needed, plain = [], [], []
    header = _has_header(grid, items) if settings.header is None else settings.header
    if header and settings.header is None:
        causes.append(f"row {grid.lines[0]} may be a header")
        needed, plain = ["--header"], ["--no-header"]
    body = grid.rows(slice(int(header), None))
    if settings.id_column is None and len(body) and (counts or _has_ids(body)):
        causes.append(
            f"column 1 (row {body.lines[-1]}: {body.row(len(body) - 1)[0]!r}) "
            f"may hold {'counts' if counts else 'ids'} rather than boxes"
        )
        needed, plain = [*needed, "--id-column"], [*plain, "--no-id-column"]
    if causes and not settings.given(NOT_FOR_BASKETS):
        readings = [_reading(grid, settings, needed), _reading(grid, settings, plain)]
        if body.used.max() == 2 and "--id-column" in needed and not counts:
            readings.insert(0, Reading("a row for each round and useful box", ["--format", "long"]))
        raise Doubt(", and ".join(causes), readings)


def _reading(grid: Grid, settings: Settings, options: list[str]) -> Reading:
    changes = {name: True for name in ("header", "id_column") if f"--{name.replace('_', '-')}" in options}
    found = as_sets(grid, dataclasses.replace(settings, **changes), [])  # type: ignore[arg-type]
    gives = f"{counted(len(found.starts) - 1, 'basket')} of {counted(len(found.names), 'box')} in all"
    return Reading(gives, ["--format", "baskets", *options])


def readings(grid: Grid, settings: Settings) -> list[Reading]:
    """The ways in which a grid that might be a table could be baskets."""
    if settings.given(NOT_FOR_BASKETS) or settings.cover is False or settings.columns:
        return []
    try:
        check(grid, settings)
    except Doubt as doubt:
        return doubt.readings
    return [_reading(grid, settings, [])]


def as_sets(grid: Grid, settings: Settings, notes: list[str], named: dict[str, str] | None = None) -> Sets:
    """`named` gives the name of each item that is written as a number."""
    settings.refuse(NOT_FOR_BASKETS, "baskets")
    settings.refuse_values("baskets")
    grid = _uncommented(grid).rows(slice(int(bool(settings.header)), None))
    if len(grid) == 0:
        raise ValueError("it has no rounds")
    items, rounds, position = _items(grid)
    kept = np.asarray(pc.not_equal(items, "")) & (position >= bool(settings.id_column))
    labels = Labels.of(items.filter(kept)).apart_within(rounds[kept])
    if named:
        renamed = Labels.of(pa.array([named.get(name, name) for name in labels.names], pa.large_string()))
        labels = Labels(renamed.codes[labels.codes], renamed.distinct)
    settings.admit("boxes", labels.count)
    names = chosen_names(labels.names, settings)
    note_twins(names, notes)
    if len({name.casefold() for name in names}) < len(names):
        notes.append(Warn("names that differ in letter case are different boxes"))
    if skipped := int(grid.lines[-1] - grid.lines[0] + 1 - len(grid)):
        notes.append(f"{counted(skipped, 'empty line')} skipped")
    notes += ["the first row left out"] * bool(settings.header) + ["the first column left out"] * bool(
        settings.id_column
    )
    number = {name: box for box, name in enumerate(names)}
    boxes = np.array([number.get(name, -1) for name in labels.names], np.int64)[labels.codes]
    starts = np.r_[0, np.cumsum(np.bincount(rounds[kept][boxes >= 0], minlength=len(grid)))]
    return Sets(boxes[boxes >= 0], starts, names, (lambda: grid.column(0)) if settings.id_column else None)
