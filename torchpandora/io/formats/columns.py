"""A table of named columns, which every format becomes before its columns are given roles."""

import functools
import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ...arguments import one_of
from ...text import look, places_by_name
from ..vocabulary import is_failure, is_measure
from .cells import is_missing, is_number, is_text, is_value
from .codes import Column
from .durations import is_clock, is_duration
from .labels import Labels

_SAMPLE = 400
TEXT, WHOLE, REAL = "text", "whole", "real"


class Columns:
    """Each column is numbers, booleans or trimmed text. `line` gives a row's place in the file."""

    made_up: Sequence[int] = ()  # columns of files' names and nested keys: their names and places say nothing
    failures: frozenset[str] = frozenset()  # words that stand for values, by --failed
    in_seconds: Sequence[int] = ()  # columns that were typed as durations
    nested: Sequence[int] = ()  # columns whose cells are lists or records, spelled as JSON
    notes: Sequence[str] = ()  # on how it was made
    deeper: Callable[[], "Columns"] | None = None  # the table with its lists of records unfolded, if it has any

    def __init__(
        self,
        names: list[str] | None,
        shape: tuple[int, int],
        column: Callable[[int], Column],
        line: Callable[[int], int | str],
        delimiter: str = "",
        typed: Callable[[int], Column] | None = None,
    ) -> None:
        """`typed` gives a column as its text, where `column` has it as numbers already."""
        self.names, (self.rows, self.width), self.column, self.line = names, shape, column, line
        self.delimiter, self.typed = delimiter, typed or column
        self.labels = functools.cache(lambda j: Labels.of(self.typed(j)))
        self.key = functools.cache(lambda columns: Labels.joined(self.labels_of(*columns)))
        self.kind, self.sample = functools.cache(self._kind), functools.cache(self._sample)

    def of_rows(self, kept: np.ndarray) -> "Columns":
        column, typed = (functools.cache(lambda j, own=own: own(j).take(kept)) for own in (self.column, self.typed))
        return Columns(
            self.names, (len(kept), self.width), column, lambda row: self.line(kept[row]), self.delimiter, typed
        )

    def labels_of(self, *columns: int) -> list[Labels]:
        if self.rows < 100_000:
            return [*map(self.labels, columns)]
        with ThreadPoolExecutor() as pool:
            return [*pool.map(self.labels, columns)]

    def name(self, j: int) -> str:
        return self.names[j] if self.names else ""

    def title(self, j: int) -> str:
        return repr(self.name(j)) if self.name(j) else str(j + 1)

    def titles(self, columns: Sequence[int]) -> str:
        return " with ".join(map(self.title, columns))

    def place(self, row: int, j: int) -> str:
        return f"row {self.line(row)}, column {self.title(j)}"

    def spelled(self, columns: Sequence[int]) -> str:
        """For an option: by name, or by number where the name would not do."""
        names = self.names or []
        usable = (names and re.fullmatch(r"[^-,`][^,`]*", names[j]) and names[j].isprintable() for j in columns)
        return ",".join(
            names[j] if plain and names.index(names[j]) == j else str(j + 1)
            for j, plain in zip(columns, usable, strict=True)
        )

    def find(self, wanted: Sequence[str]) -> list[int]:
        """Columns by name, in any letter case if only one fits, or else by number from 1."""
        place_of = places_by_name(self.names or []) if wanted else None
        return [self._found(str(name), place_of(str(name))) for name in wanted if place_of]

    def _found(self, name: str, place: int | None) -> int:
        if place is not None:
            return place
        alike = [j for j, own in enumerate(self.names or ()) if look(own).casefold() == look(name).casefold()]
        if len(alike) > 1:
            raise ValueError(
                f"{name!r} could be column {' or '.join(map(self.title, alike))}; spell it as the file does"
            )
        numbers = [str(j + 1) for j in range(self.width)]
        if not alike and name not in numbers:
            one_of(name, self.names or numbers, "column")
        return alike[0] if alike else int(name) - 1

    def find_list(self, wanted: Sequence[str] | str | None) -> list[int]:
        """The same for a comma list, unless a column has all of it as its name."""
        parts = [part.strip() for part in wanted.split(",")] if isinstance(wanted, str) else list(wanted or ())
        whole = [j for j, own in enumerate(self.names or ()) if len(parts) > 1 and re.split(r"\s*,\s*", own) == parts]
        return whole[:1] or self.find(parts)

    def _sample(self, j: int) -> list[str]:
        """Its cells at the start, and further on, as text. Those that are missing are left out."""
        column = self.column(j)
        starts = (0,) if self.rows <= _SAMPLE else (0, self.rows // 2, self.rows - _SAMPLE // 4)
        cells = (cell for start in starts for cell in column.slice(start, _SAMPLE // (4 if start else 1)).to_pylist())
        spelled = (f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else str(cell) for cell in cells)
        return [cell for cell in spelled if not is_missing(cell)]

    def is_text(self, j: int) -> bool:
        return is_text(self.column(j)) and self.kind(j) == TEXT

    def has_numbers(self, j: int) -> bool:
        return any(map(is_number, self.sample(j))) or (self.is_timed(j) and self.kind(j) == REAL)

    def _spelled_as(self, j: int, test: Callable[[str], bool]) -> bool:
        """Whether most of its words are such cells. A stray one is refused when the column is read."""
        words = [cell for cell in self.sample(j) if not self._is_entry(cell)] if is_text(self.column(j)) else []
        return 4 * sum(map(test, words)) > 3 * len(words)

    def _is_entry(self, cell: str) -> bool:
        return is_value(cell) or is_failure(cell) or cell.lower() in self.failures

    def is_timed(self, j: int) -> bool:
        return self._spelled_as(j, is_duration)

    def is_clock(self, j: int) -> bool:
        return self._spelled_as(j, is_clock)

    def _measures_time(self, j: int) -> bool:
        """Durations that recur, as 1s and 5s do, may be names. Beside numbers, clock times may say when a run began."""
        cells, others = self.sample(j), [other for other in range(1, min(self.width, 40)) if other != j]
        if j == 0 and others:
            return self.is_timed(1) and cells != sorted(cells)
        if is_measure(self.name(j)) or (others and all(map(self.is_timed, others))):
            return True
        if self.is_clock(j):
            return not any(is_number(cell) for other in others for cell in self.sample(other))
        return 2 * len(set(cells)) > len(cells)

    def _kind(self, j: int) -> str:
        """A word for a failure stands where a number would."""
        cells = self.sample(j)
        if cells and all(re.fullmatch(r"[0-9]{1,19}", cell) for cell in cells):
            return WHOLE
        if not is_text(self.column(j)):
            return REAL
        if not (words := sum(not self._is_entry(cell) for cell in cells)) or (
            self.is_timed(j) and self._measures_time(j)
        ):
            return REAL
        return TEXT if 2 * words >= len(cells) or not any(map(is_number, cells)) else REAL

    def is_flag(self, j: int) -> bool:
        """Whether it holds only 0 and 1, or their words."""
        flags = {"0", "1", "true", "false", "yes", "no", "0.0", "1.0"}
        return {cell.lower() for cell in self.sample(j)} <= flags and self.labels(j).count <= 4
