"""Files that go with the rounds: a cost for each box, and features or advice for each round."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...text import IS, MOST_WORDS, look, places_by_name
from ..doubt import counted, listed
from ..formats.cells import is_value, to_numbers
from ..formats.columns import Columns
from ..formats.sources import Rows, cells_of, columns_of, is_path, reading
from ..settings import Settings
from ..table import Entries, Sets
from ..vocabulary import ID_NAME, role_of
from .tables import check_costs


def _plain(settings: Settings, **changes: Any) -> Settings:
    """The options of the main file do not describe its companions, but its limits hold."""
    limits = {name: getattr(settings, name) for name in ("max_boxes", "max_cells", "max_bytes")}
    return Settings(**{"format": "table", **limits, **changes})


def _label(what: str, source: Any) -> str:
    return f"the {what} in {source}" if is_path(source) else f"the {what}"


def read_costs(source: Any, names: list[str], settings: Settings, notes: list[str]) -> np.ndarray:
    """[boxes], from rows of (box, cost), or a mapping or a series by name."""
    if getattr(source, "ndim", 0) == 1 and hasattr(source, "iloc"):
        source = {"box": list(map(str, source.index)), "cost": source.tolist()}
    elif isinstance(source, Mapping) and not any(
        isinstance(own, list | tuple) or getattr(own, "ndim", 0) for own in source.values()
    ):
        source = {
            "box": list(map(str, source)),
            "cost": [str(own.item() if hasattr(own, "item") else own) for own in source.values()],
        }
    with reading(_label("costs", source)):
        table = cells_of(source, plain := _plain(settings), [])
        if isinstance(table, Rows):
            last = next(
                cells[-1]
                for r in range(len(table.first))
                if len(cells := table.first.row(r)) > 1 or r + 1 == len(table.first)
            )
            table = table.as_columns(dataclasses.replace(plain, header=not is_value(last)), [])
        if not isinstance(table, Columns) or table.width not in (2, 3) or (table.width == 3 and table.name(0)):
            raise ValueError("it must have two columns: box, cost")
        box, cost = range(table.width - 2, table.width)
        if table.is_text(cost) and not table.is_text(box) and table.name(cost) != "cost":
            box, cost = cost, box
        labels, costs = (
            table.labels(box).typed or table.labels(box),
            to_numbers(table.column, [cost], table.delimiter, table.place, plain, [])[:, 0],
        )
        if labels.count < table.rows:
            row = int(np.argmax(labels.codes != np.arange(table.rows)))
            raise ValueError(f"row {table.line(row)} lists box {labels.names[labels.codes[row]]!r} again")
        check_costs(table, cost, costs)
        places = list(map(places_by_name(labels.names), names))
        if lacking := [name for name, place in zip(names, places, strict=True) if place is None]:
            raise ValueError(f"it has no row for box {listed(lacking)}")
    spare = f", which also has {counted(labels.count - len(names), 'other box')}" * (labels.count > len(names))
    notes.append(f"a cost for each box{spare}")
    return costs[np.array(places)]


def _id_columns(table: Columns, id_name: str) -> tuple[int, ...]:
    """Those named as the rounds' own are, or else the one that looks like it."""
    names = [name.casefold() for name in table.names or ()]
    for wanted in ([id_name.casefold()], id_name.casefold().split(",")):
        if id_name and set(wanted) <= set(names):
            return tuple(map(names.index, wanted))
    first = [j for j in range(min(table.width, 2)) if table.name(j)]
    named = [j for j in first if ID_NAME.fullmatch(table.name(j)) or role_of(table.name(j)) == 1]
    unnamed = table.width > 1 and (table.is_text(0) or (table.names and not table.name(0)))
    return tuple(named[:1]) or (0,) * bool(unnamed)


def _matched(
    table: Columns, ids: tuple[int, ...], found: Entries | Sets, rounds: int, numbers: np.ndarray
) -> tuple[np.ndarray, str]:
    """A row for each round, and how they were matched."""
    if not ids or found.ids is None:
        if table.rows != rounds:
            raise ValueError(
                f"it has {counted(table.rows, 'row')} for {counted(rounds, 'round')}, "
                "and there are no ids to match them by"
            )
        return numbers, "row by row"
    labels, wanted = table.key(ids), [look(name) for name in found.ids().to_pylist()]
    own = [look(name) for name in labels.names]
    if [own[code] for code in labels.codes] == wanted:
        return numbers, "row by row, as the ids are identical"
    firsts = np.unique(labels.codes, return_index=True)[1]
    first = numbers[firsts[labels.codes]]
    differs = ~((numbers == first) | (np.isnan(numbers) & np.isnan(first))).all(1)
    if differs.any() and "repetition" not in (table.names or ()):
        row = int(differs.argmax())
        raise ValueError(
            f"row {table.line(row)} has the id {own[labels.codes[row]]!r} again, with other numbers; "
            "ids that repeat must be those of the rounds, in the same order"
        )
    place = dict(zip(own, firsts.tolist(), strict=True))
    if lacking := list(dict.fromkeys(name for name in wanted if name not in place)):
        raise ValueError(f"its ids, such as {own[0]!r}, do not match: it has no row for round {listed(lacking, 3)}")
    return numbers[[place[name] for name in wanted]], f"by the ids in {table.titles(ids)}"


