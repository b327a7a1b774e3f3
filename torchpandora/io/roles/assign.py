"""The one step that gives a table's columns their roles.

The options come first. What they leave open is taken from the table only if no other reading stays plausible.
Otherwise the `Doubt` gives each reading, with all its options.
"""

import dataclasses
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from .. import vocabulary
from ..doubt import Doubt, Reading, Warn, counted, listed
from ..formats.columns import REAL, TEXT, WHOLE, Columns
from ..settings import Settings
from ..vocabulary import ID_NAME, INDEX_NAME, role_of
from .chronology import look_like_dates
from .evidence import Key, is_counter, is_id, is_status, key_of, keys_among, status_words
from .offers import Names, long_readings, role_options, status_options, wide_reading, worded_readings
from .paired import cost_columns, note_pairs, paired

_NAME_THEM = "name them with --round-column, --box-column and --value-column"


class Wide(NamedTuple):
    """A row is a round, and each of the `entries` a box. If it is `transposed`, a row is a box."""

    entries: list[int]
    ids: Names = ()
    transposed: bool = False
    worded: bool = False  # its cells are statuses
    costs: Sequence[int] = ()  # a column for each of the entries, if it has those

    @property
    def columns(self) -> set[int]:
        return {*self.entries, *self.ids, *self.costs}

    def options(self, table: Columns) -> list[str]:
        """Those that state it."""
        others = sorted(set(range(table.width)) - self.columns)
        ids = ["--box-column" if self.transposed else "--round-column", table.spelled(self.ids)]
        stated = ["--transpose"] if self.transposed else ["--format", "table", "--no-transpose"]
        return [*stated, *(ids if self.ids else ["--no-id-column"]), *["--drop", table.spelled(others)] * bool(others)]


class Long(NamedTuple):
    """A row is one box in one round."""

    round: Names = ()
    box: Names = ()
    value: int | None = None  # without it or a status, a row names a useful box
    status: Names = ()
    cost: int | None = None
    expected: int | None = None

    @property
    def columns(self) -> set[int]:
        return {
            *self.round,
            *self.box,
            *self.status,
            *(j for j in (self.value, self.cost, self.expected) if j is not None),
        }

    def options(self, table: Columns) -> list[str]:
        others = {"status": self.status, "cost": [self.cost], "expected": [self.expected]}
        given = {name: [j for j in own if j is not None] for name, own in others.items()}
        stated = (part for name, own in given.items() if own for part in (f"--{name}-column", table.spelled(own)))
        return [*role_options(table, self.round, self.box, self.value), *stated]


def _told(table: Columns, settings: Settings) -> Long:
    """The roles that the options give."""
    value, cost, expected = (
        None if name is None else table.find([name])[0]
        for name in (settings.value_column, settings.cost_column, settings.expected_column)
    )
    keys = (table.find_list(names) for names in (settings.round_column, settings.box_column, settings.status_column))
    rounds, boxes, statuses = map(tuple, keys)
    given = [*rounds, *boxes, *statuses, *([] if value is None else [value])]
    if twice := [j for j in given if given.count(j) > 1 or j in table.find(settings.drop or ())]:
        raise ValueError(f"column {table.title(twice[0])} is given two roles, or a role and --drop")
    return Long(rounds, boxes, value, statuses, cost, expected)


def _ids_of(table: Columns, columns: list[int], settings: Settings) -> list[int]:
    """The columns of a wide table that plainly name its rows."""
    if settings.id_column is False or len(columns) == 1:
        return []
    first = columns[0]
    named = [j for j in columns if table.name(j) and ID_NAME.fullmatch(table.name(j))]
    ids = [j for j in named if j == first or table.kind(j) != REAL]
    shared = status_words(table, columns[1:]) and set(table.sample(first)) & set(table.sample(columns[1]))
    unlike = table.is_text(first) or status_words(table, columns[1:])
    if settings.id_column or (unlike and not shared) or (table.names and not table.name(first)):
        return sorted({first, *ids})
    return ids


