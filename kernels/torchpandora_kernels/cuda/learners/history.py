"""Twin of `torchpandora.learners.experts.fitted.history`, one round to a program. It copies rows as 32-bit words."""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from ...arguments import offer
from ..support import kinds
from ..support.entry import kernel
from ..support.launch import lanes_shape, launch


@kernel
def remember_kernel(
    rows: kinds.Ints,
    needs: kinds.Ints,
    count: kinds.Longs,
    fresh: kinds.Ints,
    fresh_needs: kinds.Ints,
    so_far: kinds.Longs,
    rounds: tl.int32,
    capacity: tl.int32,
    width: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    here, instance = tl.program_id(0).to(tl.int64), (tl.program_id(0) // rounds).to(tl.int64)
    before = tl.load(so_far + here - 1, tl.program_id(0) % rounds > 0, 0)
    if tl.load(so_far + here) > before:
        place = instance * (capacity + 1) + (tl.load(count + instance) + before) % capacity
        tl.store(needs + place, tl.load(fresh_needs + here))
        for first in range(0, width, BLOCK):
            index = first + tl.arange(0, BLOCK)
            tl.store(rows + place * width + index, tl.load(fresh + here * width + index, index < width), index < width)


@offer(variant=lambda rows, *_: str(rows.device))
def remember(rows: Tensor, needs: Tensor, count: Tensor, fresh: Tensor, stretch: Any) -> None:
    rows, fresh = rows.view(torch.int32), fresh.contiguous().view(torch.int32)
    instances, rounds, width = fresh.shape
    given = count, fresh, stretch.needs, stretch.usable_so_far, rounds, rows.shape[1] - 1, width
    launch(remember_kernel, instances * rounds, lanes_shape(), rows, needs, *given)
