"""Twin of `torchpandora.learners.experts.fitted.history`, a group of rounds to a program.

It copies rows as 32-bit words.
"""

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from ...arguments import offer
from ..support import kinds
from ..support.entry import kernel
from ..support.groups import along, members
from ..support.launch import Shape, launch, programs_for

SHAPE = Shape((8, 32), 1)


@kernel
def remember_kernel(
    rows: kinds.Ints,
    needs: kinds.Ints,
    count: kinds.Longs,
    fresh: kinds.Ints,
    fresh_needs: kinds.Ints,
    so_far: kinds.Longs,
    total: tl.int64,
    rounds: tl.int32,
    capacity: tl.int32,
    width: tl.int32,
    BLOCK: tl.constexpr,
    GROUP: tl.constexpr,
) -> None:
    here = tl.minimum(members(GROUP), total - 1)
    instance, before = here // rounds, tl.load(so_far + here - 1, here % rounds > 0, 0)
    kept = (members(GROUP) < total) & (tl.load(so_far + here) > before)
    place = instance * (capacity + 1) + (tl.load(count + instance) + before) % capacity
    tl.store(needs + place, tl.load(fresh_needs + here, kept), kept)
    source, target = fresh + here * width + along(BLOCK, here), rows + place * width + along(BLOCK, here)
    for first in range(0, width, BLOCK):
        there = kept & (along(BLOCK, here) < width - first)
        tl.store(target + first, tl.load(source + first, there), there)


@offer(variant=lambda rows, *_: str(rows.device))
def remember(rows: Tensor, needs: Tensor, count: Tensor, fresh: Tensor, stretch: Any) -> None:
    rows, fresh = rows.view(torch.int32), fresh.contiguous().view(torch.int32)
    instances, rounds, width = fresh.shape
    given = count, fresh, stretch.needs, stretch.usable_so_far, instances * rounds, rounds, rows.shape[1] - 1, width
    launch(remember_kernel, programs_for(instances * rounds, SHAPE), SHAPE, rows, needs, *given)