def _check_boxes(table: Columns, boxes: list[int], ids: list[int], settings: Settings) -> None:
    """Ask about columns that may be no boxes: counts of the rows, and remarks."""
    texts, some = [j for j in boxes if table.is_text(j) and not table.has_numbers(j)], boxes[:40] + boxes[40:][-8:]
    stated = settings.id_column is False or settings.transpose or (settings.round_column and settings.format)
    free, ids = len(boxes) > 1 and not stated, [] if settings.round_column else ids
    counters = [j for j in some if is_counter(table, j)] if free else []
    if free and not (counters or ids or settings.round_column) and settings.id_column is None:
        cells = table.sample(boxes[0])
        unlike = table.kind(boxes[0]) == WHOLE and table.kind(boxes[1]) == REAL and len(set(cells)) == len(cells) >= 8
        counters = boxes[:1] * (unlike and not all(cell.isdigit() or cell.isalpha() for cell in table.sample(boxes[1])))
    kept = [j for j in boxes if j not in texts and j not in counters]
    if counters:
        readings = [wide_reading(table, kept, ids + texts + counters, settings)] * bool(kept)
        readings.append(wide_reading(table, [j for j in boxes if j not in texts], ids + texts, settings))
        if counters == boxes[:1] and not (texts or ids or settings.round_column):
            readings[0] = wide_reading(table, kept, (), settings, ["--id-column"])
        cause = f"column {table.title(counters[0])} holds whole numbers that may be ids or counts of the rows"
        raise Doubt(cause, readings)
    if texts:
        cause = f"{table.place(0, texts[0])} holds {table.sample(texts[0])[0][:60]!r}, and that column has no number"
        dropped = table.spelled(sorted({*texts, *table.find(settings.drop or ())}))
        raise Doubt(cause, [wide_reading(table, kept, (), settings, ["--drop", dropped])] * bool(kept))


def _named_as_rounds(table: Columns, columns: list[int]) -> bool:
    """By dates, or as task1, task2 and so on."""
    names = [table.name(j) for j in columns[:50]]
    stems = {re.sub(r"[\W_]*[0-9]+$", "", name) for name in names}
    return len(names) > 1 and ((len(stems) == 1 and role_of(stems.pop()) == 1) or look_like_dates(names))


def _check_direction(table: Columns, wide: Wide, notes: list[str]) -> None:
    """Ask, or warn, if the header says that the rows are the boxes."""
    role = 0 if not wide.ids or wide.ids[0] in table.made_up else role_of(table.name(wide.ids[0]))
    by_header = role <= 0 and _named_as_rounds(table, wide.entries)
    if not (by_header or role == -1):
        return
    cause = f"its columns are named as rounds are: {listed([table.name(j) for j in wide.entries], 2)}"
    cause = f"column {table.title(wide.ids[0])} names its rows as boxes" if role == -1 else cause
    if not by_header and table.rows >= len(wide.entries):
        notes.append(Warn(f"{cause}, but they were taken as rounds; say which with --transpose or --no-transpose"))
        return
    sizes = len(wide.entries), table.rows
    ways = zip((sizes, sizes[::-1]), ("--transpose", "--no-transpose"), strict=True)
    raise Doubt(cause, [Reading(f"{counted(r, 'round')} and {counted(n, 'box')}", [way]) for (r, n), way in ways])


def _wide(table: Columns, columns: list[int], ids: Names, settings: Settings, notes: list[str]) -> Wide:
    """`ids` are those that the options name."""
    if settings.columns:
        first = [0] * (columns[0] > 0 and (settings.id_column or (table.is_text(0) and settings.id_column is None)))
        found = list(ids) or first
    else:
        found = list(ids) or _ids_of(table, columns, settings)
    if not (boxes := [j for j in columns if j not in found]):
        raise ValueError("it has ids but no column of values")
    clocks = [j for j in boxes if table.is_clock(j)] if not settings.columns and len(boxes) < 2000 else []
    if clocks and not all(map(table.is_timed, boxes)):
        names, boxes = listed([table.name(j) or str(j + 1) for j in clocks]), [j for j in boxes if j not in clocks]
        notes.append(Warn(f"the times in {names} were left out; if they are durations, name the boxes with --columns"))
    words = status_words(table, boxes)
    if words and not (settings.success or settings.failed):
        raise Doubt(f"its cells hold no numbers, but the words {listed(words, 12)}", worded_readings(words))
    if not words and settings.success:
        raise ValueError("--success names statuses, but this table has numbers; a long one needs --status-column too")
    if not words and not settings.columns:
        _check_boxes(table, boxes, found, settings)
    wide = Wide(boxes, ids or tuple(found[:1]), bool(settings.transpose), bool(words))
    if settings.transpose is None and not ids and not settings.columns:
        _check_direction(table, wide, notes)
    return wide


