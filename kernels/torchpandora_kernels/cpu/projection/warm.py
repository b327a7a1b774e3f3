"""Twin of `torchpandora.projection.warm`."""

from torch import Tensor

from ...arguments import offer
from ...constants import DEEPEST
from ..support.compiler import kernel
from ..support.rows import INF
from ..support.runtime import Array, launch
from ..support.simd import LANES, at, hmax, load_within, pointer, splat, store_within, vmax, where


@kernel
def _shift(first: int, last: int, scratch: Array, logits: Array, shifts: Array, out: Array) -> None:
    _, rows, m = logits.shape
    for row in range(first * rows, last * rows):
        own, moves = at(pointer(logits), row * m), at(pointer(shifts), row // rows * m)
        tops = levels = splat(own, -INF)
        for i in range(0, m, LANES):
            tops = vmax(tops, load_within(own, i, m, -INF))
        top = hmax(tops)
        for i in range(0, m, LANES):
            levels = vmax(levels, load_within(own, i, m, -INF) - top + load_within(moves, i, m, 0))
        level = hmax(levels)
        for i in range(0, m, LANES):
            cells = load_within(own, i, m, -INF)
            near = vmax(cells - top + load_within(moves, i, m, 0) - level, DEEPEST)
            store_within(at(pointer(out), row * m), i, m, where(cells > -INF, near, cells))


@offer()
def shift_logits(logits: Tensor, shifts: Tensor) -> Tensor:
    out = logits.new_empty(logits.shape)
    launch(_shift, len(out), out[0].numel() // 4, 0, logits.contiguous(), shifts.to(logits).contiguous(), out)
    return out
