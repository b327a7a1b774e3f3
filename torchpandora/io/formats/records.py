"""JSON and JSON Lines: a record is a row, and the keys that records are nested under become columns."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa

from .. import vocabulary
from ..doubt import Warn, counted
from ..settings import Settings
from .binary import as_columns
from .cells import is_number
from .columns import Columns
from .several import natural

_RECORD = r'\[?\s*\{\s*("([^"\\]|\\.)*"\s*:|\})'
_DEEPEST = 32
Row = dict[str, Any]


def is_json(lines: Iterator[str]) -> bool:
    """Records below a comment or a line of a log count too, so that they are refused and never taken for baskets."""
    first = [line[:200].strip() for line, _ in zip(lines, range(20), strict=False)]
    if re.match(_RECORD + r"|\[\s*\[(\s*\[|[^\]]*\]\s*[,\]])", "".join(first)):
        return True
    # Inside a quoted cell of a CSV file, the quotes of a record are doubled.
    return any(re.match(r'\[?\s*\{\s*"[^"]+"\s*:', "".join(first[place:])) for place in range(len(first)))


def _once_each(pairs: list[tuple[str, Any]]) -> Row:
    if len(record := dict(pairs)) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"a JSON object has the key {next(key for key in record if keys.count(key) > 1)!r} twice")
    return record


def _documents(text: str, settings: Settings) -> tuple[list[Any], list[int]]:
    """Each with its line. Numbers stay as they were typed, since 2.1 and 2.10 may be two names."""
    as_typed = None if settings.decimal == "," else str
    decoder = json.JSONDecoder(parse_float=as_typed, parse_int=as_typed, object_pairs_hook=_once_each)
    found, numbers, place, counted, line, gap = [], [], 0, 0, 1, re.compile(r"[\s\x1e]*")
    try:
        while (place := gap.match(text, place).end()) < len(text):  # type: ignore[union-attr]
            line, counted = line + text.count("\n", counted, place), place
            document, place = decoder.raw_decode(text, place)
            found.append(document)
            numbers.append(line)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"it is not valid JSON ({error})") from None
    return found, numbers


def _check_depth(depth: int) -> None:
    if depth > _DEEPEST:
        raise ValueError(f"it is JSON that is nested more than {_DEEPEST} deep")


def _flat(record: Row, prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    _check_depth(depth)
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.", depth + 1)
        else:
            yield prefix + key, value


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _is_series(value: Any) -> bool:
    return isinstance(value, list) and len(value) > 1 and all(is_number(str(item)) for item in value)


def _is_nested(value: Any) -> bool:
    return isinstance(value, dict | list) and bool(value)


def _holds_records(node: Any) -> bool:
    return any(map(_is_nested, node.values() if isinstance(node, dict) else node))


def _is_mapping(node: Row, keys: int) -> bool:
    """Whether its keys are data, and not the names of fields. `keys` counts those that it is nested under."""
    values = list(node.values())
    if all(isinstance(value, dict) for value in values):
        alike = keys == 0 and len({_holds_records(value) for value in values if value}) == 1
        return len(values) == 1 or bool(values[0].keys() & values[1].keys()) or alike
    if all(isinstance(value, list) for value in values):
        return not any(map(vocabulary.is_measure, node)) or all(map(_is_records, values))
    return keys == 1 and not any(map(_is_nested, values)) and not any(map(vocabulary.is_measure, node))


def _unfolded(node: Any, above: Row, keys: int = 0, depth: int = 0, name: str = "value") -> Iterator[Row]:
    """A row for each innermost record, with all that stands `above` it."""
    _check_depth(depth)
    if isinstance(node, list):
        for number, item in enumerate(node, 1):
            own = above if isinstance(item, dict) else above | {f"key {keys + 1}": str(number)}
            yield from (
                _unfolded(item, own, keys + 1, depth + 1, name)
                if own is not above
                else _unfolded(item, own, max(keys, 2), depth + 1)
            )
    elif not isinstance(node, dict):
        yield above | {name: node}
    elif node and _is_mapping(node, keys):
        for key, item in node.items():
            yield from _unfolded(item, above | {f"key {keys + 1}": key}, keys + 1, depth + 1, name)
    else:
        nested = [key for key, value in node.items() if _is_nested(value)]
        inner = max(nested, key=lambda key: (_holds_records(node[key]), len(node[key])), default=None)
        fields = dict(_flat({key: value for key, value in node.items() if key != inner}, "", depth))
        fields = above | {f"{name}.{key}" if key in above else key: value for key, value in fields.items()}
        yield from [fields] if inner is None else _unfolded(node[inner], fields, keys, depth + 1, inner)


def _array(cells: list[Any]) -> pa.Array:
    if not any(isinstance(cell, list | dict) for cell in cells):
        try:
            return pa.array(cells)
        except (pa.ArrowException, OverflowError, UnicodeError):
            pass
    spelled = (cell if isinstance(cell, str | None) else json.dumps(cell) for cell in cells)
    return pa.array([cell and cell.encode(errors="replace").decode() for cell in spelled], pa.large_string())


def _as_table(rows: list[Row], settings: Settings) -> Columns:
    names = list(dict.fromkeys(name for row in rows for name in row))
    settings.admit("cells", len(rows) * len(names))
    return as_columns(names, [_array([row.get(name) for row in rows]) for name in names], len(rows))


def _deeper(whole: Any, settings: Settings) -> Columns:
    """What stands above many rows is repeated in each, so the size is counted before any is kept."""
    cells = size = 0
    for row in _unfolded(whole, {}):
        cells += len(row)
        size += sum(len(name) + len(cell if isinstance(cell, str) else str(cell)) for name, cell in row.items())
        settings.admit("cells", cells)
        settings.admit("bytes", size)
    rows = list(_unfolded(whole, {}))
    innermost = max((name for row in rows for name in row if re.fullmatch(r"key \d+", name)), key=natural, default=None)
    whole_rows = [row for row in rows if innermost is None or innermost in row]
    table = _as_table(whole_rows, settings)
    if shallow := len(rows) - len(whole_rows):
        table.notes = [Warn(f"left out {counted(shallow, 'record')} with nothing nested as deep as {innermost!r}")]
    table.made_up = [j for j, name in enumerate(table.names or ()) if re.fullmatch(r"key \d+", name)]
    return table


def _by_column(whole: Row) -> list[Row] | None:
    """The records of a list for each column, or of pandas' split form."""
    if whole.keys() - {"index"} == {"columns", "data"} and all(isinstance(own, list) for own in whole.values()):
        rows = whole["data"]
        fits = all(isinstance(row, list) and len(row) == len(whole["columns"]) for row in rows)
        return [dict(zip(map(str, whole["columns"]), row, strict=True)) for row in rows] if fits else None
    lists = [own for own in whole.values() if isinstance(own, list) and not any(map(_is_nested, own))]
    if len(lists) == len(whole) and len(set(map(len, lists))) == 1:
        return [dict(zip(whole, row, strict=True)) for row in zip(*lists, strict=True)]
    return None


def read_records(lines: Iterable[str], settings: Settings) -> Columns:
    documents, numbers = _documents("".join(lines), settings)
    whole = records = documents[0] if len(documents) == 1 else documents
    if isinstance(whole, dict):
        lists = [value for value in whole.values() if _is_records(value)]
        plain = not any(isinstance(value, list | dict) for value in whole.values())
        records = lists[0] if len(lists) == 1 else [whole] if plain else _by_column(whole)
        if records is None:
            return _deeper(whole, settings)
    numbers = numbers if len(documents) > 1 else list(range(1, len(records) + 1))
    if odd := [number for record, number in zip(records, numbers, strict=True) if not isinstance(record, dict)]:
        raise ValueError(f"row {odd[0]} is not a JSON record, with a name for each field")
    rows = [dict(_flat(record)) for record in records]
    table = _as_table(rows, settings)
    table.line = numbers.__getitem__
    nested = {name for row in rows[:100] for name, cell in row.items() if _is_records(cell) or _is_series(cell)}
    if nested:
        table.nested = [j for j, name in enumerate(table.names or ()) if name in nested]
        table.deeper = lambda: _deeper(whole, settings)
    return table