def _checked(table: Columns, long: Long, rest: list[int], settings: Settings) -> Long:
    """A long table whose roles are all named. Failed runs must not pass for quick ones."""
    if long.value is not None and table.kind(long.value) == TEXT and not table.has_numbers(long.value):
        words, statuses_only = table.labels(long.value).names, not long.status and is_status(table, long.value)
        if statuses_only and settings.success:
            return long._replace(value=None, status=(long.value,))
        cause = f"column {table.title(long.value)} holds words, not values: {listed(words)}"
        raise Doubt(cause, worded_readings(words) if statuses_only else ())
    statuses = [j for j in rest if is_status(table, j)] if long.value is not None and not settings.cover else []
    failing = [j for j in statuses if any(map(vocabulary.names_a_failure, table.labels(j).names))]
    if failing and not long.status:
        ignored = ["--drop", table.spelled([*statuses, *table.find(settings.drop or ())])]
        ways = Reading(*status_options(table, statuses, rest)), Reading("every value as it stands", ignored)
        raise Doubt(f"column {table.title(failing[0])} says that some runs failed", ways)
    return long


def _with_values(table: Columns, long: Long, rest: list[int], settings: Settings) -> Long:
    """Find the values among the `rest`, once the round and the box are known."""
    if long.value is not None:
        return _checked(table, long, _unused(table, long, settings), settings)
    statuses = [j for j in rest if is_status(table, j)] if not long.status else []
    numeric = [j for j in rest if table.kind(j) != TEXT]
    if not statuses and len(numeric) == 1 and not ID_NAME.fullmatch(table.name(numeric[0]) or "x"):
        return long._replace(value=numeric[0])
    if not rest or (long.status and not numeric):
        return long
    has = "a status column" if statuses else "several numeric columns" if numeric else "no numeric column"
    raise Doubt(f"it is a long table with {has}", long_readings(table, long.round, long.box, rest, settings))


def _unused(table: Columns, long: Long, settings: Settings) -> list[int]:
    return [j for j in range(table.width) if j not in {*long.columns, *table.find(settings.drop or ())}]


def _by_columns(table: Columns, chosen: list[int], told: Long, settings: Settings, notes: list[str]) -> Wide | Long:
    """With --columns alone: the boxes of a wide table, or a long one's round, box and value."""
    long = settings.format == "long" or told != Long()
    if not long and len(chosen) in (2, 3) and not status_words(table, chosen):
        kinds = [REAL if table.is_clock(j) else table.kind(j) for j in chosen]
        key = key_of(table, chosen[0], chosen[1]) if REAL not in kinds[:2] else None
        named = len(chosen) == 3 and role_of(table.name(chosen[1])) == -1 and (kinds[1] == WHOLE or kinds[0] == TEXT)
        long = kinds[1] == TEXT or named
        long |= key is not None and (kinds[0] == TEXT or (len(chosen) == 3 and (key.sure or key.named > 0)))
        if key is not None and not long and len(chosen) == 3:
            readings = [*long_readings(table, (chosen[0],), (chosen[1],), chosen[2:], settings)]
            readings.append(wide_reading(table, chosen, (), settings))
            raise Doubt("these three columns may be boxes, or a round, a box and a value", readings)
    elif not long and len(chosen) in (2, 3):
        long = not set(table.sample(chosen[0])) & set(table.sample(chosen[1]))
    if not long:
        return _wide(table, chosen, (), settings, notes)
    if len(chosen) not in (2, 3):
        raise ValueError(f"a long table needs 3 columns, not {len(chosen)}; {_NAME_THEM}")
    found = told._replace(round=(chosen[0],), box=(chosen[1],), value=chosen[2] if len(chosen) == 3 else None)
    return _checked(table, found, _unused(table, found, settings), settings)


