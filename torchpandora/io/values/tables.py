"""Columns to entries, once they have their roles."""

import collections
import functools

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...text import look, tidy
from .. import vocabulary
from ..doubt import Doubt, Reading, Warn, counted, listed
from ..formats.cells import to_numbers
from ..formats.columns import Columns
from ..formats.labels import Labels
from ..roles.assign import Long, Wide
from ..roles.offers import Names, longer_keys
from ..settings import Settings
from ..table import Entries
from .statuses import unplaced, verdicts
from .units import in_one_unit


def _note_left_out(table: Columns, used: set[int], notes: list[str]) -> None:
    if others := [table.name(j) or f"column {j + 1}" for j in range(table.width) if j not in used]:
        notes.append(f"left out {listed(others, 12)}")


def note_twins(names: list[str], notes: list[str]) -> None:
    counts = collections.Counter(map(look, names))
    if twins := [name for name in names if counts[look(name)] > 1]:
        notes.append(Warn(f"{listed(twins, 4)} differ only in spaces or hidden marks, and are different boxes"))


def _distinct_names(names: list[str], places: str, numbers: list, settings: Settings) -> list[str]:
    """`numbers` say where in the file each is, among the `places`."""
    counts, distinct, taken = collections.Counter[str](), [], set(names)
    for name, number in zip(names, numbers, strict=True):
        counts[name] += 1
        if counts[name] > 1 and not settings.rename_duplicates:
            cause = f"it names box {name!r} twice, in {places} {numbers[names.index(name)]} and {number}"
            raise Doubt(cause, [Reading("two boxes, numbered", ["--rename-duplicates"])])
        while counts[name] > 1 and f"{name} ({counts[name]})" in taken:
            counts[name] += 1
        distinct.append(name if counts[name] == 1 else f"{name} ({counts[name]})")
    return distinct


