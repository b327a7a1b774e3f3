"""A stretch, as the kernels take it."""

from typing import NamedTuple

from numba.extending import register_jitable
from torch import Tensor

from ...arguments import Stretch, expected_by_round
from ...constants import block_length
from ..support.compiler import inlined
from ..support.runtime import Array
from ..support.simd import Pointer, at, pointer

register_jitable(block_length)


class Shown(NamedTuple):
    weight: Array
    keys: Array
    start: int

    @classmethod
    def of(cls, stretch: Stretch) -> "Shown":
        return cls(stretch.weight.contiguous(), stretch.keys, stretch.start)


class Table(NamedTuple):
    """[instances or 1, rounds or 1, boxes], where it lies. A stride is 0 where there is one row for all."""

    cells: Array
    instance_stride: int
    round_stride: int

    @classmethod
    def of(cls, table: Tensor) -> "Table":
        table = table if table.stride(-1) == 1 else table.contiguous()
        if table.ndim == 1:
            return cls(table, 0, 0)
        *leading, n = (1, 1, *table.shape)[-3:]
        strides = [step * (size > 1) for size, step in zip(leading, (0, 0, *table.stride())[-3:], strict=False)]
        span = n + sum((size - 1) * step for size, step in zip(leading, strides, strict=True))
        return cls(table.as_strided((span,), (1,)), *strides)


class Charges(NamedTuple):
    actual: Table
    expected: Table

    @classmethod
    def of(cls, stretch: Stretch) -> "Charges":
        actual = Table.of(stretch.costs)
        return cls(actual, actual if stretch.costs.ndim == 1 else Table.of(expected_by_round(stretch)))


@inlined
def in_round(table: Table, b: int, r: int) -> Pointer:
    """The row of instance b in round r."""
    return at(pointer(table.cells), b * table.instance_stride + r * table.round_stride)