def _with_partner(table: Columns, told: Long, rest: list[int], settings: Settings) -> Long:
    """One of the round and the box is named, and the other must be the only column that could be it."""
    wanted = -1 if told.round else 1
    labels = [
        j for j in rest if not is_status(table, j) and (table.kind(j) != REAL or role_of(table.name(j)) == wanted)
    ]
    named = [j for j in labels if role_of(table.name(j)) == wanted]
    texts = [j for j in labels if table.kind(j) == TEXT or j in named]
    options = [told._replace(box=(j,)) if told.round else told._replace(round=(j,)) for j in texts or labels]
    if len(options) == 1 and (texts or told.value is not None):
        return _with_values(table, options[0], [j for j in rest if j not in options[0].columns], settings)
    ways = (
        long_readings(table, own.round, own.box, [j for j in rest if j not in own.columns], settings)
        for own in options[:4]
    )
    cause = f"no one column is plainly the {'box' if told.round else 'round'}; {_NAME_THEM}"
    raise Doubt(cause, [reading for readings in ways for reading in itertools.islice(readings, 1)])


def _settled(table: Columns, keys: list[Key], columns: list[int]) -> bool:
    """Whether the best key is the round and the box, beyond doubt."""
    best, rivals = keys[0], [key for key in keys[1:] if key.named == keys[0].named]
    first, second = best.columns
    usual = columns[:2] == [first, second] and len(columns) == 3 and table.kind(second) == TEXT and not table.made_up
    if usual and role_of(table.name(second)) == -1 and not any(rival.crossed for rival in rivals):
        return True
    if best.named:
        return not rivals and (best.sure or table.kind(second) == TEXT) and (best.named >= 1.5 or len(columns) <= 3)
    # With no word to go by, the usual order of columns holds if the boxes are text, and far fewer than the rounds.
    return usual and (table.names is None or table.labels(first).count >= 2 * table.labels(second).count)


def _rival_readings(table: Columns, keys: list[Key], columns: list[int], settings: Settings) -> list[Reading]:
    """Of a long table whose round and box are in doubt."""
    best = keys[0]
    pairs = [best.columns, *[best.columns[::-1]] * (best.named < 1.5)]
    pairs += [rival.columns for rival in keys[1:3] if rival.named == best.named]
    if best.named == 0 and table.made_up and table.labels(pairs[0][0]).count < table.labels(pairs[0][1]).count:
        pairs[:2] = pairs[1::-1]  # the order of nested keys says nothing, and rounds are usually the more
    readings: list[Reading] = []
    for place, (a, b) in enumerate(pairs):
        own = long_readings(table, (a,), (b,), [j for j in columns if j not in (a, b)], settings)
        readings += itertools.islice(own, 1 if place else None)
    return readings


