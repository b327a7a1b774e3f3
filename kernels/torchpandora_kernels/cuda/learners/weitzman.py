"""Twin of `torchpandora.learners.experts.fitted.weitzman`. A program makes all of one instance's fits, in turn."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ...arguments import Window, offer
from ..problem.inputs import Fits
from ..support import kinds
from ..support.entry import kernel
from ..support.groups import across, along, anyone, next_turn
from ..support.known import HUGE, INF, LEAST_SAMPLE, NEAR, SAMPLE
from ..support.launch import ROW, launch, tile_shape, variant_of
from ..support.vectors import append

_TILES = tl.constexpr(2)  # that are in flight at once


class Rows(NamedTuple):
    table: tl.tensor
    alive: tl.tensor  # the numbers of those that still count
    n: tl.tensor


@triton.jit
def _newton_step(
    rows: Rows, going: tl.tensor, cost: tl.tensor, bound: tl.tensor, wanted: tl.tensor, ROWS: tl.constexpr
) -> Any:
    """The σ that the values up to `bound` would give, which is never too low; and the largest of those values."""
    BLOCK: tl.constexpr = cost.shape[0]
    entries, counts = tl.arange(0, ROWS), tl.zeros([BLOCK, ROWS], cost.dtype)
    box, sums, tops = along(BLOCK, entries) if BLOCK >= 32 else across(BLOCK, entries), counts, counts
    for start in range(0, going, _TILES * ROWS):
        for offset in tl.static_range(0, _TILES * ROWS, ROWS):
            there = start + offset + entries < going
            row = rows.table + tl.load(rows.alive + start + offset + entries, there, 0) * rows.n
            value = tl.load(row + box, there & wanted[:, None], INF)
            inside = tl.where(value <= bound[:, None], value, 0.0)
            counts += tl.where(value <= bound[:, None], 1.0, 0.0)
            sums, tops = sums + inside, tl.maximum(tops, inside)
    below = tl.sum(counts, 1)
    return tl.where(below > 0, (tl.sum(sums, 1) + going * cost) / tl.maximum(below, 1.0), INF), tl.max(tops, 1)


@triton.jit
def _reservations(
    rows: Rows, going: tl.tensor, cost: tl.tensor, asked: tl.tensor, least_only: tl.tensor, ROWS: tl.constexpr
) -> Any:
    """Newton's method from above on Σ (σ − c)₊ = rows × cost, for the boxes `asked`; inf for the others.

    If only the least σ matters, each step starts from the least so far, and a box that cannot beat it stops. Each
    step reads all the rows, so the first is taken from what a sample of them gives.
    """
    level, wanted, turn = tl.where(asked, tl.zeros_like(cost) + HUGE, INF), asked, next_turn(0, asked)
    stage = tl.where(going >= SAMPLE * LEAST_SAMPLE, 0, 2)  # on the sample; the step from its σ; from above
    while turn > 0:
        bound = tl.where(least_only, tl.min(level, 0), level)
        following, top = _newton_step(rows, tl.where(stage > 0, going, going // SAMPLE), cost, bound, wanted, ROWS)
        level = tl.where(wanted, following, level)
        wanted = wanted & (top > level) & (level < bound)
        if (stage == 1) | ((stage == 0) & ~anyone(wanted)):
            level, wanted, stage = tl.where(asked, tl.minimum(level, HUGE), INF), asked, stage + 1
        turn = next_turn(turn, wanted)
    return level


@kernel
def weitzman_kernel(
    fits: Fits,
    rows: kinds.Reals,
    charges: kinds.Reals,
    varies: tl.int32,
    rank: tl.int32,
    orders: kinds.Ints,
    limits: kinds.Reals,
    lists: kinds.Ints,
    BLOCK: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    n, capacity, most = fits.n, fits.capacity, fits.most
    instance, index = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    table, cost = (
        rows + instance * capacity * n,
        tl.load(fits.costs + instance * fits.costs_stride + index, index < n, 1.0),
    )
    SPAN: tl.constexpr = BLOCK if BLOCK > 32 else 32
    alive, some = lists + instance * 2 * most, tl.arange(0, SPAN)
    missing, order, stops, before = alive + most, index, cost, tl.full([], -1, tl.int32)

    for fit in range(fits.count):
        count = tl.load(fits.filled + instance * fits.count + fit)
        if count != before:
            for start in range(0, count, SPAN):
                row = start + some
                tl.store(alive + row, row, row < count)
                tl.store(missing + row, tl.load(fits.needs + instance * capacity + row, row < count), row < count)
            going, level, overall = count, tl.zeros([], cost.dtype), tl.where(index < n, cost, INF)
            for place in range(n):
                sigma = overall
                if (place == 0) | ((going > 0) & (place < fits.depth)):
                    tl.debug_barrier()
                    spent, counted = cost, tl.where(varies != 0, going, 0)
                    for entry in range(counted):
                        spent += tl.load(
                            charges + (instance * capacity + tl.load(alive + entry)) * n + index, index < n, 0.0
                        )
                    mean = spent / (counted + 1).to(cost.dtype)
                    sigma = _reservations(Rows(table, alive, n), going, mean, overall < INF, place > 0, ROWS)
                    overall = tl.where((place == 0) & (index < n), tl.minimum(sigma, HUGE), overall)
                    sigma = tl.where((place > 0) & (tl.min(sigma, 0) < HUGE), sigma, overall)
                least = tl.min(sigma, 0)
                box = tl.min(tl.where(sigma <= least + least * NEAR, index, n), 0)
                level, overall = tl.maximum(level, least), tl.where(index == box, INF, overall)
                order = tl.where(index == place, box, order)
                stops = tl.where(index >= place - 1, rank * level, stops)
                kept = tl.zeros([], tl.int32)
                for start in range(0, tl.where(place < fits.depth, going, 0), SPAN):
                    there = start + some < going
                    row = tl.load(alive + start + some, there, 0)
                    served = tl.load(table + row * n + box, there, INF) <= least
                    lacking = tl.load(missing + start + some, there, 0) - served.to(tl.int32)
                    entry, kept = append(lacking > 0, kept)
                    tl.debug_barrier()
                    tl.store(alive + entry, row, lacking > 0)
                    tl.store(missing + entry, lacking, lacking > 0)
                going = kept
            stops = tl.where(count > 0, stops, (index + 1).to(cost.dtype))
            tl.debug_barrier()
        tl.store(orders + (instance * fits.count + fit) * n + index, order, index < n)
        tl.store(limits + (instance * fits.count + fit) * n + index, stops, index < n)
        before = count


@offer(
    lambda window, _: window.costs.shape[1] <= ROW,
    lambda window, rank: variant_of(
        window.costs, tile_shape(window.costs.shape[1]), window.depth > 0, len(window.charges) > 0
    ),
)
def fit_weitzman(window: Window, rank: int) -> tuple[Tensor, Tensor]:
    fits, instances = Fits.of(window), len(window.rows)
    out = window.needs.new_empty(instances, fits.count, fits.n), window.costs.new_empty(instances, fits.count, fits.n)
    lists = window.needs.new_empty(instances, 2, fits.most)
    charges = (window.charges, True) if len(window.charges) else (window.rows, False)
    launch(weitzman_kernel, instances, tile_shape(fits.n), fits, window.rows, *charges, rank, *out, lists)
    return out
