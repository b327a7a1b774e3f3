"""Twin of `torchpandora.learners.experts.optimism.histogram`, one instance to a program."""

import triton.language as tl
from torch import Tensor

from ...arguments import Bins, Hope, offer
from ..support import kinds
from ..support.entry import kernel
from ..support.known import BINS, FINENESS, INF
from ..support.launch import ROW, launch, row_shape, row_variant


@kernel
def values_kernel(
    bins: Bins,
    values: kinds.Reals,
    order: kinds.Ints,
    opened: kinds.Reals,
    rounds: tl.int32,
    n: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """A lane takes a place of the order."""
    instance, index = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    anchor = tl.load(bins.anchor + instance)
    for r in range(rounds):
        here = instance * rounds + r
        seen = index < tl.load(opened + here).to(tl.int32)
        boxes = tl.load(order + here * n + index, seen, 0)
        heights = tl.load(values + here * n + boxes, seen, INF) - anchor
        found = heights < INF
        places = tl.minimum(2 * tl.log2(1 + tl.maximum(heights, 0.0) * FINENESS), BINS - 1).to(tl.int32)
        tries, cells = bins.tries + instance * n + boxes, (instance * BINS + places) * n + boxes
        tl.store(tries, tl.load(tries, seen) + 1, seen)
        tl.store(bins.counts + cells, tl.load(bins.counts + cells, found) + 1, found)
        tl.store(bins.sums + cells, tl.load(bins.sums + cells, found) + heights, found)
        tl.debug_barrier()


@offer(lambda bins, *_: bins.tries.shape[-1] <= ROW, lambda bins, *_: row_variant(bins.tries))
def count_values(bins: Bins, values: Tensor, order: Tensor, opened: Tensor) -> Bins:
    instances, rounds, n = values.shape
    rows = values.contiguous(), order.contiguous(), opened.contiguous()
    launch(values_kernel, instances, row_shape(n), bins, *rows, rounds, n)
    return bins


@kernel
def indices_kernel(
    bins: Bins, costs: kinds.Reals, most: kinds.Reals, hope: Hope, out: kinds.Reals, n: tl.int32, BLOCK: tl.constexpr
) -> None:
    """A lane takes a box."""
    instance, index = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    own, there = instance * n + index, index < n
    tries, cap = tl.load(bins.tries + own, there, 0.0), tl.load(most + instance)
    fades = tries > cap
    fade = tl.where(fades, cap / tl.where(fades, tries, 1.0), 1.0)
    tries *= fade
    tl.store(bins.tries + own, tries, fades)
    imagined, kappa = (
        tl.full([], hope.imagined, tl.float64).to(tries.dtype),
        tl.full([], hope.kappa, tl.float64).to(tries.dtype),
    )
    shares = imagined / tl.where(tries > 0, tl.sum((tries > 0).to(tries.dtype), 0) * tries, INF)
    target = (tries + imagined) * tl.load(costs + own, there, 1.0)
    counts, sums, least = tl.zeros_like(tries), tl.zeros_like(tries), tl.zeros_like(tries) + INF
    for place in range(BINS):
        cells = (instance * BINS + place) * n + index
        fresh = tl.load(bins.counts + cells, there, 0.0)
        if tl.max(fresh, 0) > 0:
            fresh, added = fresh * fade, tl.load(bins.sums + cells, there, 0.0) * fade
            tl.store(bins.counts + cells, fresh, fades)
            tl.store(bins.sums + cells, added, fades)
            counts, sums = counts + fresh, sums + added
            count, total = counts + tl.sum(counts * shares, 0), sums + tl.sum(sums * shares, 0)
            doubt = kappa * kappa / count
            skew = doubt * tl.maximum(total, 0.0) / target
            root = (2 * target / (2 + skew + tl.sqrt(skew * (4 + skew) + 4 * doubt)) + total) / count
            least = tl.where(root < least, root, least)
    tl.store(out + own, least, there)


@offer(lambda bins, *_: bins.tries.shape[-1] <= ROW, lambda bins, *_: row_variant(bins.tries))
def fit_indices(bins: Bins, costs: Tensor, most: Tensor, hope: Hope) -> Tensor:
    instances, n = bins.tries.shape
    out = bins.tries.new_empty(instances, n)
    launch(indices_kernel, instances, row_shape(n), bins, costs.contiguous(), most.contiguous(), hope, out, n)
    return out
