"""The one place that decides whether a table is wide or long, and what each column is for.

A reading is taken only if no other stays plausible. Otherwise the `Doubt` gives each, with all its options.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from . import vocabulary
from .cells import has_missing
from .columns import REAL, TEXT, WHOLE, Columns
from .doubt import Doubt, Reading, counted, listed
from .meaning import score_options
from .settings import Settings
from .vocabulary import ID_NAME, INDEX_NAME, is_plainly, role_of, words_in

_NARROW = 10  # up to this many columns, weak evidence of a long table is enough to ask
_KEYS = 12  # the columns that are tried in pairs


class Wide(NamedTuple):
    boxes: list[int]
    ids: int | None = None


class Long(NamedTuple):
    round: int
    box: int
    value: int | None = None  # without it, a row names a useful box
    status: int | None = None
    cost: int | None = None


class _Key(NamedTuple):
    """Two columns that together tell the rows apart, as a round and a box do. The likelier round comes first."""

    named: float  # how far the header says so, from 0 to 2
    sure: bool  # chance would not give this
    columns: tuple[int, int]
    crossed: bool = True  # both columns repeat, each across the other


def _pairs(table: Columns, a: int, b: int) -> np.ndarray:
    """How often each pair of cells occurs, for those that do."""
    first, second = table.labels(a), table.labels(b)
    pairs = first.codes.astype(np.int64) * second.count + second.codes
    if first.count * second.count > 8 * table.rows:
        return np.unique(pairs, return_counts=True)[1]
    return (counts := np.bincount(pairs))[counts > 0]


def _key(table: Columns, a: int, b: int) -> _Key | None:
    roles, labels, rows = [role_of(table.name(j)) for j in (a, b)], table.labels_of(a, b), table.rows
    named = abs(roles[0] - roles[1]) if roles[0] * roles[1] <= 0 else 0
    columns = (b, a) if named and roles[0] < roles[1] else (a, b)
    texts, fill = [table.kind(j) == TEXT for j in (a, b)], rows / (labels[0].count * labels[1].count)
    repeats = [4 * own.count <= 3 * rows for own in labels]
    if named >= 1.5 and (any(repeats) or all(texts) or named == 2):
        return _Key(named, True, columns)
    if not all(repeats) or min(own.count for own in labels) < 2 or rows < 4:
        # A box's name beside a round that is alone, or that seldom recurs.
        hinted = role_of(table.name(columns[1])) < 0 or (
            table.kind(columns[1]) == TEXT and columns == (table.width - 3, table.width - 2)
        )
        return _Key(named, False, columns, False) if hinted and (any(texts) or named) else None
    grouped = any(own.grouped and 2 * own.count <= rows for own in labels)
    if not (grouped or any(texts) or named or fill >= 0.25):
        return None
    counts = _pairs(table, a, b)
    even = counts.min() == counts.max() and (counts[0] == 1 or len(counts) == labels[0].count * labels[1].count > 4)
    crossed = len(counts) >= max(rows / 2, 1.3 * max(own.count for own in labels))
    if not (even or (crossed and (grouped or named or all(texts)))):
        return None
    # Two unrelated columns have no pair twice with a chance of about exp(−rows × fill / 2).
    sure = all(texts) or (grouped and rows >= 24) or (even and rows * fill / 2 > math.log(100 * table.width**2))
    return (
        _Key(named, sure, columns)
        if sure or named or (table.width <= _NARROW and (grouped or fill >= 0.25 or any(texts)))
        else None
    )


def _keys(table: Columns, columns: Sequence[int]) -> list[_Key]:
    """Best first."""
    some = [j for place, j in enumerate(columns) if place < 40 or place >= len(columns) - 8 or table.is_text(j)]
    labels = sorted(
        (j for j in some if table.kind(j) != REAL), key=lambda j: (-abs(role_of(table.name(j))), table.kind(j) != TEXT)
    )
    found = (_key(table, *pair) for pair in itertools.combinations(sorted(labels[:_KEYS]), 2))
    return sorted(
        filter(None, found),
        key=lambda key: (-key.named, -sum(table.kind(j) == TEXT for j in key.columns), not key.sure, not key.crossed),
    )


def _is_status(table: Columns, j: int) -> bool:
    if table.kind(j) == REAL or len({cell.lower() for cell in table.sample(j)}) > 12:
        return False
    if words_in(table.name(j)) & vocabulary.STATUS and is_plainly(
        table.name(j), vocabulary.STATUS | vocabulary.ROUND | vocabulary.BOX
    ):
        return table.kind(j) == TEXT
    cells = {cell.lower() for cell in table.labels(j).distinct[:50].to_pylist()}
    return len(cells) > 1 and table.kind(j) == TEXT and bool(cells & (vocabulary.SUCCESS | vocabulary.FAILURE))


def _is_counter(table: Columns, j: int) -> bool:
    """Whether it holds whole numbers that count or name the rows, by its header or by how they rise."""
    if table.kind(j) != WHOLE:
        return False
    if (
        words_in(table.name(j))
        <= vocabulary.COUNTER | {"id", "nr", "num", "".join(filter(str.isalnum, table.name(j).lower()))}
        and words_in(table.name(j)) & vocabulary.COUNTER
    ):
        return True
    steps = np.diff([float(cell) for cell in table.sample(j)[:400]])
    rising = len(steps) >= 5 and (steps >= 0).all() and np.count_nonzero(steps) >= 2
    return bool(rising or (len(steps) >= 2 and (steps == 1).all()))


def _long_readings(table: Columns, key: tuple[int, int], rest: Sequence[int], settings: Settings) -> Iterator[Reading]:
    """One for each column that could hold the values, the likeliest first."""
    (rounds, boxes), counts = (table.labels(j).count for j in key), _pairs(table, *key)
    statuses = [j for j in rest if _is_status(table, j)] if settings.status_column is None else []
    numeric = [j for j in rest if table.kind(j) != TEXT and (table.labels(j).count > 1 or len(rest) == 1)]
    flags = [j for j in numeric if table.is_flag(j)]
    measures = [j for j in numeric if not (_is_counter(table, j) or ID_NAME.fullmatch(table.name(j) or "x"))]
    numeric = sorted(measures or numeric, key=lambda j: j not in flags)
    costs = [j for j in numeric if words_in(table.name(j)) & vocabulary.COST] if settings.cost_column is None else []

    def reading(value: int | None, gives: str, *more: str) -> Reading:
        options = ["--format", "long", "--columns", table.spelled([*key, *([] if value is None else [value])]), *more]
        if (cost := next((j for j in costs if j != value), None)) is not None and settings.costs is None:
            options, gives = (
                [*options, "--cost-column", table.spelled([cost])],
                f"{gives}, at the cost {table.title(cost)}",
            )
        if counts.max() > 1 and settings.repeats is None:
            options += ["--repeats", "max" if "--cover" in more or settings.cover else "mean"]
        gaps = len(counts) < rounds * boxes or (value is not None and has_missing(table.column(value)))
        if settings.missing is None and (value is not None or more) and gaps:
            options += ["--missing", "absent"]
        shape = (
            f"{counted(rounds, 'round')} in {table.title(key[0])} and {counted(boxes, 'box')} in {table.title(key[1])}"
        )
        return Reading(f"a long table of {shape}, {gives}", options)

    for value in numeric[:4]:
        gives, more = f"with the values {table.title(value)}", []
        if value in flags and settings.cover is None and not settings.maximize:
            gives, more = f"where 1 in {table.title(value)} marks a useful box", ["--cover"]
        elif settings.maximize is None and not settings.cover and vocabulary.higher_is_better(table.name(value)):
            top = np.nanmax(
                [float(cell) for cell in table.labels(value).names if cell[:1].isdigit() and "," not in cell] or [1]
            )
            gives, more = f"with the scores {table.title(value)}", score_options(float(top))
        for status in statuses[:1]:
            good = success_guess(table.labels(status).names)
            gives += f" unless {table.title(status)} is other than {listed(good)}"
            more += ["--status-column", table.spelled([status]), "--success", ",".join(good)]
        yield reading(value, gives, *more)
    for status in statuses[:1] if not flags else ():
        names = table.labels(status).names
        for good in filter(
            None, (success_guess(names), [name for name in names if name.lower() in vocabulary.FAILURE])
        ):
            marks = "--status-column", table.spelled([status]), "--success", ",".join(good)
            yield reading(None, f"where {listed(good)} in {table.title(status)} marks a useful box", *marks)
    if not numeric and not statuses:
        yield reading(None, "where each row names a useful box")


def success_guess(statuses: Sequence[str]) -> list[str]:
    known = [name for name in statuses if name.lower() in vocabulary.SUCCESS]
    return known or [name for name in statuses if name and name.lower() not in vocabulary.FAILURE][:1] or ["ok"]


def _wide_reading(
    table: Columns, boxes: Sequence[int], left_out: Sequence[int], settings: Settings, options: Sequence[str] = ()
) -> Reading:
    """`options` stand in for those that name the format and the columns."""
    if not options:
        options = ["--format", "table"]
        if left_out:
            options += ["--drop", table.spelled(sorted({*left_out, *table.find(settings.drop or ())}))]
        if not settings.columns:
            options += ["--no-id-column"]
    names = listed([table.name(j) or f"column {j + 1}" for j in boxes])
    if settings.missing is None and any(has_missing(table.column(j)) for j in boxes[:2000]):
        options, names = [*options, "--missing", "absent"], f"{names}, absent where a cell is empty"
    return Reading(f"a table of {counted(table.rows, 'round')} and the boxes {names}", [*options])


def _wide(table: Columns, columns: list[int], settings: Settings) -> Wide:
    if settings.columns:
        return Wide(columns, 0 if columns[0] and table.is_text(0) else None)
    ids: list[int] = []
    if settings.id_column is not False and len(columns) > 1:
        ids = [
            j
            for j in columns
            if table.name(j) and ID_NAME.fullmatch(table.name(j)) and (j == columns[0] or table.kind(j) != REAL)
        ]
        if settings.id_column or table.is_text(columns[0]) or (table.names and not table.name(columns[0])):
            ids = sorted({columns[0], *ids})
    if not (boxes := [j for j in columns if j not in ids]):
        raise ValueError("it has ids but no column of values")
    texts, some = [j for j in boxes if table.is_text(j)], boxes[:40] + boxes[40:][-8:]
    counters = [j for j in some if _is_counter(table, j)] if settings.id_column is not False and len(boxes) > 1 else []
    if not counters and settings.id_column is None and not ids and len(boxes) > 1:
        cells = table.sample(boxes[0])
        unlike = table.kind(boxes[0]) == WHOLE and table.kind(boxes[1]) == REAL and len(set(cells)) == len(cells) >= 8
        counters = boxes[:1] * (unlike and not all(cell.isdigit() or cell.isalpha() for cell in table.sample(boxes[1])))
    kept = [j for j in boxes if j not in texts and j not in counters]
    if counters:
        readings = [_wide_reading(table, kept, ids + texts + counters, settings)] * bool(kept)
        readings.append(_wide_reading(table, [j for j in boxes if j not in texts], ids + texts, settings))
        if counters == columns[:1] and not texts:
            readings[0] = _wide_reading(table, kept, (), settings, ["--id-column"])
        cause = f"column {table.title(counters[0])} holds whole numbers that may be ids or counts of the rows"
        raise Doubt(cause, readings)
    if texts:
        cause = f"{table.place(0, texts[0])} holds {table.sample(texts[0])[0][:60]!r}, which is not a number"
        dropped = table.spelled(sorted({*texts, *table.find(settings.drop or ())}))
        raise Doubt(cause, [_wide_reading(table, kept, (), settings, ["--drop", dropped])] * bool(kept))
    return Wide(boxes, ids[0] if ids else None)


def _as_told(
    table: Columns, chosen: list[int], roles: tuple[int | None, int | None], settings: Settings
) -> Wide | Long:
    """With --columns: the boxes of a wide table, or a long one's round, box and value."""
    long = settings.format == "long" or roles != (None, None)
    if not long and len(chosen) in (2, 3):
        kinds = [table.kind(j) for j in chosen]
        key = _key(table, chosen[0], chosen[1]) if REAL not in kinds[:2] else None
        long = kinds[1] == TEXT or (len(chosen) == 3 and role_of(table.name(chosen[1])) == -1 and kinds[1] == WHOLE)
        long |= key is not None and (kinds[0] == TEXT or (len(chosen) == 3 and (key.sure or key.named > 0)))
        if key is not None and not long and len(chosen) == 3:
            readings = (
                *_long_readings(table, (chosen[0], chosen[1]), chosen[2:], settings),
                _wide_reading(table, chosen, (), settings),
            )
            raise Doubt("these three columns may be boxes, or a round, a box and a value", readings)
    if not long:
        return _wide(table, chosen, settings)
    if len(chosen) not in (2, 3):
        raise ValueError(f"a long table needs 3 columns, not {len(chosen)}; name them with --columns ROUND,BOX,VALUE")
    rest = [
        j for j in range(table.width) if j not in chosen[:2] and j not in roles + tuple(table.find(settings.drop or ()))
    ]
    if len(chosen) == 3 and table.kind(chosen[2]) == TEXT:
        readings = tuple(_long_readings(table, (chosen[0], chosen[1]), chosen[2:], settings))
        raise Doubt(f"column {table.title(chosen[2])} holds words, not values", readings * _is_status(table, chosen[2]))
    if roles[0] is None and len(chosen) == 3 and (statuses := [j for j in rest if _is_status(table, j)]):
        good, dropped = success_guess(table.labels(statuses[0]).names), [*statuses, *table.find(settings.drop or ())]
        if any(name.lower() in vocabulary.FAILURE for name in table.labels(statuses[0]).names) and not settings.cover:
            marks = ["--status-column", table.spelled(statuses[:1]), "--success", ",".join(good)]
            ways = (
                Reading(f"infinite values unless it is {listed(good)}", marks),
                Reading("every value as it stands", ["--drop", table.spelled(dropped)]),
            )
            raise Doubt(f"column {table.title(statuses[0])} says that some runs failed", ways)
    return Long(chosen[0], chosen[1], chosen[2] if len(chosen) == 3 else None, *roles)


