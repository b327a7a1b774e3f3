"""Shapes and launches that the Triton kernels share."""

import contextlib
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor

from ...arguments import Stretch
from .entry import flattened

ROW = 1024  # the most boxes that a program holds as one vector
CELLS = 16384  # the most cells that a program holds as one matrix
LANES = 32  # the searches of a program that gives each a lane of one warp
SLOTS = 128  # and the most columns, so that a row stays within a warp


class Shape(NamedTuple):
    """The compile-time sizes of a kernel, and the warps that it runs on."""

    sizes: tuple[int, ...]
    warps: int

    @property
    def options(self) -> dict[str, Any]:
        """All the registers that its threads may have."""
        return {"num_warps": self.warps, "maxnreg": min(255, 2048 // self.warps)}


def row_shape(n: int) -> Shape:
    block = max(32, triton.next_power_of_2(n))
    return Shape((block,), min(8, max(1, block // 64)))


def lanes_shape(*sizes: int) -> Shape:
    return Shape((*sizes, LANES), 1)


def matrix_shape(n: int, slots: int) -> Shape:
    """Each thread holds at most 32 cells: 4 adjacent slots of 8 boxes. Fewer would repeat more of each reduction."""
    boxes, columns = (max(16, triton.next_power_of_2(size)) for size in (n, slots))
    return Shape((boxes, columns), max(1, boxes * columns // 1024))


def fits_on_chip(n: int, slots: int) -> bool:
    boxes, columns = matrix_shape(n, slots).sizes
    return boxes * columns <= CELLS and columns <= SLOTS and boxes <= ROW


def fits_a_row(stretch: Stretch) -> bool:
    return stretch.quotas is not None and stretch.values.shape[-1] <= ROW


def row_variant(like: Tensor, *more: Hashable) -> Hashable:
    return str(like.device), like.dtype, row_shape(like.shape[-1]).sizes, *more


def stride_of(table: Tensor) -> int:
    """From one row of costs to the next: 0 if there is one for all."""
    return table.shape[-1] * (table.numel() > table.shape[-1])


def launch(entry: Any, programs: int, shape: Shape, *arguments: Any) -> None:
    """Run on the GPU of the first tensor, which comes first and need not be on the current one."""
    flat = list(flattened(arguments))
    with torch.cuda.device(flat[0].device) if flat[0].is_cuda else contextlib.nullcontext():
        entry[(programs,)](*flat, *shape.sizes, **shape.options)
