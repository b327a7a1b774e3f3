"""Twin of `torchpandora.offline.lower.assignment`. The lanes run across slots."""

from torch import Tensor

from ...arguments import offer
from ...constants import NEGLIGIBLE, TINY
from ...hindsight import Cooling
from ..support.compiler import kernel
from ..support.rows import INF, fill
from ..support.runtime import Array, launch, padded
from ..support.simd import LANES, at, fma, hmax, hsum, load, load_within, pointer, splat, store, vexp, vlog, vmax, where


@kernel
def _bound(
    first: int,
    last: int,
    scratch: Array,
    gains: Array,
    sizes: Array,
    widths: Array,
    warmest: Array,
    cooling: Cooling,
    out: Array,
) -> None:
    _, n, slots = gains.shape
    size = padded(slots)
    prices, scales, sums = pointer(scratch), at(pointer(scratch), size), at(pointer(scratch), 2 * size)
    matrix = at(pointer(scratch), 3 * size)
    for b in range(first, last):
        fill(prices, size, 0.0)
        temperature, out[b] = warmest[b], INF
        for stage in range(cooling.stages + 1):
            total = 0.0
            for s in range(slots):
                total += prices[s] * widths[s]
            for box in range(n):
                row, own, best = at(matrix, box * size), at(pointer(gains), (b * n + box) * slots), splat(prices, -INF)
                for s in range(0, size, LANES):
                    store(row, s, load_within(own, s, slots, -INF) / sizes[b, box] - load(prices, s))
                    best = vmax(best, load(row, s))
                top = hmax(best)
                total += top * sizes[b, box]
                for s in range(0, size, LANES):
                    logit = (load(row, s) - top) / temperature
                    store(row, s, where(logit > NEGLIGIBLE, vexp(logit), 0))
            out[b] = min(out[b], total)
            fill(scales, size, 1.0)
            for _ in range(cooling.sweeps if stage < cooling.stages else 0):
                fill(sums, size, 0.0)
                for box in range(n):
                    row, held = at(matrix, box * size), splat(prices, 0)
                    for s in range(0, size, LANES):
                        held = fma(load(row, s), load(scales, s), held)
                    share = sizes[b, box] / hsum(held)
                    for s in range(0, size, LANES):
                        store(sums, s, fma(load(row, s), share, load(sums, s)))
                for s in range(0, size, LANES):
                    filled = load(sums, s) * load(scales, s) / load_within(pointer(widths), s, slots, 1)
                    store(scales, s, where(load(sums, s) > 0, load(scales, s) / vmax(filled, TINY), 1 / TINY))
            for s in range(0, size, LANES):
                store(prices, s, load(prices, s) - vlog(load(scales, s)) * temperature)
            temperature *= cooling.factor


@offer()
def bound_assignment(gains: Tensor, sizes: Tensor, widths: Tensor, warmest: Tensor, cooling: Cooling) -> Tensor:
    (instances, n, slots), out = gains.shape, gains.new_empty(len(gains))
    work = cooling.stages * cooling.sweeps * n * slots
    inputs = (part.contiguous() for part in (gains, sizes, widths, warmest))
    launch(_bound, instances, work, (n + 3) * padded(slots), *inputs, cooling, out)
    return out
