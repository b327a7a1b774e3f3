"""What a reader finds in a file, before it becomes a `Table`."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pyarrow as pa


@dataclasses.dataclass
class Entries:
    """A file's numbers [rounds, boxes] before they are interpreted, with NaN where one is missing."""

    numbers: np.ndarray
    names: list[str]
    where: Callable[[int, int], str]  # (round, box) -> its place in the file
    ids: Callable[[], pa.Array] | None = None  # of the rounds
    id_name: str = ""
    dates: Callable[[], pa.Array] | None = None  # the first part of the ids, if they have several
    costs: np.ndarray | None = None  # like the numbers
    absent: np.ndarray | None = None  # like the numbers: where a status says that the box was not run
    higher: str | Literal[False] | None = None  # what says that higher is better; False if something says the opposite
    unstated: bool = False  # it is a wide table, and none of its names or cells says that lower is better
    measure: str = ""  # the name of the numbers, if they have one
    marked: bool = False  # failure is marked by inf, so a finite entry is a success
    sorted_by_box: bool = False
    measured: np.ndarray | None = None  # the numbers before a status made some infinite
    cutoff: float | None = None  # the time limit, if the file states it

    def round_name(self, row: int) -> str:
        return str(row + 1) if self.ids is None else self.ids()[row].as_py()

    def _tables(self, index: Any) -> dict[str, Any]:
        tables = {name: getattr(self, name) for name in ("numbers", "costs", "absent", "measured")}
        return {name: np.ascontiguousarray(table[index]) for name, table in tables.items() if table is not None}

    def of_boxes(self, kept: np.ndarray) -> "Entries":
        names, tables = [self.names[box] for box in kept], self._tables(np.s_[:, kept])
        return dataclasses.replace(self, names=names, where=lambda row, box: self.where(row, kept[box]), **tables)

    def of_rounds(self, kept: np.ndarray) -> "Entries":
        def of_these(own: Callable[[], pa.Array] | None) -> Any:
            return own and (lambda: own().take(kept))

        changes = self._tables(kept) | {"ids": of_these(self.ids), "dates": of_these(self.dates)}
        return dataclasses.replace(self, where=lambda row, box: self.where(kept[row], box), **changes)


@dataclasses.dataclass
class Sets:
    """Baskets: round r holds boxes[starts[r] : starts[r + 1]]."""

    boxes: np.ndarray
    starts: np.ndarray
    names: list[str]
    ids: Callable[[], pa.Array] | None = None
    id_name: str = ""
    costs: np.ndarray | None = None  # [rounds, boxes]
    available: np.ndarray | None = None

    def of_rounds(self, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The boxes and the starts of these rounds."""
        sizes = np.diff(self.starts)[kept]
        starts = np.r_[0, sizes.cumsum()]
        return self.boxes[np.arange(starts[-1]) + (self.starts[kept] - starts[:-1]).repeat(sizes)], starts
