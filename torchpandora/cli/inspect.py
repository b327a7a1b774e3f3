"""`torchpandora inspect`. It does not import torch."""

import dataclasses
import math
import shlex
from typing import Any

import pyarrow.compute as pc

from ..io.doubt import counted, flag
from ..io.formats.columns import TEXT, WHOLE, Columns
from ..io.reader import Contents, contents_of
from ..io.roles import evidence
from ..io.roles.chronology import look_like_dates
from ..io.settings import ROLES, Settings
from .inputs import reading_options, source_of
from .terminal import say, say_table

_COLUMNS, _BOXES, _ROUNDS = 40, 8, 5  # that are shown
_SAMPLE = 200_000  # the rows whose cells are counted


def _short(text: str, most: int = 24) -> str:
    return text if len(text) <= most else f"{text[: most - 1]}…"


def _kind(table: Columns, j: int) -> str:
    if not (cells := table.sample(j)):
        return "empty"
    if table.is_clock(j):
        return "times"
    if table.is_timed(j):
        return "durations"
    if table.is_flag(j):
        return "0 or 1"
    if look_like_dates(cells):
        return "dates"
    if evidence.is_status(table, j):
        return "statuses"
    return {TEXT: "text", WHOLE: "whole numbers"}.get(table.kind(j), "numbers")


def _column(table: Columns, j: int) -> list[str]:
    counts = pc.value_counts(table.typed(j)[:_SAMPLE])
    commonest = counts.take(pc.array_sort_indices(counts.field("counts"), "descending")[:4]).to_pylist()
    cells = (
        f"{'(empty)' if own['values'] in (None, '') else _short(str(own['values']))} ×{own['counts']:,}"
        for own in commonest
    )
    return [str(j + 1), _short(table.name(j), 40), _kind(table, j), f"{len(counts):,}", ", ".join(cells)]


def _show_columns(table: Columns) -> None:
    counting = f", of which the first {_SAMPLE:,} are counted" * (table.rows > _SAMPLE)
    say(f"{counted(table.width, 'column')} and {counted(table.rows, 'row')}{counting}:")
    rows = (_column(table, j) for j in range(min(table.width, _COLUMNS)))
    say_table([["", "name", "kind", "distinct", "commonest"], *rows], "  ")
    if table.width > _COLUMNS:
        say(f"  and {table.width - _COLUMNS:,} more")
    say()


def _first_rounds(contents: Contents) -> list[list[str]]:
    rounds, names = range(min(contents.rounds, _ROUNDS)), contents.names
    if contents.baskets is not None:
        boxes, starts = contents.baskets
        useful = (", ".join(names[box] for box in boxes[starts[r] : starts[r + 1]]) for r in rounds)
        return [
            ["round", "useful boxes"],
            *([_short(contents.round_name(r)), _short(own, 90)] for r, own in enumerate(useful)),
        ]
    values, there = contents.parts["values"], contents.parts.get("available")

    def cell(r: int, box: int) -> str:
        if there is not None and not there[r, box]:
            return "absent"
        return f"{values[r, box]:.6g}" if values[r, box] < math.inf else "inf"

    shown, more = range(min(len(names), _BOXES)), ["…"] * (len(names) > _BOXES)
    rows = ([_short(contents.round_name(r)), *(cell(r, box) for box in shown), *more] for r in rounds)
    return [["round", *(_short(names[box]) for box in shown), *more], *rows]


def _options(settings: Settings, stated: list[str]) -> list[str]:
    """Those that state the roles, and then the others that were given."""
    options = list(stated)
    for field in dataclasses.fields(Settings):
        name, value = field.name.replace("_", "-"), getattr(settings, field.name)
        if (
            value == field.default
            or (stated and "baskets" not in stated and field.name in ROLES)
            or f"--{name}" in stated
        ):
            continue
        if isinstance(value, bool):
            options.append(f"--{name}" if value else f"--no-{name}")
        else:
            options += flag(
                name,
                ",".join(value) if isinstance(value, list) else f"{value:.15g}" if isinstance(value, float) else value,
            )
    return options


def main(args: Any) -> None:
    settings, seen = Settings(**reading_options(args)), list[Columns]()
    try:
        contents = contents_of(source_of(args), settings, seen.append)
    except ValueError as refusal:
        if not seen:
            raise
        _show_columns(seen[-1])
        say(f"`run` would refuse it: {refusal}")
        return
    if seen:
        _show_columns(seen[-1])
    say(f"`run` would {contents.others['description']}.")
    for warning in contents.others["warnings"]:
        say(f"Warning: {warning}.")
    say()
    say("Its first rounds:")
    say_table(_first_rounds(contents), "  ")
    say()
    say("This states that reading:")
    files = ["--example"] if args.example else [args.file, *args.more]
    say(f"  {shlex.join(['torchpandora', 'run', *files, *_options(settings, contents.stated)])}")
