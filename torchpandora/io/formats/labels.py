"""Columns of names. A name is text as it was typed, whatever number it may look like."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...text import look, tidy
from .codes import Column, encoded, hashed

JOINT = " / "  # between the parts of a name that comes from several columns


def _renamed(codes: np.ndarray, names: Sequence[str], keys: Sequence[str]) -> tuple[np.ndarray, pa.Array]:
    """Names with the same key become the first of them."""
    first: dict[str, tuple[int, str]] = {}
    merged = [first.setdefault(key, (len(first), name))[0] for key, name in zip(keys, names, strict=True)]
    return np.array(merged, np.int32)[codes], pa.array([name for _, name in first.values()], pa.large_string())


class Labels(NamedTuple):
    """A column as codes into its distinct cells, which are in order of first appearance. An empty cell is "".

    Names that look the same are one, and `typed` then tells them apart.
    """

    codes: np.ndarray
    distinct: pa.Array
    typed: "Labels | None" = None

    @classmethod
    def of(cls, column: Column) -> "Labels":
        codes, cells = encoded(column)
        distinct = pc.fill_null(pc.cast(cells, pa.large_string()), "")
        simple = pc.all(pc.ascii_is_alnum(distinct)).as_py()  # far quicker than the pattern
        if simple or not pc.any(pc.match_substring_regex(distinct, r"[^ -~]|  |^ | $|^$")).as_py():
            return cls(codes, distinct)
        names = list(map(tidy, distinct.to_pylist()))
        typed, merged = cls(*_renamed(codes, names, names)), cls(*_renamed(codes, names, list(map(look, names))))
        return merged._replace(typed=typed) if typed.count > merged.count else merged

    @classmethod
    def joined(cls, parts: Sequence["Labels"]) -> "Labels":
        """Of several columns together."""
        if len(parts) == 1:
            return parts[0]
        codes = parts[0].codes
        for part in parts[1:]:
            codes = hashed(pa.array(codes.astype(np.int64) * part.count + part.codes))[0]
        firsts = np.unique(codes, return_index=True)[1]
        cells = [part.distinct.take(part.codes[firsts]) for part in parts]
        # A part with the joint in it is quoted, so that two names stay two.
        quoted = (pc.replace_substring_regex(own, f"^(.*{JOINT}.*)$", r'"\1"') for own in cells)
        return cls(codes, pc.binary_join_element_wise(*quoted, pa.scalar(JOINT, pa.large_string())))

    def apart_within(self, rounds: np.ndarray) -> "Labels":
        """Two names in one round that differ as typed are two boxes, however alike they look."""
        if (typed := self.typed) is None:
            return self
        rows = np.unique(rounds.astype(np.int64) * typed.count + typed.codes, return_index=True)[1]
        cells, counts = np.unique(rounds[rows].astype(np.int64) * self.count + self.codes[rows], return_counts=True)
        twins = {look(self.names[code]) for code in np.unique(cells[counts > 1] % self.count)}
        keys = [f"typed {name}" if look(name) in twins else f"look {look(name)}" for name in typed.names]
        return Labels(*_renamed(typed.codes, typed.names, keys))

    @property
    def names(self) -> list[str]:
        return self.distinct.to_pylist()

    @property
    def cells(self) -> pa.Array:
        return self.distinct.take(self.codes)

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.distinct)

    @property
    def grouped(self) -> bool:
        """Whether equal cells stand together."""
        return 1 < self.count == 1 + np.count_nonzero(self.codes[1:] != self.codes[:-1])
