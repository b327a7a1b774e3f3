"""The readings that a refusal offers, each with all the options that it takes."""

from collections.abc import Iterator, Sequence

from .. import vocabulary
from ..doubt import Reading, counted, flag, listed
from ..formats.cells import has_missing
from ..formats.columns import TEXT, Columns
from ..settings import Settings
from ..values.meaning import score_options
from ..values.statuses import not_placed, success_guess
from ..vocabulary import role_of, words_in
from .evidence import completing, is_expected, is_id, is_status, pair_counts

Names = tuple[int, ...]  # the columns that together name a round, or a box


def role_options(table: Columns, rounds: Names, boxes: Names, value: int | None) -> list[str]:
    """Without a `value`, they leave the other columns out."""
    named = ["--round-column", table.spelled(rounds), "--box-column", table.spelled(boxes)]
    if value is None:
        return [*named, "--columns", table.spelled([*rounds, *boxes])]
    return [*named, "--value-column", table.spelled([value])]


def status_options(table: Columns, statuses: Sequence[int], rest: Sequence[int]) -> tuple[str, list[str]]:
    """In words and as options: a run counts only if every one of these columns says that it succeeded."""
    good = list(dict.fromkeys(word for j in statuses for word in success_guess(table.labels(j).names)))
    words = f"infinite unless {' and '.join(map(table.title, statuses))} is {listed(good)}"
    words += not_placed([word for j in statuses for word in table.labels(j).names], good)
    options = ["--status-column", table.spelled(statuses), *flag("success", ",".join(good))]
    for j in [j for j in rest if is_expected(table.name(j)) and table.is_text(j)][:1]:
        if set(good) & set(table.labels(j).names):
            words, options = (
                f"{words} and agrees with {table.title(j)}",
                [*options, "--expected-column", table.spelled([j])],
            )
    return words, options


def longer_keys(table: Columns, rounds: Names, boxes: Names, rest: Sequence[int]) -> Iterator[tuple[Names, Names]]:
    """Where a round has several rows for a box: the keys with one more column that part them."""
    for j in completing(table, table.key(rounds), table.key(boxes), rest):
        role = 1 if words_in(table.name(j)) & (vocabulary.COUNTER | vocabulary.REPEAT) else role_of(table.name(j))
        both = [((*rounds, j), boxes)] * (role >= 0) + [(rounds, (*boxes, j))] * (role <= 0)
        yield from both[::-1] if table.kind(j) == TEXT else both


def long_readings(
    table: Columns, rounds: Names, boxes: Names, rest: Sequence[int], settings: Settings
) -> Iterator[Reading]:
    """One for each column that could hold the values, the likeliest first."""
    labels = table.key(rounds), table.key(boxes)
    counts = pair_counts(*labels)
    if counts.max() > 1 and settings.repeats is None and (longer := [*longer_keys(table, rounds, boxes, rest)]):
        for own in longer:
            yield from long_readings(table, *own, [j for j in rest if j not in (*own[0], *own[1])], settings)
        return
    statuses = [j for j in rest if is_status(table, j)] if settings.status_column is None else []
    numeric = [j for j in rest if table.kind(j) != TEXT and j not in statuses]
    numeric = [j for j in numeric if len(set(table.sample(j))) > 1 or table.labels(j).count > 1] or numeric
    # A figure that is one for each box, such as its mean, sums up the rounds and is not their value.
    numeric = [j for j in numeric[:40] if len(pair_counts(labels[1], table.labels(j))) > labels[1].count] or numeric
    flags = [j for j in numeric if table.is_flag(j)]
    numeric = sorted([j for j in numeric if not is_id(table, j)] or numeric, key=lambda j: j not in flags)
    costs = [j for j in numeric if words_in(table.name(j)) & vocabulary.COST]
    costless = settings.cost_column is None and settings.costs is None and not settings.schedule
    shape = f"{counted(labels[0].count, 'round')} in {table.titles(rounds)}"
    shape += f" and {counted(labels[1].count, 'box')} in {table.titles(boxes)}"

    def reading(value: int | None, gives: str, *more: str) -> Reading:
        options = [*role_options(table, rounds, boxes, value), *more]
        # One measure of time is no cost of another.
        if costless and value not in costs and (cost := next(iter(costs), None)) is not None:
            options, gives = (
                [*options, "--cost-column", table.spelled([cost])],
                f"{gives}, at the cost {table.title(cost)}",
            )
        if counts.max() > 1 and settings.repeats is None:
            options += ["--repeats", "max" if "--cover" in more or value is None or settings.cover else "mean"]
        gaps = len(counts) < labels[0].count * labels[1].count
        gaps = gaps or (value is not None and not statuses and has_missing(table.column(value)))
        if settings.missing is None and (value is not None or more) and gaps:
            options += ["--missing", "absent"]
        return Reading(f"a long table of {shape}, {gives}", options)

    for value in table.find([settings.value_column]) if settings.value_column else numeric[:4]:
        gives, more = f"with the values {table.title(value)}", []
        if table.is_flag(value) and settings.cover is None and not settings.maximize:
            gives, more = f"where 1 in {table.title(value)} marks a useful box", ["--cover"]
        elif settings.maximize is None and not settings.cover and vocabulary.higher_is_better(table.name(value)):
            plain = [float(cell) for cell in table.labels(value).names if cell.replace(".", "", 1).isdecimal()]
            gives, more = f"with the scores {table.title(value)}", score_options(max(plain, default=1))
        if statuses:
            words, marks = status_options(table, statuses, rest)
            gives, more = f"{gives}, {words}", [*more, *marks]
        yield reading(value, gives, *more)
    for status in statuses[:1] if not flags and not settings.value_column else ():
        for good in useful_words(table.labels(status).names):
            marks = ["--status-column", table.spelled([status]), *flag("success", ",".join(good))]
            yield reading(None, f"where {listed(good)} in {table.title(status)} marks a useful box", *marks)
    if not numeric and not statuses and not settings.value_column:
        yield reading(None, "where each row names a useful box")


def useful_words(words: Sequence[str]) -> list[list[str]]:
    """The sets of these statuses that could mark a useful box. Of tests, it is those that fail."""
    said = [word for word in words if word and word.lower() not in vocabulary.SKIPPED]
    failures = [word for word in said if vocabulary.names_a_failure(word)]
    if not failures and not any(word.lower() in vocabulary.SUCCESS for word in said):
        return [[word] for word in said[:4]]
    sets = [own for own in (success_guess(said), failures) if set(own) & set(said)]
    return sets[::-1] if {"pass", "passed"} & {word.lower() for word in said} else sets


def worded_readings(words: Sequence[str]) -> list[Reading]:
    """For entries that are statuses."""
    return [Reading(f"{listed(own)} as a useful box", flag("success", ",".join(own))) for own in useful_words(words)]


def wide_reading(
    table: Columns, boxes: Sequence[int], left_out: Sequence[int], settings: Settings, options: Sequence[str] = ()
) -> Reading:
    """`options` stand in for those that name the format and the columns."""
    if not options:
        options = ["--format", "table"]
        if left_out:
            options += ["--drop", table.spelled(sorted({*left_out, *table.find(settings.drop or ())}))]
        if not settings.columns and not settings.round_column:
            options += ["--no-id-column"]
    names = listed([table.name(j) or f"column {j + 1}" for j in boxes])
    if settings.missing is None and any(has_missing(table.column(j)) for j in boxes[:2000]):
        options, names = [*options, "--missing", "absent"], f"{names}, absent where a cell is empty"
    return Reading(f"a table of {counted(table.rows, 'round')} and the boxes {names}", [*options])