def _settled(table: Columns, keys: list[_Key], columns: list[int], settings: Settings) -> bool:
    """Whether the best key is the round and the box, beyond doubt."""
    best, rivals = keys[0], [key for key in keys[1:] if key.named == keys[0].named]
    first, second = best.columns
    usual = columns[:2] == [first, second] and len(columns) == 3 and table.kind(second) == TEXT
    if usual and role_of(table.name(second)) == -1 and not any(rival.crossed for rival in rivals):
        return True
    if best.named:
        return not rivals and (best.sure or table.kind(second) == TEXT) and (best.named >= 1.5 or len(columns) <= 3)
    # With no word to go by, the usual order of columns holds if the boxes are text, and far fewer than the rounds.
    return usual and (table.names is None or table.labels(first).count >= 2 * table.labels(second).count)


def decide(table: Columns, settings: Settings) -> Wide | Long:
    status, cost = (
        None if name is None else table.find([name])[0] for name in (settings.status_column, settings.cost_column)
    )
    dropped, long = table.find(settings.drop or ()), settings.format == "long" or (status, cost) != (None, None)
    if settings.format == "table" and long:
        raise ValueError("--status-column and --cost-column are for a long table; for a wide one, use --costs FILE")
    if settings.columns:
        chosen = [j for j in table.find(settings.columns) if j not in dropped]
        return (
            _wide(table, chosen, settings)
            if settings.format == "table"
            else _as_told(table, chosen, (status, cost), settings)
        )
    # Saving a data frame adds its index as a first column with no name.
    if table.names and table.width > 1 and INDEX_NAME.fullmatch(table.name(0)) and settings.id_column is not False:
        index = [] if 0 in dropped else [0]
    else:
        index = []
    left_out = {*dropped, *index, status, cost}
    if not (columns := [j for j in range(table.width) if j not in left_out]):
        raise ValueError("no column of values is left")
    keys = [] if settings.format == "table" else _keys(table, columns)
    usual = not keys or (not keys[0].named and keys[0].columns == tuple(columns[:2]))
    if long and len(columns) in (2, 3) and usual:
        return _as_told(table, columns, (status, cost), settings)
    if long and not keys:
        raise ValueError("no two columns look like a round and a box; name them with --columns ROUND,BOX,VALUE")
    if not keys:
        wide = _wide(table, columns, settings)
        return wide._replace(ids=0) if wide.ids is None and index and table.is_text(0) else wide

    key = keys[0].columns
    rest = [j for j in columns if j not in key]
    numeric, statuses = [j for j in rest if table.kind(j) != TEXT], [j for j in rest if _is_status(table, j)]
    settled = _settled(table, keys, columns, settings) or (long and len(columns) <= 3 and keys[0].named > 0)
    if settled and not statuses and (len(numeric) == 1 or not rest):
        return Long(*key, numeric[0] if numeric else None, status, cost)
    readings = list(_long_readings(table, key, rest, settings))
    if not settled:
        for other in [key[::-1]] * (keys[0].named < 1.5) + [
            rival.columns for rival in keys[1:3] if rival.named == keys[0].named
        ]:
            readings += itertools.islice(
                _long_readings(table, other, [j for j in columns if j not in other], settings), 1
            )
    if not long and len(numeric) > 1:
        boxes = [j for j in numeric if not _is_counter(table, j) and not ID_NAME.fullmatch(table.name(j) or "x")]
        readings += [_wide_reading(table, boxes, index + [j for j in columns if j not in boxes], settings)] * (
            len(boxes) > 1
        )
    if not long and not keys[0].sure and not any(map(table.is_text, columns[1:])):
        boxes = [j for j in columns if not table.is_text(j)]
        readings.append(_wide_reading(table, boxes, index + [j for j in columns if j not in boxes], settings))
    cause = f"columns {table.title(key[0])} and {table.title(key[1])} may be the round and the box of a long table"
    if settled:
        cause = "it is a long table with " + (
            "a status column" if statuses else "several numeric columns" if numeric else "no numeric column"
        )
    raise Doubt(cause, readings)
