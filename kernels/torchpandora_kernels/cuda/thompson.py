"""Twin of `torchpandora.learners.orders.thompson`."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..arguments import Outcome, Stretch, offer
from . import kinds
from .known import ERFINV_CENTRE, ERFINV_TAIL, INF, LOG_STEPS, ORDER, TOTALS
from .launch import ROW, fits_a_row, kernel, launch, quota_arguments, row_shape, row_variant
from .selection import basis
from .vectors import derive, ranks, unit


@triton.jit
def _normal(draws: tl.tensor) -> Any:
    w = -tl.log(4 * draws * (1 - draws))
    centre, tail = tl.zeros_like(w), tl.zeros_like(w)
    for j in tl.static_range(9):
        centre = centre * (w - 2.5) + ERFINV_CENTRE[j]
        tail = tail * (tl.sqrt(tl.maximum(w, 0.0)) - 3) + ERFINV_TAIL[j]
    return tl.where(w < 5, centre, tail) * (2 * draws - 1) * 1.4142135623730951


@kernel
def draw_kernel(
    beliefs: kinds.Reals,
    keys: kinds.Longs,
    out: kinds.Ints,
    scratch: kinds.Scratch,
    start: tl.int64,
    rounds: tl.int32,
    samples: tl.int32,
    n: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    instance, r = (tl.program_id(0) // rounds).to(tl.int64), tl.program_id(0) % rounds
    here, index = instance * rounds + r, tl.arange(0, BLOCK)
    own = beliefs + instance * 2 * n + index
    mean, shape = tl.load(own, index < n, 1.0), tl.load(own + n, index < n, 1.0)
    key = derive(derive(tl.load(keys + instance), ORDER), start + r)
    for sample in range(samples):
        root = (
            1 - 1 / (9 * shape) + _normal(unit(derive(derive(key, sample), index), mean.dtype)) / (3 * tl.sqrt(shape))
        )
        place = ranks(-mean * root * root * root, scratch + here * BLOCK, n, BLOCK)
        tl.store(out + (here * samples + sample) * n + place, index, index < n)


@offer(lambda beliefs, _: beliefs.shape[-1] <= ROW, lambda beliefs, stretch: row_variant(stretch.values))
def draw_orders(beliefs: Tensor, stretch: Stretch) -> Tensor:
    instances, rounds, n = stretch.values.shape
    shape, out = row_shape(n), beliefs.new_empty(instances, rounds, stretch.samples, n, dtype=torch.int32)
    scratch, sizes = beliefs.new_empty(instances, rounds, *shape.sizes), (stretch.start, rounds, stretch.samples, n)
    launch(draw_kernel, instances * rounds, shape, beliefs, stretch.keys, out, scratch, *sizes)
    return out


@kernel
def count_kernel(
    values: kinds.Reals,
    counts: kinds.Longs,
    totals: kinds.Reals,
    orders: kinds.Ints,
    parts: kinds.Ints,
    k: kinds.Ints,
    groups: tl.int32,
    stride: tl.int32,
    samples: tl.int32,
    rounds: tl.int32,
    n: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """With no samples there is no outcome, and every box was opened."""
    instance, index = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    own = counts + instance * 8 * n
    selections = tl.sum(tl.load(own + 2 * n + index, index < n, 0), 0)
    total = tl.sum(tl.load(own + 3 * n + index, index < n, 0), 0)
    for r in range(rounds):
        here = instance * rounds + r
        opened = index < tl.where(
            samples > 0, tl.load(totals + here * samples * TOTALS + 1, samples > 0, 0.0).to(tl.int32), n
        )
        boxes = tl.where(samples > 0, tl.load(orders + here * n + index, opened & (samples > 0), n), index)
        seen = tl.load(values + here * n + boxes, opened, INF)
        price, chosen, _dearest = basis(seen, boxes, tl.load(parts + boxes, opened, -1), k + here * stride, groups)
        if price < INF:
            size, running = (tl.log(1 + tl.where(chosen, seen, 0.0)) * LOG_STEPS).to(tl.int64), own + 4 * n + boxes
            hit = chosen & (size * selections <= total)
            tl.store(running, tl.load(running, opened) + 1, opened)
            tl.store(running + n, tl.load(running + n, hit) + 1, hit)
            tl.store(running + 2 * n, tl.load(running + 2 * n, chosen) + 1, chosen)
            tl.store(running + 3 * n, tl.load(running + 3 * n, chosen) + size, chosen)
            tl.debug_barrier()


@offer(
    lambda counts, stretch, outcome: fits_a_row(stretch),
    lambda counts, stretch, outcome: row_variant(stretch.values, outcome is None),
)
def count_hits(counts: Tensor, stretch: Stretch, outcome: Outcome | None) -> Tensor:
    instances, rounds, n = (values := stretch.values.contiguous()).shape
    quotas, samples = quota_arguments(stretch), 0 if outcome is None else outcome.totals.shape[2]
    played = outcome or (values, quotas[0])
    launch(count_kernel, instances, row_shape(n), values, counts, *played, *quotas, samples, rounds, n)
    return counts
