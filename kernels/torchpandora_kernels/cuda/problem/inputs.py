"""Stretches and windows, as the kernels take them."""

from typing import NamedTuple

import triton.language as tl
from torch import Tensor

from ...arguments import Quotas, Stretch, Window, expected_by_round
from ..support import kinds
from ..support.launch import stride_of


class Shown(NamedTuple):
    cells: kinds.Reals  # the values. Triton keeps that name for itself in a tuple
    weight: kinds.Reals
    keys: kinds.Longs
    start: tl.int64
    rounds: tl.int32
    samples: tl.int32
    n: tl.int32
    quotas: Quotas

    @classmethod
    def of(cls, stretch: Stretch) -> "Shown":
        assert stretch.quotas is not None
        _, rounds, n = stretch.values.shape
        tensors = stretch.values.contiguous(), stretch.weight.contiguous(), stretch.keys
        return cls(*tensors, stretch.start, rounds, stretch.samples, n, stretch.quotas)


class Table(NamedTuple):
    """[instances or 1, rounds or 1, boxes]. A stride is 0 where there is one row for all."""

    start: kinds.Reals
    instance_stride: tl.int64
    round_stride: tl.int64

    @classmethod
    def of(cls, table: Tensor, stretch: Stretch) -> "Table":
        table = (table if table.stride(-1) == 1 else table.contiguous()).expand(stretch.values.shape)
        return cls(table, *table.stride()[:2])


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
