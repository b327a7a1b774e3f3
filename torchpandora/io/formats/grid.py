"""Rows of text cells, which may be ragged, held in Arrow."""

import dataclasses
import itertools
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

SPACES = " \t\r\n\u00a0\u202f\u2009\u3000\u200b\ufeff"


@dataclasses.dataclass(frozen=True)
class Grid:
    """Row r is cells[starts[r] : starts[r] + lengths[r]], and stood on line lines[r]. No row is empty."""

    cells: pa.Array
    starts: np.ndarray
    lengths: np.ndarray
    used: np.ndarray  # a row's length without its trailing empty cells
    lines: np.ndarray

    @classmethod
    def of(cls, rows: Iterable[tuple[int, list[str]]]) -> "Grid":
        """From (line number, cells). Cells are trimmed."""
        pieces, offset, rows = [], 0, iter(rows)
        while block := list(itertools.islice(rows, 1024)):
            lists = pa.array([cells for _, cells in block], pa.list_(pa.large_string()))
            cells, bounds = pc.utf8_trim(lists.values, SPACES), lists.offsets.to_numpy().astype(np.int64)
            filled = np.arange(1, len(cells) + 1) * (pc.binary_length(cells).to_numpy() > 0)
            used = np.maximum.accumulate(np.r_[0, filled])[bounds[1:]] - bounds[:-1]
            shape = np.stack([offset + bounds[:-1], np.diff(bounds), used, [line for line, _ in block]])
            pieces.append((cells, shape[:, used > 0]))
            offset += len(cells)
        if not any(shape.size for _, shape in pieces):
            raise ValueError("it is empty")
        return cls(pa.concat_arrays([cells for cells, _ in pieces]), *np.concatenate([s for _, s in pieces], 1))

    def __len__(self) -> int:
        return len(self.starts)

    def row(self, r: int) -> list[str]:
        return self.cells[self.starts[r] : self.starts[r] + self.used[r]].to_pylist()

    def rows(self, index: slice | np.ndarray) -> "Grid":
        return Grid(self.cells, self.starts[index], self.lengths[index], self.used[index], self.lines[index])

    def line(self, r: int) -> int:
        return int(self.lines[r])

    def column(self, j: int) -> pa.Array:
        """Null where a row is too short."""
        return self.cells.take(pa.array(self.starts + j, mask=self.lengths <= j))
