"""Twin of `torchpandora.learners.experts.thompson.hit_rates`."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...arguments import Beliefs, Counts, Forgetting, Indices, Outcome, Prior, Ranking, StopState, Stretch, offer
from ..problem.constraints import basis
from ..problem.inputs import Shown, in_round
from ..support import kinds
from ..support.entry import kernel
from ..support.known import CERTAIN, ERFINV_CENTRE, ERFINV_TAIL, INF, LINES, LOG_STEPS, OPENED, ORDER, TOTALS
from ..support.launch import ROW, fits_a_row, launch, row_shape, row_variant, stride_of, variant_of
from ..support.vectors import derive, ranks, unit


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
    beliefs: Beliefs,
    keys: kinds.Longs,
    out: kinds.Ints,
    scratch: kinds.Scratch,
    start: tl.int64,
    rounds: tl.int32,
    samples: tl.int32,
    n: tl.int32,
    by_round: tl.int32,
    has_later: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    flat, index = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    here, sample = (tl.program_id(0) // samples).to(tl.int64), tl.program_id(0) % samples
    instance, r = (tl.program_id(0) // samples // rounds).to(tl.int64), tl.program_id(0) // samples % rounds
    mean = tl.load(beliefs.mean + tl.where(by_round > 0, here, instance) * n + index, index < n, 1.0)
    shape = tl.load(beliefs.gamma_shape + instance * n + index, index < n, 1.0)
    key = derive(derive(derive(tl.load(keys + instance), ORDER), start + r), sample)
    root = 1 - 1 / (9 * shape) + _normal(unit(derive(key, index), mean.dtype)) / (3 * tl.sqrt(shape))
    rates = tl.where(index < n, mean * (root * root * root), -INF)
    if has_later > 0:
        later = tl.load(beliefs.later + instance * n + index, index < n, 1.0)
        rates = tl.where(index == tl.argmax(rates, 0), INF, rates * later)
    tl.store(out + flat * n + ranks(-rates, scratch + flat * BLOCK, n, BLOCK), index, index < n)


@offer(lambda beliefs, _: beliefs.mean.shape[-1] <= ROW, lambda beliefs, stretch: row_variant(stretch.values))
def draw_orders(beliefs: Beliefs, stretch: Stretch) -> Tensor:
    instances, rounds, n = stretch.values.shape
    shape, out = row_shape(n), beliefs.mean.new_empty(instances, rounds, stretch.samples, n, dtype=torch.int32)
    scratch = beliefs.mean.new_empty(instances, rounds, stretch.samples, *shape.sizes)
    sizes = stretch.start, rounds, stretch.samples, n, beliefs.mean.shape[1] > 1, len(beliefs.later) > 0
    launch(draw_kernel, instances * rounds * stretch.samples, shape, beliefs, stretch.keys, out, scratch, *sizes)
    return out


@triton.jit
def _add(counts: tl.tensor, amounts: tl.tensor, where: tl.tensor) -> None:
    tl.store(counts, tl.load(counts, where) + amounts, where)


@kernel
def count_kernel(
    shown: Shown,
    outcome: Outcome,
    samples: tl.int32,
    floors: kinds.Reals,
    before: Counts,
    counts: Counts,
    BLOCK: tl.constexpr,
) -> None:
    """With no `samples` there is no outcome, and every box was opened."""
    instance, index, n, quotas = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK), shown.n, shown.quotas
    selections = tl.sum(tl.load(before.selected + instance * n + index, index < n, 0), 0)
    total, floor = (
        tl.sum(tl.load(before.log_values + instance * n + index, index < n, 0), 0),
        tl.load(floors + instance),
    )
    for r in range(shown.rounds):
        here = instance * shown.rounds + r
        count = tl.load(outcome.totals + here * samples * TOTALS + OPENED, samples > 0, 0.0).to(tl.int32)
        opened = index < tl.where(samples > 0, count, n)
        boxes = tl.where(samples > 0, tl.load(outcome.order + here * n + index, opened & (samples > 0), n), index)
        seen, parts = (
            tl.load(in_round(shown.cells, instance, r) + boxes, opened, INF),
            tl.load(quotas.parts + boxes, opened, -1),
        )
        price, chosen, _dearest = basis(seen, boxes, parts, quotas.k + here * quotas.stride, quotas)
        if price < INF:
            size = (tl.log(1 + tl.where(chosen, tl.maximum(seen - floor, 0.0), 0.0)) * LOG_STEPS).to(tl.int64)
            own = instance * n + boxes
            _add(counts.opened + own, 1, opened)
            _add(counts.hits + own, 1, chosen & (size * selections <= total))
            _add(counts.selected + own, 1, chosen)
            _add(counts.log_values + own, size, chosen)
            tl.debug_barrier()


@offer(
    lambda counts, stretch, *_: fits_a_row(stretch),
    lambda counts, stretch, outcome, *_: row_variant(stretch.values, outcome is None),
)
def count_hits(counts: Counts, stretch: Stretch, outcome: Outcome | None, before: Counts, floor: Tensor) -> Counts:
    shown = Shown.of(stretch)
    samples = 0 if outcome is None else outcome.totals.packed.shape[2]
    played = outcome or (floor, shown.quotas.parts)
    launch(count_kernel, len(floor), row_shape(shown.n), shown, played, samples, floor, before, counts)
    return counts


@kernel
def ranking_kernel(
    counts: Counts,
    costs: kinds.Reals,
    costs_stride: tl.int32,
    expected: kinds.Reals,
    expected_stride: tl.int32,
    prior: Prior,
    indices: Indices,
    rank: tl.int32,
    out: Ranking,
    n: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    real: tl.constexpr = costs.dtype.element_ty
    instance, box = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    own, there, imagined = instance * n + box, box < n, tl.full([], prior.hits, real)
    hits = tl.load(counts.hits + own, there, 0).to(real) + imagined
    total = tl.load(counts.opened + own, there, 0).to(real) + (imagined + 1)
    mean = hits / total / tl.load(costs + instance * costs_stride + box, there, 1.0)
    shape = tl.full([], prior.sharpness, real) * hits * (total + 1) / (total - hits)
    limits = tl.zeros_like(mean)
    if tl.sum(tl.load(counts.log_values + own, there, 0), 0) > 0:
        heights, anchor = tl.load(indices.heights + own, there, INF), tl.load(indices.anchor + instance)
        mean, shape = 1 / (heights - tl.minimum(tl.min(heights, 0), 0.0)), tl.full([BLOCK], CERTAIN, real)
        limits, k = anchor + heights, rank.to(real)
        limits = tl.where(rank > 1, tl.minimum(k * limits, k * anchor + (k + 1) / 2 * heights), limits)
    tl.store(out.mean + own, mean, there)
    tl.store(out.gamma_shape + own, shape, there)
    tl.store(out.limits + own, tl.maximum(limits, tl.load(expected + instance * expected_stride + box, there)), there)


@offer(lambda counts, *_: counts.hits.shape[1] <= ROW, lambda counts, costs, *_: row_variant(costs))
def rank_boxes(counts: Counts, costs: Tensor, expected: Tensor, prior: Prior, indices: Indices, rank: int) -> Ranking:
    instances, n = counts.hits.shape
    out = Ranking(*costs.new_empty(len(Ranking._fields), instances, n))
    tables = costs.contiguous(), stride_of(costs), expected.contiguous(), stride_of(expected)
    launch(ranking_kernel, instances, row_shape(n), counts, *tables, prior, indices, rank, out, n)
    return out


@triton.jit
def _nearest(x: tl.tensor) -> Any:
    """The nearest whole number, and at a tie the even one."""
    up = tl.floor(x + 0.5).to(tl.int64)
    return tl.where(up - x == 0.5, up & -2, up)


@triton.jit
def _fade(now: tl.tensor, before: tl.tensor, share: tl.tensor, there: tl.tensor) -> None:
    old = tl.load(before, there, 0)
    tl.store(now, tl.load(now, there, 0) - old + _nearest(old.to(tl.float64) * share), there)


@kernel
def forget_kernel(
    counts: Counts,
    before: Counts,
    stop: StopState,
    stop_before: StopState,
    tuning: Forgetting,
    changed: kinds.Bytes,
    moved: kinds.Bytes,
    n: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    instance, there = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK) < n
    own = instance * n + tl.arange(0, BLOCK)
    old_opened = tl.load(before.opened + own, there, 0).to(tl.float64)
    old_hits = tl.load(before.hits + own, there, 0).to(tl.float64)
    opened = tl.load(counts.opened + own, there, 0).to(tl.float64) - old_opened
    hits = tl.load(counts.hits + own, there, 0).to(tl.float64) - old_hits
    expected, noise = opened * (old_hits + 0.5) / (old_opened + 1), tl.sqrt(1 + opened / (old_opened + 1)) / 2
    surprising = tl.abs(tl.sqrt(hits) - tl.sqrt(expected)) > noise * tuning.surprise
    large = tl.maximum(hits, expected) > tl.minimum(hits, expected) * tuning.factor
    found = tl.max((surprising & large).to(tl.int32), 0)
    share = tl.minimum(tl.where(found > 0, tuning.kept, tuning.memory).to(tl.float64) / old_opened, 1.0)
    tl.debug_barrier()
    _fade(counts.opened + own, before.opened + own, share, there)
    _fade(counts.hits + own, before.hits + own, share, there)
    _fade(counts.selected + own, before.selected + own, share, there)
    _fade(counts.log_values + own, before.log_values + own, share, there)
    shift = tl.abs(tl.load(stop.floor + instance) - tl.load(stop_before.floor + instance))
    tl.store(stop.costs + instance * LINES + tl.arange(0, LINES), 0.0, found > 0)
    tl.store(changed + instance, found.to(tl.int8))
    tl.store(moved + instance, (shift > 2 * tl.exp(tl.load(stop_before.level + instance))).to(tl.int8))


@offer(
    lambda counts, *_: counts.hits.shape[1] <= ROW,
    lambda counts, before, stop, *_: variant_of(stop.level, row_shape(counts.hits.shape[1])),
)
def forget_hits(
    counts: Counts, before: Counts, stop: StopState, stop_before: StopState, tuning: Forgetting
) -> tuple[Tensor, Tensor]:
    instances, n = counts.hits.shape
    changed, moved = counts.hits.new_empty(2, instances, dtype=torch.int8)
    launch(forget_kernel, instances, row_shape(n), counts, before, stop, stop_before, tuning, changed, moved, n)
    return changed.view(torch.bool), moved.view(torch.bool)
