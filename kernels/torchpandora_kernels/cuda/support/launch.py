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
    registers: int = 255  # the most that a thread may have

    @property
    def options(self) -> dict[str, Any]:
        """Products and sums are fused whatever Triton's default is. AMD's back end refuses a limit on registers."""
        limit = {} if torch.version.hip else {"maxnreg": min(self.registers, 2048 // self.warps)}
        return {"num_warps": self.warps, "enable_fp_fusion": True, **limit}


def row_shape(n: int) -> Shape:
    block = max(32, triton.next_power_of_2(n))
    return Shape((block,), min(8, max(1, block // 64)))


def group_shape(n: int, *sizes: int) -> Shape:
    """These sizes, then a vector of n, and how many such vectors a program takes at once. See `groups`."""
    block = max(8, triton.next_power_of_2(n))
    return Shape((*sizes, block, 128 // block if block <= 32 else 1), min(8, max(1, block // 128)))


def tile_shape(n: int) -> Shape:
    """A vector of n, and how many rows of a table a program reads at once."""
    block = max(8, triton.next_power_of_2(n))
    return Shape((block, max(4, 128 // block)), min(8, max(1, block // 128)))


def programs_for(members: int, shape: Shape) -> int:
    """Of a kernel whose last size is its group."""
    return triton.cdiv(members, shape.sizes[-1])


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
    return variant_of(like, row_shape(like.shape[-1]), *more)


def variant_of(like: Tensor, shape: Shape, *more: Hashable) -> Hashable:
    return str(like.device), like.dtype, shape.sizes, *more


def has_many(stretch: Stretch) -> bool:
    """Whether a round may select more than any one box."""
    return stretch.quotas is not None and not stretch.quotas.one_box


def stride_of(table: Tensor) -> int:
    """From one row of costs to the next: 0 if there is one for all."""
    return table.shape[-1] * (table.numel() > table.shape[-1])


def launch(entry: Any, programs: int, shape: Shape, *arguments: Any) -> None:
    """Run on the GPU of the first tensor, which comes first and need not be on the current one."""
    flat = list(flattened(arguments))
    with torch.cuda.device(flat[0].device) if flat[0].is_cuda else contextlib.nullcontext():
        entry[(programs,)](*flat, *shape.sizes, **shape.options)
