"""Stretches and windows, as the kernels take them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ...arguments import Quotas, Stretch, Window, expected_by_round
from ..support import kinds
from ..support.launch import stride_of


class ByRound(NamedTuple):
    """A number for each instance and round, where it lies."""

    start: kinds.Reals
    instance_stride: tl.int64
    round_stride: tl.int64

    @classmethod
    def of(cls, numbers: Tensor) -> "ByRound":
        return cls(numbers, *numbers.stride()[:2])


class Table(NamedTuple):
    """[instances or 1, rounds or 1, boxes]. A stride is 0 where there is one row for all."""

    start: kinds.Reals
    instance_stride: tl.int64
    round_stride: tl.int64

    @classmethod
    def of(cls, table: Tensor, stretch: Stretch) -> "Table":
        return cls.like(table, stretch.values.shape)

    @classmethod
    def like(cls, table: Tensor, shape: Sequence[int]) -> "Table":
        table = (table if table.stride(-1) == 1 else table.contiguous()).expand(shape)
        return cls(table, *table.stride()[:2])


@triton.jit
def in_round(table: Table, instance: tl.tensor, r: tl.tensor) -> Any:
    """The address of a row, or of a number in a `ByRound`."""
    return table.start + instance * table.instance_stride + r * table.round_stride


class Shown(NamedTuple):
    cells: Table  # the values. Triton keeps that name for itself in a tuple
    weight: ByRound
    keys: kinds.Longs
    start: tl.int64
    instances: tl.int64
    rounds: tl.int32
    samples: tl.int32
    n: tl.int32
    quotas: Quotas

    @classmethod
    def of(cls, stretch: Stretch) -> "Shown":
        assert stretch.quotas is not None
        instances, rounds, n = stretch.values.shape
        tensors = Table.of(stretch.values, stretch), ByRound.of(stretch.weight), stretch.keys
        return cls(*tensors, stretch.start, instances, rounds, stretch.samples, n, stretch.quotas)


class Charges(NamedTuple):
    actual: Table
    expected: Table

    @classmethod
    def of(cls, stretch: Stretch) -> "Charges":
        return cls(Table.of(stretch.costs, stretch), Table.of(expected_by_round(stretch), stretch))


class Fits(NamedTuple):
    """A `Window`, but for its rows."""

    costs: kinds.Reals
    costs_stride: tl.int32
    needs: kinds.Ints
    filled: kinds.Ints
    depth: tl.int32
    count: tl.int32  # of fits
    capacity: tl.int32
    most: tl.int32  # rows that a fit reads
    n: tl.int32

    @classmethod
    def of(cls, window: Window) -> "Fits":
        sizes = window.filled.shape[1], window.rows.shape[1], max(window.sizes), window.costs.shape[1]
        return cls(window.costs, stride_of(window.costs), window.needs, window.filled, window.depth, *sizes)
