"""Twin of `torchpandora.learners.experts.fitted.greedy`. A program makes all of one instance's fits, in turn."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...arguments import Greed, Window, offer
from ..problem.inputs import Fits
from ..support import kinds
from ..support.entry import kernel
from ..support.groups import across
from ..support.known import FREQUENCY, INF, SPENT
from ..support.launch import ROW, launch, tile_shape, variant_of
from ..support.vectors import append, first_largest

_TILES = tl.constexpr(2)  # that are in flight at once


@triton.jit
def _weigh(
    table: tl.tensor,
    listed: tl.tensor,
    amounts: tl.tensor,
    count: tl.tensor,
    n: tl.tensor,
    BLOCK: tl.constexpr,
    ROWS: tl.constexpr,
) -> Any:
    """For each box, over the listed rows in which it is useful: the sum of their amounts, and their number."""
    BITS: tl.constexpr = 32 if BLOCK > 32 else BLOCK
    entries, width = tl.arange(0, ROWS), tl.cdiv(n, 32)
    word, bit = across(BLOCK // BITS, entries), 1 << tl.arange(0, BITS)[None, :, None]
    total = tl.zeros([BLOCK // BITS, BITS, ROWS], amounts.dtype.element_ty)
    rows = tl.zeros(total.shape, tl.int32)
    tl.debug_barrier()
    for start in range(0, count, _TILES * ROWS):
        for offset in tl.static_range(0, _TILES * ROWS, ROWS):
            entry = start + offset + entries
            row = table + tl.load(listed + entry, entry < count, 0) * width
            hit = (tl.load(row + word, (entry < count) & (word < width), 0)[:, None] & bit) != 0
            total += tl.where(hit, tl.load(amounts + entry, entry < count, 0.0), 0.0)
            rows += hit.to(tl.int32)
    tl.debug_barrier()
    return tl.reshape(tl.sum(total, 2), [BLOCK]), tl.reshape(tl.sum(rows, 2), [BLOCK])


@triton.jit
def _weight(missing: tl.tensor, log_keep: tl.tensor) -> Any:
    lacking = missing.to(log_keep.dtype)
    kept = tl.exp(log_keep * tl.maximum(1 - lacking, 1.0))
    return tl.where(missing > 0, 1 / tl.maximum(lacking, 1.0), tl.where(kept > SPENT, kept, 0.0))


@triton.jit
def _ones_in(word: tl.tensor) -> Any:
    word -= word >> 1 & 0x55555555
    word = (word & 0x33333333) + (word >> 2 & 0x33333333)
    return ((word + (word >> 4)) & 0x0F0F0F0F) * 0x01010101 >> 24


@kernel
def greedy_kernel(
    fits: Fits,
    rows: kinds.Ints,
    greed: Greed,
    orders: kinds.Ints,
    scratch: kinds.Scratch,
    lists: kinds.Ints,
    BLOCK: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    n, capacity, most = fits.n, fits.capacity, fits.most
    instance, index, width = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK), tl.cdiv(n, 32)
    table, cost = (
        rows + instance * capacity * width,
        tl.load(fits.costs + instance * fits.costs_stride + index, index < n, 1.0),
    )
    SPAN: tl.constexpr = BLOCK if BLOCK > 32 else 32
    some = tl.arange(0, SPAN)
    firsts, missing = scratch + instance * 2 * most, lists + instance * 2 * most
    amounts, listed = firsts + most, missing + most
    power, bonus = tl.full([], greed.keep, cost.dtype), tl.full([], greed.novelty, cost.dtype)
    log_keep, places, before = tl.log(power), index, tl.full([], -1, tl.int32)

    for fit in range(fits.count):
        count = tl.load(fits.filled + instance * fits.count + fit)
        if count != before:
            for start in range(0, count, SPAN):
                row, there = start + some, start + some < count
                needed, useful = tl.load(fits.needs + instance * capacity + row, there, 1), tl.zeros([SPAN], tl.int32)
                for word in range(width):
                    useful += _ones_in(tl.load(table + row * width + word, there, 0))
                first = tl.exp(-power * tl.log(tl.maximum(useful, 1).to(cost.dtype) / needed.to(cost.dtype)))
                tl.store(firsts + row, first, there)
                tl.store(missing + row, needed, there)
                tl.store(listed + row, row, there)
                tl.store(amounts + row, first / needed.to(cost.dtype), there)
            scores, often = _weigh(table, listed, amounts, count, n, BLOCK, ROWS)
            times = often.to(cost.dtype)
            scores += tl.where(bonus > 0, bonus / (1 + times), (1 + times) * FREQUENCY)
            scores = tl.where(
                index < n, scores / cost - index.to(cost.dtype) * tl.full([], greed.tilt, cost.dtype), -INF
            )

            for place in range(n):
                box = first_largest(scores)
                places, scores = tl.where(index == box, place, places), tl.where(index == box, -INF, scores)
                if place < fits.depth:
                    hits = tl.zeros([], tl.int32)
                    for start in range(0, count, SPAN):
                        row = start + some
                        hit = (tl.load(table + row * width + (box >> 5), row < count, 0) >> (box & 31) & 1) != 0
                        if tl.max(hit.to(tl.int32), 0) > 0:
                            lacking = tl.load(missing + row, hit, 0)
                            change = _weight(lacking - 1, log_keep) - _weight(lacking, log_keep)
                            entry, hits = append(hit & (change != 0), hits)
                            tl.debug_barrier()
                            tl.store(missing + row, lacking - 1, hit)
                            tl.store(listed + entry, row, hit & (change != 0))
                            tl.store(amounts + entry, change * tl.load(firsts + row, hit, 0.0), hit & (change != 0))
                    scores += _weigh(table, listed, amounts, hits, n, BLOCK, ROWS)[0] / cost
        tl.store(orders + (instance * fits.count + fit) * n + places, index, index < n)
        before = count


@offer(
    lambda window, _: window.costs.shape[1] <= ROW,
    lambda window, _: variant_of(window.costs, tile_shape(window.costs.shape[1])),
)
def fit_greedy(window: Window, greed: Greed) -> Tensor:
    fits, instances = Fits.of(window), len(window.rows)
    orders = window.needs.new_empty(instances, fits.count, fits.n)
    room = (window.costs.new_empty(instances, 2, fits.most, dtype=kind) for kind in (window.costs.dtype, torch.int32))
    launch(greedy_kernel, instances, tile_shape(fits.n), fits, window.rows, greed, orders, *room)
    return orders