def _features_of(table: Columns, ids: tuple[int, ...], settings: Settings) -> tuple[np.ndarray, list[str]]:
    """[rows, d], and the name of each. A column of words becomes a column of 0 and 1 for each word."""
    unnamed = [j for j in range(table.width) if table.names and table.name(j) in ("", "repetition")]
    chosen = [j for j in range(table.width) if j not in ids and j not in unnamed]
    words = [j for j in chosen if table.is_text(j)]
    if many := [j for j in words if table.labels(j).count > MOST_WORDS]:
        raise ValueError(f"column {table.title(many[0])} holds free text; leave it out, or turn it into numbers")
    numeric = [j for j in chosen if j not in words]
    parts = [to_numbers(table.column, numeric, table.delimiter, table.place, settings, [])] if numeric else []
    names = [table.name(j) or str(j + 1) for j in numeric]
    for j, labels in ((j, table.labels(j)) for j in words):
        parts.append(np.eye(labels.count)[labels.codes][:, np.argsort(labels.names)])
        names += [f"{table.name(j) or j + 1}{IS}{word}" for word in np.sort(labels.names)]
    if not parts:
        raise ValueError("it has ids but no features")
    return np.hstack(parts), names


def _finite(features: np.ndarray, notes: list[str]) -> np.ndarray:
    if (endless := np.isinf(features)).any():
        notes.append(f"{counted(int(endless.sum()), 'infinite feature')} taken as missing")
    return np.where(endless, np.nan, features)


def read_features(
    source: Any, found: Entries | Sets, rounds: int, settings: Settings, notes: list[str]
) -> tuple[np.ndarray, list[str]]:
    """[rounds, d], and their names."""
    with reading(_label("features", source)):
        table = columns_of(source, plain := _plain(settings))
        features, names = _features_of(table, ids := _id_columns(table, found.id_name), plain)
        features, how = _matched(table, ids, found, rounds, features)
    notes.append(f"{counted(features.shape[1], 'feature')}, matched {how}")
    return _finite(features, notes), names


def read_new_features(source: Any, known: list[str], settings: Settings) -> tuple[list[str], np.ndarray]:
    """The ids of new rounds, and their features [rows, d] in the order of the names `known`. A new word is none."""
    with reading(f"the new features in {source}"):
        table = columns_of(source, plain := _plain(settings))
        columns = [table.name(j) or str(j + 1) for j in range(table.width)]
        needed = [name if name in columns else name.partition(IS)[0] for name in known]
        if lacking := [name for name in dict.fromkeys(needed) if name not in columns]:
            raise ValueError(f"it has no column for the feature {listed(lacking)}")
        features = np.zeros((table.rows, len(known)))
        for place, (name, j) in enumerate(zip(known, map(columns.index, needed), strict=True)):
            if name == columns[j]:
                features[:, place] = to_numbers(table.column, [j], table.delimiter, table.place, plain, [])[:, 0]
            else:
                words = table.labels(j)
                features[:, place] = np.array([word == name.partition(IS)[2] for word in words.names])[words.codes]
        if not (ids := _id_columns(table, "")) or columns[ids[0]] in needed:
            return [str(row + 1) for row in range(table.rows)], _finite(features, [])
        return table.key(ids).cells.to_pylist(), _finite(features, [])


def read_advice(source: Any, found: Entries | Sets, rounds: int, settings: Settings, notes: list[str]) -> np.ndarray:
    """[rounds, boxes], from a table with a column of scores for each box. A box with no score goes last."""
    with reading(_label("advice", source)):
        table = columns_of(source, plain := _plain(settings, header=True))
        places = list(map(places_by_name(table.names or []), found.names))
        if lacking := [name for name, place in zip(found.names, places, strict=True) if place is None]:
            raise ValueError(f"it has no column for box {listed(lacking)}")
        chosen, ids = [place for place in places if place is not None], _id_columns(table, found.id_name)
        scores = to_numbers(table.column, chosen, table.delimiter, table.place, plain, [])
        scores, how = _matched(table, () if set(ids) & set(chosen) else ids, found, rounds, scores)
    notes.append(f"advice, matched {how}")
    return np.where(np.isnan(scores), -np.inf, scores)
