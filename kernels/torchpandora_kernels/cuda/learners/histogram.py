"""Twin of `torchpandora.learners.experts.optimism.histogram`, one instance to a program."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ...arguments import Bins, Hope, offer
from ..problem.inputs import ByRound, Table, in_round
from ..support import kinds
from ..support.entry import kernel
from ..support.known import BINS, FINENESS, INF
from ..support.launch import ROW, launch, row_shape, row_variant


@triton.jit
def _bin_of(heights: tl.tensor) -> Any:
    return tl.minimum(2 * tl.log2(1 + tl.maximum(heights, 0.0) * FINENESS), BINS - 1).to(tl.int32)


@kernel
def values_kernel(
    bins: Bins,
    values: Table,
    order: kinds.Ints,
    opened: ByRound,
    paid: ByRound,
    rounds: tl.int32,
    n: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """A lane takes a place of the order."""
    instance, index = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    anchor = tl.load(bins.anchor + instance)
    for r in range(rounds):
        here = instance * rounds + r
        solved = tl.load(in_round(paid, instance, r)) < INF
        seen = index < tl.load(in_round(opened, instance, r), solved, 0.0).to(tl.int32)
        boxes = tl.load(order + here * n + index, seen, 0)
        heights = tl.load(in_round(values, instance, r) + boxes, seen, INF) - anchor
        found = heights < INF
        places = _bin_of(heights)
        tries, cells = bins.tries + instance * n + boxes, (instance * BINS + places) * n + boxes
        tl.store(tries, tl.load(tries, seen) + 1, seen)
        tl.store(bins.counts + cells, tl.load(bins.counts + cells, found) + 1, found)
        tl.store(bins.sums + cells, tl.load(bins.sums + cells, found) + heights, found)
        tl.debug_barrier()


@offer(lambda bins, *_: bins.tries.shape[-1] <= ROW, lambda bins, *_: row_variant(bins.tries))
def count_values(bins: Bins, values: Tensor, order: Tensor, opened: Tensor, paid: Tensor) -> Bins:
    instances, rounds, n = values.shape
    rows = Table.like(values, values.shape), order.contiguous(), ByRound.of(opened), ByRound.of(paid)
    launch(values_kernel, instances, row_shape(n), bins, *rows, rounds, n)
    return bins


@kernel
def indices_kernel(
    bins: Bins,
    costs: kinds.Reals,
    costs_stride: tl.int32,
    most: kinds.Reals,
    most_stride: tl.int32,
    hope: Hope,
    out: kinds.Reals,
    n: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """A lane takes a box."""
    instance, index = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    own, there = instance * n + index, index < n
    tries, cap = tl.load(bins.tries + own, there, 0.0), tl.load(most + instance * most_stride)
    fades = tries > cap
    fade = tl.where(fades, cap / tl.where(fades, tries, 1.0), 1.0)
    tries *= fade
    tl.store(bins.tries + own, tries, fades)
    imagined, kappa = (
        tl.full([], hope.imagined, tl.float64).to(tries.dtype),
        tl.full([], hope.kappa, tl.float64).to(tries.dtype),
    )
    shares = imagined / tl.where(tries > 0, tl.sum((tries > 0).to(tries.dtype), 0) * tries, INF)
    target = (tries + imagined) * tl.load(costs + instance * costs_stride + index, there, 1.0)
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
    costs = costs if costs.stride(1) == 1 else costs.contiguous()
    launch(indices_kernel, instances, row_shape(n), bins, costs, costs.stride(0), most, most.stride(0), hope, out, n)
    return out


@kernel
def anchor_kernel(bins: Bins, out: Bins, n: tl.int32, BLOCK: tl.constexpr) -> None:
    """A lane takes a box."""
    instance, there = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK) < n
    first, anchor = instance * BINS * n + tl.arange(0, BLOCK), tl.load(bins.anchor + instance)
    total, below, shift = 0 * anchor, 0 * anchor, 0 * anchor
    for place in range(BINS):
        total += tl.sum(tl.load(bins.counts + first + place * n, there, 0.0), 0)
        tl.store(out.counts + first + place * n, 0.0, there)
        tl.store(out.sums + first + place * n, 0.0, there)
    for place in range(BINS):
        if 256 * below < total:
            count = tl.sum(tl.load(bins.counts + first + place * n, there, 0.0), 0)
            below, shift = below + count, tl.sum(tl.load(bins.sums + first + place * n, there, 0.0), 0) / count
    shift = tl.maximum(shift, -anchor)
    for place in range(BINS):
        counts = tl.load(bins.counts + first + place * n, there, 0.0)
        sums = tl.load(bins.sums + first + place * n, there, 0.0) - shift * counts
        cells, held = first + _bin_of(sums / counts) * n, counts > 0
        tl.debug_barrier()
        tl.store(out.counts + cells, tl.load(out.counts + cells, held) + counts, held)
        tl.store(out.sums + cells, tl.load(out.sums + cells, held) + sums, held)
    tl.store(out.anchor + instance, anchor + shift)


@offer(lambda bins: bins.tries.shape[-1] <= ROW, lambda bins: row_variant(bins.tries))
def move_anchor(bins: Bins) -> Bins:
    instances, n = bins.tries.shape
    out = Bins(*(part.new_empty(part.shape) for part in bins))._replace(tries=bins.tries)
    launch(anchor_kernel, instances, row_shape(n), bins, out, n)
    return out
