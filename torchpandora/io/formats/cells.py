"""Cells to numbers, with one decimal convention for the whole file."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..doubt import Doubt, Reading, Warn, flag, listed
from ..settings import Settings
from ..vocabulary import names_a_failure
from .durations import in_seconds

_WORDS = dict.fromkeys(
    ("inf", "+inf", "infinity", "+infinity", "∞", "timeout", "time-out", "time out", "memout"), "inf"
)
_WORDS |= dict.fromkeys(("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "-"), "nan")
_WORDS |= {"-inf": "-inf", "-infinity": "-inf", "true": "1", "false": "0", "yes": "1", "no": "0"}
_GAPS = " \u00a0\u202f\u2009'’"


def _pattern(decimal: str) -> str:
    group = "[" + ("," if decimal == "." else ".") + _GAPS + "]"
    whole = f"([0-9]+|[1-9][0-9]{{0,2}}({group}[0-9]{{2,3}})*{group}[0-9]{{3}})"
    return f"^[+−-]?({whole}([{decimal}][0-9]*)?|[{decimal}][0-9]+)([eE][+-]?[0-9]+)?$"


_DOT, _COMMA = _pattern("."), _pattern(",")
_PLAIN = re.compile(r"-?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?|inf|nan")
Place = Callable[[int, int], str]


def is_missing(cell: str) -> bool:
    return _WORDS.get(cell.lower()) == "nan"


def is_plain(cell: str) -> bool:
    """Whether a cell is a number as programs write them."""
    return _PLAIN.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    return bool(re.match(_DOT, cell) or re.match(_COMMA, cell))


def is_value(cell: str) -> bool:
    """Whether a cell could be a value, or mark a missing one."""
    return cell.lower() in _WORDS or is_number(cell)


def is_text(column: pa.Array) -> bool:
    return pa.types.is_string(column.type) or pa.types.is_large_string(column.type)


def has_missing(column: pa.Array) -> bool:
    if is_text(column):
        blanks = pa.array([word for word in _WORDS if is_missing(word)], column.type)
        return bool(column.null_count or pc.any(pc.is_in(pc.ascii_lower(column), blanks)).as_py())
    return bool(pc.any(pc.is_null(column, nan_is_null=True)).as_py())


def _first(column: pa.Array, mask: pa.Array, j: int, place: Place) -> str | None:
    row = pc.index(mask, True).as_py()
    return None if row < 0 else f"{place(row, j)} holds {column[row].as_py()[:60]!r}"


def _decimal_mark(column_at: Callable[[int], pa.Array], count: int, delimiter: str, place: Place) -> str:
    only: dict[str, str | None] = {".": None, ",": None, "either": None}
    # Without a comma anywhere, only a file of semicolons gives reason to doubt the point.
    texts = filter(is_text, map(column_at, range(count)))
    if delimiter != ";" and not any(pc.any(pc.match_substring(text, ",")).as_py() for text in texts):
        return "."
    for j in range(count):
        if not is_text(column := column_at(j)):
            continue
        dot, comma = (pc.match_substring_regex(column, pattern) for pattern in (_DOT, _COMMA))
        either = pc.and_(pc.and_(dot, comma), pc.match_substring_regex(column, "[.,]"))
        for kind, mask in ((".", pc.and_not(dot, comma)), (",", pc.and_not(comma, dot)), ("either", either)):
            only[kind] = only[kind] or _first(column, mask, j, place)
    if only["."] and only[","]:
        raise ValueError(f"decimal marks are mixed: {only['.']}, but {only[',']}; mend one, or set --decimal")
    if only["either"] and not (only["."] or only[","]):
        raise ValueError(
            f"{only['either']}, where the mark may be for decimals or for thousands; set --decimal . or --decimal ,"
        )
    return "," if only[","] else "."


def _as_floats(column: pa.Array) -> pa.Array | None:
    try:
        pc.cast(column[:256], pa.float64())
        return pc.cast(column, pa.float64())
    except pa.ArrowInvalid:
        return None


def _spelled_out(column: pa.Array, words: dict[str, str]) -> pa.Array:
    """The number that each of these words stands for, and null in the other cells."""
    meanings = pa.array(list(words.values()), column.type)
    return meanings.take(pc.index_in(pc.utf8_lower(column), pa.array(list(words), column.type)))


def _unknown(column: pa.Array, decimal: str, words: dict[str, str]) -> pa.Array:
    """Which cells are neither numbers nor known words."""
    is_number = pc.match_substring_regex(column, _DOT if decimal == "." else _COMMA)
    return pc.invert(pc.or_(pc.is_valid(_spelled_out(column, words)), is_number))


def _convert(column: pa.Array, decimal: str, words: dict[str, str]) -> pa.Array | None:
    if not is_text(column):
        return column if column.type == pa.float64() else pc.cast(column, pa.float64(), safe=False)
    if decimal == "." and words.get("nan") == "nan" and (floats := _as_floats(column)) is not None:
        return floats
    known = _spelled_out(column, words)
    if decimal == "." and (floats := _as_floats(pc.coalesce(known, column))) is not None:
        return floats
    if pc.any(_unknown(column, decimal, words)).as_py():
        return None
    plain = pc.replace_substring_regex(column, f"[{',' if decimal == '.' else '.'}{_GAPS}]|^[+]", "")
    plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), "−", "-")
    return pc.cast(pc.coalesce(known, plain), pa.float64())


def _durations(column: pa.Array, words: dict[str, str]) -> pa.Array | None:
    """In seconds, if every cell is a duration or a known word. Beside those, a bare number other than 0 has no unit."""
    distinct = pc.unique(column).drop_null()
    seconds = []
    for cell in distinct.to_pylist():
        if (own := words.get(cell.lower(), 0 if cell == "0" else in_seconds(cell))) is None:
            return None
        seconds.append(float(own))
    return pa.array(seconds, pa.float64()).take(pc.index_in(column, distinct))


def _refusal(
    columns: dict[int, pa.Array], decimal: str, words: dict[str, str], place: Place, failed: list[str] | None
) -> Doubt:
    """For columns with words that are not known. `failed` is None unless --failed applies to them."""
    masks = {j: _unknown(column, decimal, words) for j, column in columns.items()}
    for j, column in columns.items():  # among durations, it is the other cells that are odd
        timed = [cell for cell in pc.unique(column.filter(masks[j])).to_pylist() if in_seconds(cell) is not None]
        others = pc.and_not(masks[j], pc.is_in(column, pa.array(timed, column.type)))
        masks[j] = others if pc.any(others).as_py() else masks[j]
    found = (word for j, mask in masks.items() for word in pc.unique(columns[j].filter(mask))[:100].to_pylist())
    odd, first = list(dict.fromkeys(found)), min(columns)
    cause = f"{_first(columns[first], masks[first], first, place)}, which is not a number"
    if failed is None:
        return Doubt(cause)
    cause += f"; the words among its entries are {listed(odd, 12)}" * (len(odd) > 1)
    if len(odd) <= 12 and all(names_a_failure(word) and "," not in word for word in odd):
        return Doubt(cause, [Reading("runs that failed", flag("failed", ",".join([*failed, *odd])))])
    return Doubt(f"{cause}; mend the file, or name with --failed the words that mean failure")


def to_numbers(
    column_at: Callable[[int], pa.Array],
    chosen: Sequence[int],
    delimiter: str,
    place: Place,
    settings: Settings,
    notes: list[str],
    may_fail: bool = False,
) -> np.ndarray:
    """[rows, chosen columns], with NaN for a missing cell. If they `may_fail`, the entries of --failed are infinite."""

    def column(j: int) -> pa.Array:
        return column_at(chosen[j])

    def local(row: int, j: int) -> str:
        return place(row, chosen[j])

    decimal = settings.decimal or _decimal_mark(column, len(chosen), delimiter, local)
    if decimal == "," and "decimal commas" not in notes:
        notes.append("decimal commas")
    words = _WORDS | dict.fromkeys(settings.failures if may_fail else (), "inf")
    floats: list[Any] = [_convert(column(j), decimal, words) for j in range(len(chosen))]
    if timed := [j for j, own in enumerate(floats) if own is None]:
        floats = [_durations(column(j), words) if own is None else own for j, own in enumerate(floats)]
        notes += ["durations in seconds"] * (floats[timed[0]] is not None and "durations in seconds" not in notes)
        if plain := [j for j in range(len(chosen)) if j not in timed and floats[j].null_count < len(floats[j])]:
            notes.append(Warn(f"{local(0, plain[0])} has no unit beside durations, so its column was taken as seconds"))
    if odd := {j: column(j) for j, own in enumerate(floats) if own is None}:
        raise _refusal(odd, decimal, words, local, (settings.failed or []) if may_fail else None)
    numbers, step = np.empty((len(floats[0]), len(chosen))), max(2048, 2**16 // len(chosen))
    # A block of rows stays in the cache while it is transposed.
    block = np.empty((len(chosen), min(step, len(numbers))))
    for start in range(0, len(numbers), step):
        rows = numbers[start : start + step]
        for j, values in enumerate(floats):
            block[j, : len(rows)] = values.slice(start, step).to_numpy(zero_copy_only=False)
        rows[:] = block[:, : len(rows)].T
    if may_fail and settings.failed:
        numbers[np.isin(numbers, settings.failed_numbers)] = np.inf
        notes.append(f"{listed(settings.failed, 12)} taken as infinite")
    return numbers