def _worded(table: Columns, chosen: list[int], settings: Settings, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """From cells of statuses: 0 for a success and inf for a failure, and where the box was not run."""
    labels = [table.labels(j) for j in chosen]
    words = list(dict.fromkeys(word for own in labels for word in own.names if word))
    good, skipped = (np.append(own, False) for own in verdicts(words, "a cell", settings, notes))
    place = {word: index for index, word in enumerate([*words, ""])}
    codes = np.stack([np.array([place[word] for word in own.names])[own.codes] for own in labels], 1)
    return np.where(codes == len(words), np.nan, np.where(good[codes], 0, np.inf)), skipped[codes]


def _name_rounds(entries: Entries, table: Columns, ids: Names, rows: np.ndarray | None) -> None:
    """By the ids of these `rows`, or of all."""
    key, first = (
        functools.cache(lambda own=own: table.key(own).cells.take(rows) if rows is not None else table.key(own).cells)
        for own in (ids, ids[:1])
    )
    entries.id_name, entries.ids, entries.dates = ",".join(map(table.name, ids)), key, first


def wide(table: Columns, roles: Wide, settings: Settings, notes: list[str]) -> Entries:
    chosen, ids = roles.entries, roles.ids
    down, across = ("boxes", "round") if roles.transposed else ("rounds", "box")
    notes.append(
        f"{down} in column {table.titles(ids)}, a {across} in each other" if ids else f"a {across} in each column"
    )
    _note_left_out(table, roles.columns, notes)
    settings.admit("boxes", table.rows if roles.transposed else len(chosen))
    if roles.worded:
        numbers, absent = _worded(table, chosen, settings, notes)
    else:
        numbers, absent = to_numbers(table.column, chosen, table.delimiter, table.place, settings, notes, True), None
    heads = [tidy(table.name(j)) for j in chosen]
    if roles.transposed:
        key = table.key(ids) if ids else None
        names = (key.typed or key).cells.to_pylist() if key else [""] * table.rows
        names = [name or f"box {i}" for i, name in enumerate(names)]
        names = _distinct_names(
            names, "rows", [*map(table.line, range(table.rows))] if len(set(names)) < len(names) else names, settings
        )
        entries = Entries(np.ascontiguousarray(numbers.T), names, lambda row, box: table.place(box, chosen[row]))
        entries.ids = (lambda: pa.array(heads)) if table.names else None
        absent = None if absent is None else np.ascontiguousarray(absent.T)
    else:
        names = [name or f"box {i}" for i, name in enumerate(heads)]
        names = _distinct_names(names, "columns", [j + 1 for j in chosen], settings)
        entries = Entries(numbers, names, lambda row, box: table.place(row, chosen[box]))
        if ids:
            _name_rounds(entries, table, ids, None)
    note_twins(names, notes)
    entries.absent, entries.marked = absent, roles.worded
    entries.higher = "its column names" if all(map(vocabulary.higher_is_better, names[:50])) else None
    timed = bool(set(chosen) & set(table.in_seconds)) or table.is_timed(chosen[0])
    lower = timed or all(vocabulary.words_in(name) & vocabulary.LOWER for name in heads[:50])
    entries.unstated = bool(table.names) and not lower
    if roles.costs:
        entries.costs = to_numbers(table.column, roles.costs, table.delimiter, table.place, settings, notes)
        for box, j in enumerate(roles.costs):
            unknown = np.isnan(entries.costs[:, box]) & (np.isnan(numbers[:, box]) | (settings.missing is not None))
            check_costs(table, j, np.where(unknown, 0, entries.costs[:, box]))
        notes.append(f"costs in {listed([table.name(j) for j in roles.costs], 3)}")
    return _with_repeats_combined(entries, settings, notes) if settings.repeats and entries.ids else entries


def _with_repeats_combined(entries: Entries, settings: Settings, notes: list[str]) -> Entries:
    """The rounds of a wide table that have one id."""
    assert entries.ids is not None and settings.repeats is not None
    rounds, n = Labels.of(entries.ids()), len(entries.names)
    if rounds.count == len(entries.numbers):
        return entries
    notes.append(f"the {settings.repeats} of repeated measurements")
    cells = (rounds.codes.astype(np.int64)[:, None] * n + np.arange(n)).ravel()
    absent = None if entries.absent is None else entries.absent.ravel()
    numbers, absent = _gathered(
        cells, entries.numbers.ravel(), absent, rounds.count * n, _how(settings, entries.marked)
    )
    combined = entries.of_rounds(np.unique(rounds.codes, return_index=True)[1])
    if entries.costs is not None:
        combined.costs = _combined(cells, entries.costs.ravel(), rounds.count * n, "mean").reshape(-1, n)
    combined.numbers, combined.absent = numbers.reshape(-1, n), None if absent is None else absent.reshape(-1, n)
    return combined


def _key(table: Columns, columns: Names) -> Labels:
    for j, labels in zip(columns, table.labels_of(*columns), strict=True):
        if (blank := pc.index(labels.distinct, "").as_py()) >= 0 and len(columns) == 1:
            row = int(np.argmax(labels.codes == blank))
            raise ValueError(f"{table.place(row, j)} is empty, but every row must name its round and its box")
    return table.key(columns)


def _outcomes(table: Columns, roles: Long, settings: Settings, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The rows whose every status is a success, and those that were not run."""
    good, skipped = np.ones(table.rows, bool), np.zeros(table.rows, bool)
    for j in roles.status:
        own, codes = verdicts(table.labels(j).names, f"column {table.title(j)}", settings, notes), table.labels(j).codes
        good, skipped = good & own.succeeded[codes], skipped | own.skipped[codes]
    if roles.expected is not None:
        expected, answers = (pc.utf8_lower(table.labels(j).cells) for j in (roles.expected, roles.status[-1]))
        for j in roles.status:  # the status that is in the same words
            if pc.any(pc.equal(own := pc.utf8_lower(table.labels(j).cells), expected)).as_py():
                answers = own
        words = table.labels(roles.expected)
        known = np.array([not (word in ("", "?", "-") or vocabulary.names_a_failure(word)) for word in words.names])
        wrong = good & known[words.codes] & np.asarray(pc.not_equal(answers, expected))
        notes.append(f"{counted(int(wrong.sum()), 'answer')} unlike {table.title(roles.expected)}, and taken as failed")
        good &= ~wrong
    return good, skipped


def _note_hopeless(table: Columns, roles: Long, boxes: Labels, good: np.ndarray, notes: list[str]) -> None:
    """Name a box that never succeeds, if it has a status that is not known for a failure."""
    for box in np.flatnonzero(np.bincount(boxes.codes, good, boxes.count) == 0)[:20] if roles.value is not None else ():
        words = []
        for own in map(table.labels, roles.status):
            said = set(np.unique(own.codes[boxes.codes == box])) - set(np.unique(own.codes[good]))
            words += [own.names[code] for code in sorted(said)]
        if doubtful := [word for word in words if word.lower() in vocabulary.SUCCESS] + unplaced(words):
            cause = f"box {boxes.names[box]!r} is left with no success"
            notes.append(Warn(f"{cause}; if {listed(doubtful)} is one, add it to --success"))
            return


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


def _how(settings: Settings, as_marks: bool) -> str:
    """Where 0 marks a useful box, the most useful run is the least."""
    how = settings.repeats or "first"
    return {"max": "min", "min": "max"}.get(how, how) if as_marks else how


def _gathered(
    cell: np.ndarray, values: np.ndarray, skipped: np.ndarray | None, size: int, how: str
) -> tuple[np.ndarray, np.ndarray | None]:
    """The same, and the cells whose every run was `skipped`."""
    if skipped is None or not skipped.any():
        return _combined(cell, values, size, how), None
    numbers = _combined(cell[~skipped], values[~skipped], size, how)
    absent = np.isnan(numbers) & (np.bincount(cell[skipped], minlength=size) > 0)
    return np.where(absent, np.inf, numbers), absent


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


def _describe(entries: Entries, table: Columns, roles: Long, rounds: Labels) -> None:
    """What the names of the columns say of the entries."""
    entries.ids, entries.id_name = lambda: rounds.distinct, ",".join(map(table.name, roles.round))
    if len(roles.round) > 1:
        entries.dates = lambda: table.labels(roles.round[0]).cells.take(np.unique(rounds.codes, return_index=True)[1])
    entries.marked = roles.value is None or (bool(roles.status) and not table.is_flag(roles.value))
    if roles.value is not None:
        entries.measure = table.name(roles.value)
        if vocabulary.higher_is_better(entries.measure):
            entries.higher = f"the name {table.title(roles.value)}"
        elif vocabulary.words_in(entries.measure) & vocabulary.LOWER:
            entries.higher = False


def long(table: Columns, roles: Long, settings: Settings, notes: list[str]) -> Entries:
    table.labels_of(*roles.round, *roles.box)
    rounds = _key(table, roles.round)
    boxes = _key(table, roles.box).apart_within(rounds.codes)
    settings.admit("boxes", boxes.count)
    settings.admit("cells", size := boxes.count * rounds.count)
    given = zip(("rounds in column", "boxes in", "values in", "statuses in", "costs in"), roles, strict=False)
    said = ((role, [own] if isinstance(own, int) else own) for role, own in given)
    notes.append(", ".join(f"{role} {table.titles(own)}" for role, own in said if own))
    _note_left_out(table, roles.columns, notes)
    names, codes, measured = (
        boxes.names,
        boxes.codes,
        next(iter(roles.status), None) if roles.value is None else roles.value,
    )
    note_twins(names, notes)
    if measured is None:
        # Sorted, as baskets are, so that the numbering does not tell which boxes come next.
        names, codes = sorted(names), np.argsort(np.argsort(names))[codes]

    @functools.cache
    def cells() -> np.ndarray:
        return rounds.codes.astype(np.int64) * len(names) + codes

    if roles.value is None:
        values = raw = np.zeros(table.rows)
    else:
        values = raw = to_numbers(table.column, [roles.value], table.delimiter, table.place, settings, notes, True)[
            :, 0
        ]
        values = raw = in_one_unit(table, roles, raw, settings, notes)
    skipped = absent = None
    if roles.status:
        good, skipped = _outcomes(table, roles, settings, notes)
        _note_hopeless(table, roles, boxes, good, notes)
        values, skipped = np.where(good, values, np.inf), skipped if skipped.any() else None

    def where(row: int, box: int) -> str:
        lines = np.flatnonzero(cells() == row * len(names) + box)
        if measured is None or not len(lines):
            return f"box {names[box]!r} in round {rounds.distinct[row].as_py()!r}"
        return table.place(int(lines[np.argmax(np.isnan(values[lines]))]), measured)

    if _round_by_round(rounds.codes, codes, len(names), size):
        numbers, absent = values, skipped
    elif measured is None or ((differ := _all_differ(cells(), size)) and skipped is None):
        numbers = np.full(size, np.inf if measured is None else np.nan)
        numbers[cells()] = values
    else:
        if not differ:
            _check_repeats(table, roles, measured, cells(), values, names, settings, notes)
        numbers, absent = _gathered(cells(), values, skipped, size, _how(settings, roles.value is None))
    entries = Entries(numbers.reshape(-1, len(names)), names, where)
    entries.absent = None if absent is None else absent.reshape(-1, len(names))
    _describe(entries, table, roles, rounds)
    if settings.schedule and roles.status and roles.value is not None:
        entries.measured = _combined(cells(), raw, size, settings.repeats or "mean").reshape(-1, len(names))
    entries.sorted_by_box = 3 * boxes.count <= table.rows < size and boxes.grouped
    if roles.cost is not None:
        costs = to_numbers(table.column, [roles.cost], table.delimiter, table.place, settings, notes)[:, 0]
        costs = costs if skipped is None else np.where(skipped & np.isnan(costs), 0, costs)
        check_costs(table, roles.cost, costs)
        entries.costs = _combined(cells(), costs, size, "mean").reshape(-1, len(names))
    return entries


def _ways_to_part(table: Columns, roles: Long, settings: Settings) -> tuple[list[Reading], bool]:
    """Readings with a longer key, and whether the rows could be mere repeats all the same."""
    rest = [j for j in range(table.width) if j not in {*roles.columns, *table.find(settings.drop or ())}]
    readings, repeats = [], True
    for rounds, boxes in longer_keys(table, roles.round, roles.box, rest):
        options = ["--round-column", table.spelled(rounds), "--box-column", table.spelled(boxes)]
        options += [] if roles.value is None else ["--value-column", table.spelled([roles.value])]
        readings.append(Reading(f"rounds in {table.titles(rounds)} and boxes in {table.titles(boxes)}", options))
        repeats &= bool(vocabulary.words_in(table.name(rounds[-1])) & vocabulary.REPEAT)
    return readings, repeats


def _check_repeats(
    table: Columns,
    roles: Long,
    j: int,
    cell: np.ndarray,
    values: np.ndarray,
    names: list[str],
    settings: Settings,
    notes: list[str],
) -> None:
    if settings.repeats is None:
        one, two = np.flatnonzero(cell == np.argmax(np.bincount(cell) > 1))[:2].tolist()
        cause = f"rows {table.line(one)} and {table.line(two)}, column {table.title(j)}, "
        cause += f"both measure box {names[cell[one] % len(names)]!r} in one round"
        gaps = bool(np.isnan(values).any() or len(np.unique(cell)) % len(names))
        more = ["--missing", "absent"] * (settings.missing is None and gaps)
        longer, repeats = _ways_to_part(table, roles, settings)
        ways = ("max", "min") if settings.cover else ("mean", "min", "max", "first", "last")
        combined = [Reading(f"the {way}", ["--repeats", way, *more]) for way in ways if repeats]
        parted = [Reading(own.gives, [*own.options, *more]) for own in longer]
        raise Doubt(cause, [*combined[:2], *parted, *combined[2:]])
    notes.append(f"the {settings.repeats} of repeated measurements")
    if len(blanks := np.flatnonzero(np.isnan(values))):
        if settings.missing is None:
            ways = ("absent", "inf")
            raise Doubt(
                f"{table.place(int(blanks[0]), j)} is empty or NaN",
                [Reading(f"the other measurements, and else {way}", ["--missing", way]) for way in ways],
            )
        notes.append(f"{counted(len(blanks), 'blank measurement')} passed over")
