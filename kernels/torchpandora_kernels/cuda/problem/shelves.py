"""The cheapest selection among the boxes seen, for searches that each have a lane.

It is laid out as in `cpu/stopping/lanes.py`.

A shelf is in scratch memory: for each place in a selection, a vector of values and one of their boxes. A lane reads
only what it wrote itself, so there is no barrier.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ...arguments import Quotas
from ..support.known import INF
from ..support.launch import LANES


def shelves_for(like: Tensor, quotas: Quotas, programs: int) -> Tensor:
    """One box needs none."""
    return like.new_empty(0 if quotas.one_box else programs, quotas.rank, 2, LANES)


@triton.jit
def clear_shelf(shelf: tl.tensor, quotas: Quotas, here: tl.tensor, LANES: tl.constexpr) -> None:
    spare = tl.where(quotas.uniform != 0, quotas.rank - tl.load(quotas.k + here * quotas.stride), 0)
    for place in range(quotas.rank):
        tl.store(shelf + 2 * place * LANES, tl.where(place < spare, 0.0, INF))
        tl.store(shelf + (2 * place + 1) * LANES, -1.0)


@triton.jit
def shelve(
    shelf: tl.tensor, quotas: Quotas, value: tl.tensor, box: tl.tensor, noted: tl.tensor, LANES: tl.constexpr
) -> Any:
    """The price once this box is open too. The boxes on the shelf change only in the lanes that are `noted`."""
    price, own = tl.zeros_like(value), tl.load(quotas.parts + box)
    for part in range(quotas.groups):
        moving, mover = tl.where(own == part, value, INF), box.to(value.dtype)
        for _ in range(tl.where(quotas.uniform != 0, quotas.rank, tl.load(quotas.k + part))):
            held, holder = tl.load(shelf), tl.load(shelf + LANES)
            swapped = noted & ((moving < held) | ((moving == held) & (mover < holder)))
            tl.store(shelf, tl.minimum(moving, held))
            tl.store(shelf + LANES, mover, swapped)
            price += tl.minimum(moving, held)
            moving, mover, shelf = tl.maximum(moving, held), tl.where(swapped, holder, mover), shelf + 2 * LANES
    return price


@triton.jit
def shelved_box(shelf: tl.tensor, place: tl.tensor, LANES: tl.constexpr) -> Any:
    return tl.load(shelf + (2 * place + 1) * LANES).to(tl.int32)
