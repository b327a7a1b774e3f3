"""A rectangular table, and the evidence that its columns give."""

import functools
import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..arguments import one_of
from ..text import look, tidy
from .cells import is_missing, is_text, is_value

_SAMPLE = 400
TEXT, WHOLE, REAL = "text", "whole", "real"


def _encoded(column: pa.Array | pa.ChunkedArray) -> tuple[np.ndarray, pa.Array]:
    """Codes and distinct cells. Comparing is quicker than hashing, and a long table's labels come in runs or cycles."""
    rows = len(column)
    if rows > 4 * _SAMPLE and not column.null_count:
        if 4 * pc.count_distinct(column[:_SAMPLE]).as_py() <= _SAMPLE and column[0] == column[1]:
            changes = np.asarray(pc.not_equal(column[1:], column[:-1]))
            starts = np.r_[0, np.flatnonzero(changes) + 1]
            codes, distinct = _hashed(column.filter(pa.array(np.r_[True, changes])))
            return codes.repeat(np.diff(starts, append=rows)), distinct
        period = pc.index(column[1 : rows // 4], column[0]).as_py() + 1
        if period and all(column[period : period + size].equals(column[:size]) for size in (_SAMPLE, rows - period)):
            codes, distinct = _hashed(column[:period])
            return np.tile(codes, -(-rows // period))[:rows], distinct
    return _hashed(column)


def _hashed(column: pa.Array | pa.ChunkedArray) -> tuple[np.ndarray, pa.Array]:
    coded = pc.dictionary_encode(column, null_encoding="encode")
    coded = coded.combine_chunks() if isinstance(coded, pa.ChunkedArray) else coded
    return coded.indices.to_numpy(), coded.dictionary


class Labels(NamedTuple):
    """A column as codes into its distinct cells, which are in order of first appearance. An empty cell is ""."""

    codes: np.ndarray
    distinct: pa.Array

    @classmethod
    def of(cls, column: pa.Array | pa.ChunkedArray) -> "Labels":
        codes, cells = _encoded(column)
        distinct = pc.fill_null(pc.cast(cells, pa.large_string()), "")
        simple = pc.all(pc.ascii_is_alnum(distinct)).as_py()  # far quicker than the pattern
        if simple or not pc.any(pc.match_substring_regex(distinct, r"[^ -~]|  |^$")).as_py():
            return cls(codes, distinct)
        first: dict[str, tuple[int, str]] = {}
        merged = [first.setdefault(look(name), (len(first), tidy(name)))[0] for name in distinct.to_pylist()]
        return cls(np.array(merged, np.int32)[codes], pa.array([name for _, name in first.values()], pa.large_string()))

    @property
    def names(self) -> list[str]:
        return self.distinct.to_pylist()

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.distinct)

    @property
    def grouped(self) -> bool:
        """Whether equal cells stand together."""
        return 1 < self.count == 1 + np.count_nonzero(self.codes[1:] != self.codes[:-1])


class Columns:
    """Each column is numbers, booleans or trimmed text. `line` gives a row's place in the file."""

    def __init__(
        self,
        names: list[str] | None,
        shape: tuple[int, int],
        column: Callable[[int], pa.Array | pa.ChunkedArray],
        line: Callable[[int], int],
        delimiter: str = "",
    ) -> None:
        self.names, (self.rows, self.width), self.column, self.line = names, shape, column, line
        self.delimiter = delimiter
        self.labels = functools.cache(lambda j: Labels.of(self.column(j)))
        self.kind = functools.cache(self._kind)

    def labels_of(self, *columns: int) -> list[Labels]:
        if self.rows < 100_000:
            return [*map(self.labels, columns)]
        with ThreadPoolExecutor() as pool:
            return [*pool.map(self.labels, columns)]

    def name(self, j: int) -> str:
        return self.names[j] if self.names else ""

    def title(self, j: int) -> str:
        return repr(self.name(j)) if self.name(j) else str(j + 1)

    def place(self, row: int, j: int) -> str:
        return f"row {self.line(row)}, column {self.title(j)}"

    def spelled(self, columns: Sequence[int]) -> str:
        """For an option: by name, or by number where the name would not do."""
        names = self.names or []
        usable = (names and names[j] and "," not in names[j] and names[j][0] != "-" for j in columns)
        return ",".join(
            names[j] if plain and names.index(names[j]) == j else str(j + 1)
            for j, plain in zip(columns, usable, strict=True)
        )

    def find(self, wanted: Sequence[str]) -> list[int]:
        """Columns by name or, failing that, by number from 1."""
        places = {str(j + 1): j for j in range(self.width)} if wanted else {}
        places |= {look(name): j for j, name in reversed(list(enumerate(self.names or ()))) if wanted}
        for name in wanted:
            if look(str(name)) not in places:
                one_of(name, self.names or places, "column")
        return [places[look(str(name))] for name in wanted]

    def sample(self, j: int) -> list[str]:
        """Its cells at the start, and further on, as text. Those that are missing are left out."""
        column = self.column(j)
        starts = (0,) if self.rows <= _SAMPLE else (0, self.rows // 2, self.rows - _SAMPLE // 4)
        cells = (cell for start in starts for cell in column.slice(start, _SAMPLE // (4 if start else 1)).to_pylist())
        spelled = (f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else str(cell) for cell in cells)
        return [cell for cell in spelled if not is_missing(cell)]

    def is_text(self, j: int) -> bool:
        return is_text(self.column(j)) and self.kind(j) == TEXT

    def _kind(self, j: int) -> str:
        cells = self.sample(j)
        if cells and all(re.fullmatch(r"[0-9]{1,19}", cell) for cell in cells):
            return WHOLE
        return (
            TEXT
            if is_text(self.column(j)) and 2 * sum(not is_value(cell) for cell in cells) >= len(cells) > 0
            else REAL
        )

    def is_flag(self, j: int) -> bool:
        """Whether it holds only 0 and 1, or their words."""
        flags = {"0", "1", "true", "false", "yes", "no", "0.0", "1.0"}
        return {cell.lower() for cell in self.sample(j)} <= flags and self.labels(j).count <= 4
