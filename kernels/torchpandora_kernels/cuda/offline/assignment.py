"""Twin of `torchpandora.offline.lower.assignment`. A program takes one instance, a few boxes at a time."""

import triton
import triton.language as tl
from torch import Tensor

from ...arguments import offer
from ...hindsight import Cooling
from ..projection.solver import cells
from ..support import kinds
from ..support.entry import kernel
from ..support.known import INF, NEGLIGIBLE, TINY
from ..support.launch import Shape, launch

_BOXES = 16
SHAPES = tuple(Shape((_BOXES, slots), slots // 16) for slots in (32, 64))


@kernel
def assignment_kernel(
    gains: kinds.Doubles,
    sizes: kinds.Doubles,
    slot_widths: kinds.Doubles,
    warmest: kinds.Doubles,
    scratch: kinds.Doubles,
    out: kinds.Doubles,
    cooling: Cooling,
    n: tl.int32,
    slots: tl.int32,
    BOXES: tl.constexpr,
    SLOTS: tl.constexpr,
) -> None:
    instance, slot, some = tl.program_id(0).to(tl.int64), tl.arange(0, SLOTS), tl.arange(0, BOXES)
    matrix = scratch + instance * tl.cdiv(n, BOXES) * BOXES * SLOTS + cells(BOXES, SLOTS, scratch)
    widths, tiny = tl.load(slot_widths + slot, slot < slots, 0.0), tl.full([], TINY, tl.float64)
    prices, temperature = tl.zeros_like(widths), tl.load(warmest + instance)
    least = temperature + INF
    for stage in range(cooling.stages + 1):
        total = tl.sum(prices * widths, 0)
        tl.debug_barrier()
        for start in range(0, n, BOXES):
            box = instance * n + tl.minimum(start + some, n - 1)
            size = tl.load(sizes + box)
            net = tl.load(gains + box[:, None] * slots + slot[None, :], slot[None, :] < slots, -INF)
            net = net / size[:, None] - prices[None, :]
            best = tl.max(net, 1)
            total += tl.sum(tl.where(start + some < n, best * size, 0.0), 0)
            logits = (net - best[:, None]) / temperature
            tl.store(matrix + start * SLOTS, tl.where(logits > NEGLIGIBLE, tl.exp(logits), 0.0))
        tl.debug_barrier()
        least, scales = tl.minimum(least, total), tl.zeros_like(widths) + 1
        for _ in range(tl.where(stage < cooling.stages, cooling.sweeps, 0)):
            sums = tl.zeros_like(widths)
            for start in range(0, n, BOXES):
                tile, size = (
                    tl.load(matrix + start * SLOTS),
                    tl.load(sizes + instance * n + start + some, start + some < n, 0.0),
                )
                sums += tl.sum(tile * (size / tl.sum(tile * scales[None, :], 1))[:, None], 0)
            scales = tl.where(sums > 0, scales / tl.maximum(sums * scales / widths, tiny), 1 / tiny)
        prices -= tl.log(scales) * temperature
        temperature *= tl.full([], cooling.factor, tl.float64)
    tl.store(out + instance, least)


def _shape(gains: Tensor) -> Shape:
    return SHAPES[gains.shape[2] > SHAPES[0].sizes[1]]


@offer(lambda gains, *_: gains.shape[2] <= SHAPES[1].sizes[1], lambda gains, *_: (str(gains.device), _shape(gains)))
def bound_assignment(gains: Tensor, sizes: Tensor, widths: Tensor, warmest: Tensor, cooling: Cooling) -> Tensor:
    (instances, n, slots), shape, out = gains.shape, _shape(gains), gains.new_empty(len(gains))
    scratch = gains.new_empty(instances, triton.cdiv(n, _BOXES), *shape.sizes)
    inputs = (part.contiguous() for part in (gains, sizes, widths, warmest))
    launch(assignment_kernel, instances, shape, *inputs, scratch, out, cooling, n, slots)
    return out