def _by_evidence(table: Columns, told: Long, columns: list[int], settings: Settings, notes: list[str]) -> Wide | Long:
    """Neither the round nor the box is named."""
    # Saving a data frame adds its index as a first column with no name.
    indexed = (
        table.names and table.width > 1 and INDEX_NAME.fullmatch(table.name(0)) and settings.id_column is not False
    )
    index = [0] * bool(indexed and 0 in columns)
    if not (columns := [j for j in columns if j not in index]):
        raise ValueError("no column of values is left")
    long, worded = settings.format == "long" or told != Long(), status_words(table, columns[1:] or columns)
    is_wide = (worded or _named_as_rounds(table, columns[1:])) and table.rows == table.labels(columns[0]).count
    is_wide = settings.format == "table" or (is_wide and not long)
    keys = [] if is_wide else keys_among(table, columns)
    usual = not keys or (not keys[0].named and keys[0].columns == tuple(columns[:2]) and not table.made_up)
    if long and usual and told.value is None and len(columns) in (2, 3):
        return _by_columns(table, columns, told, settings, notes)
    if long and not keys:
        raise ValueError(f"no two columns look like a round and a box; {_NAME_THEM}")
    if not keys:
        ids = tuple(index) if index and table.is_text(0) and not _ids_of(table, columns, settings) else ()
        wide = _wide(table, columns, (), settings, notes)
        return wide._replace(ids=ids) if ids else wide

    first, second = keys[0].columns
    rest = [j for j in columns if j not in (first, second)]
    others = [j for j in rest if table.kind(j) != TEXT and not is_id(table, j) and not is_status(table, j)]
    before, after = list[Reading](), list[Reading]()  # the readings of a wide table, around those of a long one
    if not long and len(others) > 1 and not any(vocabulary.is_measure(table.name(j)) for j in others):
        unused = [*index, *(j for j in rest if j not in others), *table.find(settings.drop or ())]
        options = ["--format", "table", "--round-column", table.spelled([first, second])]
        options += ["--drop", table.spelled(unused)] * bool(unused)
        is_box = role_of(table.name(second)) < 0 and keys[0].crossed
        (after if is_box else before).append(wide_reading(table, others, (), settings, options))
    with_value = [*columns, *([] if told.value is None else [told.value])]
    if not (_settled(table, keys, with_value) or (long and len(with_value) <= 3 and keys[0].named > 0)):
        cause = f"columns {table.title(first)} and {table.title(second)} may be the round and the box of a long table"
        if not long and not keys[0].sure and not any(map(table.is_text, columns[1:])):
            boxes = [j for j in columns if not table.is_text(j)]
            after.append(wide_reading(table, boxes, index + [j for j in columns if j not in boxes], settings))
        raise Doubt(cause, [*before, *_rival_readings(table, keys, columns, settings), *after])
    try:
        return _with_values(table, told._replace(round=(first,), box=(second,)), rest, settings)
    except Doubt as doubt:
        raise Doubt(doubt.cause, [*before, *doubt.readings, *after]) from None


def assign(table: Columns, settings: Settings, notes: list[str]) -> Wide | Long:
    if settings.cost_columns is None:
        roles = _assigned(table, settings, notes)
        if isinstance(roles, Wide) and not (settings.columns or roles.transposed):
            note_pairs(table, roles.entries, notes)
        return roles
    if settings.transpose or settings.format == "long":
        raise ValueError("--cost-columns is for a table with a column for each box; a long one takes --cost-column")
    costs = cost_columns(table, settings.cost_columns)
    rest = dataclasses.replace(settings, format="table", drop=[*(settings.drop or ()), *map(table.name, costs)])
    roles = _assigned(table, rest, notes)
    assert isinstance(roles, Wide)
    return roles._replace(costs=paired(table, roles.entries, costs))


def _assigned(table: Columns, settings: Settings, notes: list[str]) -> Wide | Long:
    told = _told(table, settings)
    chosen = table.find(settings.columns) if settings.columns else range(table.width)
    dropped = set(table.find(settings.drop or ()))
    named = bool(told.round or told.box or told.value is not None)
    columns = [j for j in chosen if j not in dropped and (j not in told.columns or (settings.columns and not named))]
    measures = told._replace(round=(), box=()) != Long()
    if settings.transpose or (settings.format == "table" and (settings.columns or told != Long())):
        ids, other = (told.box, told.round) if settings.transpose else (told.round, told.box)
        if measures or other or settings.format == "long":
            raise ValueError(
                "a table with a cell for each round and box takes no other role than the column that names its rows; "
                "for its costs, use --cost-columns PATTERN or --costs FILE"
            )
        return _wide(table, columns, ids, settings, notes)
    if settings.columns and not named:
        return _by_columns(table, columns, told, settings, notes)
    if told.round and told.box:
        return _with_values(table, told, columns, settings)
    if told.round and not (measures or settings.format) and _is_wide_by(table, told.round, columns):
        return _wide(table, columns, told.round, settings, notes)
    if told.round or told.box:
        return _with_partner(table, told, columns, settings)
    return _by_evidence(table, told, columns, settings, notes)


def _is_wide_by(table: Columns, rounds: Names, columns: list[int]) -> bool:
    """Whether each of these rounds has one row, and no other column is named as boxes are."""
    return table.key(rounds).count == table.rows and not any(
        table.is_text(j) and role_of(table.name(j)) == -1 and not is_status(table, j) for j in columns[:40]
    )
