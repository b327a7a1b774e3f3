"""What a table's cells and header say of its columns: which could name rounds and boxes, and which hold statuses."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import vocabulary
from ..formats.columns import REAL, TEXT, WHOLE, Columns, Labels
from ..vocabulary import ID_NAME, is_plainly, role_of, words_in

_NARROW = 10  # up to this many columns, weak evidence of a long table is enough to ask
_KEYS = 12  # the columns that are tried in pairs
_STATUSES = 12  # the most words that a column of statuses has


class Key(NamedTuple):
    """Two columns that together tell the rows apart, as a round and a box do. The likelier round comes first."""

    named: float  # how far the header says so, from 0 to 2
    sure: bool  # chance would not give this
    columns: tuple[int, int]
    crossed: bool = True  # both columns repeat, each across the other


def pair_counts(first: Labels, second: Labels) -> np.ndarray:
    """How often each pair of cells occurs, for those that do."""
    pairs = first.codes.astype(np.int64) * second.count + second.codes
    if first.count * second.count > 8 * len(pairs):
        return np.unique(pairs, return_counts=True)[1]
    return (counts := np.bincount(pairs))[counts > 0]


def _roles(table: Columns, a: int, b: int) -> list[float]:
    """A column whose name we made up hints at the role that the other leaves."""
    roles = [0 if j in table.made_up else role_of(table.name(j)) for j in (a, b)]
    return [-other / 2 if j in table.made_up else own for j, own, other in zip((a, b), roles, roles[::-1], strict=True)]


def key_of(table: Columns, a: int, b: int) -> Key | None:
    roles, labels, rows = _roles(table, a, b), table.labels_of(a, b), table.rows
    named = abs(roles[0] - roles[1]) if roles[0] * roles[1] <= 0 else 0
    columns = (b, a) if named and roles[0] < roles[1] else (a, b)
    texts, fill = [table.kind(j) == TEXT for j in (a, b)], rows / (labels[0].count * labels[1].count)
    repeats = [4 * own.count <= 3 * rows for own in labels]
    if named >= 1.5 and (any(repeats) or all(texts) or named == 2):
        return Key(named, True, columns)
    if not all(repeats) or min(own.count for own in labels) < 2 or rows < 4:
        # A box's name beside a round that is alone, or that seldom recurs.
        placed = table.kind(columns[1]) == TEXT and columns == (table.width - 3, table.width - 2)
        hinted = role_of(table.name(columns[1])) < 0 or placed
        return Key(named, False, columns, False) if hinted and (any(texts) or named) else None
    grouped = any(own.grouped and 2 * own.count <= rows for own in labels)
    if not (grouped or any(texts) or named or fill >= 0.25):
        return None
    counts = pair_counts(*labels)
    even = counts.min() == counts.max() and (counts[0] == 1 or len(counts) == labels[0].count * labels[1].count > 4)
    crossed = len(counts) >= max(rows / 2, 1.3 * max(own.count for own in labels))
    if not (even or (crossed and (grouped or named or all(texts)))):
        return None
    # Two unrelated columns have no pair twice with a chance of about exp(−rows × fill / 2).
    sure = all(texts) or (grouped and rows >= 24) or (even and rows * fill / 2 > math.log(100 * table.width**2))
    narrow = table.width <= _NARROW and (grouped or fill >= 0.25 or any(texts))
    return Key(named, sure, columns) if sure or named or narrow else None


def _recurs(table: Columns, j: int) -> bool:
    return 0 < 2 * len(set(cells := table.sample(j))) <= len(cells)


def _numbered_keys(table: Columns, columns: Sequence[int], labels: Sequence[int]) -> list[Key]:
    """Names such as 2.1 and 2.10 look like values. They are names if they fill a grid with a column that recurs."""
    partners = [j for j in labels if table.labels(j).count < table.rows] if table.width <= _NARROW else []
    numbered = [j for j in columns if partners and table.kind(j) == REAL and _recurs(table, j)]
    pairs = (sorted(pair) for pair in itertools.product(partners, numbered))
    grids = [pair for pair in pairs if table.rows >= 4 and pair_counts(*table.labels_of(*pair)).max() == 1]
    return [key for pair in grids if (key := key_of(table, *pair)) and key.crossed]


def keys_among(table: Columns, columns: Sequence[int]) -> list[Key]:
    """Best first."""
    some = [j for place, j in enumerate(columns) if place < 40 or place >= len(columns) - 8 or table.is_text(j)]
    labels = [j for j in some if table.kind(j) != REAL]
    if table.made_up and len(varying := [j for j in labels if table.labels(j).count > 1]) > 1:
        labels = varying  # what all the records are nested under tells none from another
    labels = sorted(labels, key=lambda j: (-abs(role_of(table.name(j))), table.kind(j) != TEXT))[:_KEYS]
    found = [key for pair in itertools.combinations(sorted(labels), 2) if (key := key_of(table, *pair))]
    if not any(key.sure and key.crossed for key in found):
        found += _numbered_keys(table, some, labels)
    return sorted(
        found,
        key=lambda key: (-key.named, -sum(table.kind(j) == TEXT for j in key.columns), not key.sure, not key.crossed),
    )


def completing(table: Columns, rounds: Labels, boxes: Labels, others: Sequence[int]) -> list[int]:
    """The columns that tell apart the rows of one round and box, as a fold or a setting does."""
    cells = Labels.joined([rounds, boxes])

    def completes(j: int) -> bool:
        if (
            (table.kind(j) == REAL and not _recurs(table, j))
            or is_status(table, j)
            or vocabulary.is_measure(table.name(j))
        ):
            return False
        own = table.labels(j)
        return 1 < own.count <= 4 * table.rows / cells.count and pair_counts(cells, own).max() == 1

    return [j for j in others[:_KEYS] if completes(j)]


def is_expected(name: str) -> bool:
    return bool(words_in(name) & {"expected", "expect", "reference", "truth"})


def is_status(table: Columns, j: int) -> bool:
    """Whether it tells runs that failed from those that did not. One that never varies tells nothing."""
    cells = {cell.lower() for cell in table.sample(j)}
    if table.has_numbers(j) or len(cells) > _STATUSES or is_expected(table.name(j)) or table.is_flag(j):
        return False
    cells = {cell.lower() for cell in table.labels(j).distinct[:50].to_pylist()} - {""}
    failures = any(map(vocabulary.names_a_failure, cells))
    name = table.name(j)
    if words_in(name) & vocabulary.STATUS and is_plainly(name, vocabulary.STATUS | vocabulary.ROUND | vocabulary.BOX):
        return len(cells) > 1 or failures
    known = vocabulary.SUCCESS | vocabulary.FAILURE
    return len(cells) > 1 and table.kind(j) == TEXT and bool(cells & known)


def is_counter(table: Columns, j: int) -> bool:
    """Whether it holds whole numbers that count or name the rows, by its header or by how they rise."""
    if table.kind(j) != WHOLE:
        return False
    words, squeezed = words_in(table.name(j)), "".join(filter(str.isalnum, table.name(j).lower()))
    if words <= vocabulary.COUNTER | {"id", "nr", "num", squeezed} and words & vocabulary.COUNTER:
        return True
    steps = np.diff([float(cell) for cell in table.sample(j)[:400]])
    rising = len(steps) >= 5 and (steps >= 0).all() and np.count_nonzero(steps) >= 2
    return bool(rising or (len(steps) >= 2 and (steps == 1).all()))


def is_id(table: Columns, j: int) -> bool:
    return is_counter(table, j) or bool(table.name(j) and ID_NAME.fullmatch(table.name(j)))


def status_words(table: Columns, columns: Sequence[int]) -> list[str] | None:
    """The few words that these columns hold, if they hold nothing else: passed, failed and the like."""
    some = columns[:40]
    if not any(map(table.is_text, some)) or any(map(table.has_numbers, some)):
        return None
    words = list(dict.fromkeys(word for j in columns for word in table.labels(j).distinct[:50].to_pylist() if word))
    recur = 2 * len(words) <= table.rows * len(columns) or any(map(vocabulary.names_a_failure, words))
    return words if len(words) <= _STATUSES and recur else None
