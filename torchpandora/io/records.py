"""JSON and JSON Lines: a record is a row."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa

from .binary import as_columns
from .columns import Columns
from .settings import Settings

_RECORD = r'\[?\s*\{\s*("([^"\\]|\\.)*"\s*:|\})'


def is_json(lines: Iterator[str]) -> bool:
    """Records below a comment or a line of a log count too, so that they are refused and never taken for baskets."""
    first = [line[:200].strip() for line, _ in zip(lines, range(20), strict=False)]
    if re.match(_RECORD + r"|\[\s*\[[^\]]*\]\s*[,\]]", "".join(first)):
        return True
    # Inside a quoted cell of a CSV file, the quotes of a record are doubled.
    return any(re.match(r'\[?\s*\{\s*"[^"]+"\s*:', "".join(first[place:])) for place in range(len(first)))


def _flat(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _records(lines: Iterable[str]) -> tuple[list[Any], list[int]]:
    """The records, and the line or the number of each."""
    text, decoder, found, numbers = "".join(lines), json.JSONDecoder(), [], []
    place, counted, line, gap = 0, 0, 1, re.compile(r"[\s\x1e]*")
    try:
        while (place := gap.match(text, place).end()) < len(text):  # type: ignore[union-attr]
            line, counted = line + text.count("\n", counted, place), place
            record, place = decoder.raw_decode(text, place)
            found.append(record)
            numbers.append(line)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"it is not valid JSON ({error})") from None
    if len(found) > 1:
        return found, numbers
    whole = found[0]
    if isinstance(whole, dict):
        lists = [value for value in whole.values() if isinstance(value, list) and value and isinstance(value[0], dict)]
        if len(lists) > 1 or (not lists and any(isinstance(value, list | dict) for value in whole.values())):
            raise ValueError("it is JSON, but not one list of records; write a record for each round and box")
        whole = lists[0] if lists else found
    return whole, list(range(1, len(whole) + 1))


def _array(cells: list[Any]) -> pa.Array:
    if not any(isinstance(cell, list) for cell in cells):
        try:
            return pa.array(cells)
        except (pa.ArrowException, OverflowError, UnicodeError):
            pass
    spelled = (cell if isinstance(cell, str | None) else json.dumps(cell) for cell in cells)
    return pa.array([cell and cell.encode(errors="replace").decode() for cell in spelled], pa.large_string())


def read_records(lines: Iterable[str], settings: Settings) -> Columns:
    records, numbers = _records(lines)
    if odd := [number for record, number in zip(records, numbers, strict=True) if not isinstance(record, dict)]:
        raise ValueError(f"row {odd[0]} is not a JSON record, with a name for each field")
    rows = [dict(_flat(record)) for record in records]
    names = list(dict.fromkeys(name for row in rows for name in row))
    settings.admit("cells", len(rows) * len(names))
    table = as_columns(names, [_array([row.get(name) for row in rows]) for name in names], len(rows))
    table.line = numbers.__getitem__
    return table
