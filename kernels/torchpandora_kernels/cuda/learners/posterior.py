"""Twins of the small steps between two blocks of bandit play, each of which would take torch a dozen launches."""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...arguments import (
    Counts,
    Forgetting,
    Indices,
    LearnedStops,
    Patience,
    Prior,
    Ranking,
    StopFamily,
    StopState,
    Stretch,
    offer,
)
from ..support import kinds
from ..support.entry import kernel
from ..support.known import CERTAIN, COEFFICIENTS, CURVED, FLOOR, INF, LINES, STOPPING, STRAIGHT
from ..support.launch import ROW, lanes_shape, launch, row_shape, row_variant, stride_of, variant_of
from ..support.vectors import derive, unit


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


@kernel
def trying_kernel(
    state: StopState,
    family: StopFamily,
    patience: Patience,
    log_deeper: tl.float64,
    keys: kinds.Longs,
    start: tl.int64,
    rounds: tl.int32,
    out: LearnedStops,
    LANES: tl.constexpr,
) -> None:
    """A lane takes a stop, and then a round."""
    instance, lane = tl.program_id(0).to(tl.int64), tl.arange(0, LINES)
    scale = tl.exp(tl.load(state.level + instance))
    real: tl.constexpr = scale.dtype
    slopes = tl.load(family.straight + lane) + tl.load(family.curved + lane)
    caution = tl.full([], patience.caution, real) * tl.sqrt(tl.load(state.rounds + instance).to(real))
    costs = tl.load(state.costs + instance * LINES + lane) + tl.load(family.prior + lane)
    best, least = tl.argmin(costs + caution * tl.log2(slopes), 0), tl.load(state.floor + instance)
    floor = tl.where(least < INF, least, 0.0)
    straight, curved = scale * tl.load(family.straight + best), scale * tl.load(family.curved + best)
    key = derive(tl.load(keys + instance), STOPPING)
    for first in range(0, rounds, LANES):
        r = first + tl.arange(0, LANES)
        draw, here = unit(derive(derive(derive(key, start + r), 0), 0), real), instance * rounds + r
        rungs = tl.ceil(tl.log(draw / tl.full([], patience.chance, real)) / tl.full([], log_deeper, real))
        factor = tl.exp2(-0.5 * tl.maximum(rungs, 0.0))
        tl.store(out.line + here * COEFFICIENTS + FLOOR, floor, r < rounds)
        tl.store(out.line + here * COEFFICIENTS + STRAIGHT, straight * factor, r < rounds)
        tl.store(out.line + here * COEFFICIENTS + CURVED, curved * factor, r < rounds)
        tl.store(out.ceiling + here, floor + tl.full([], family.headroom, real), r < rounds)


@offer(variant=lambda state, *_: variant_of(state.level, lanes_shape()))
def try_stops(state: StopState, stretch: Stretch, family: StopFamily, patience: Patience) -> LearnedStops:
    out, (instances, rounds) = LearnedStops.empty(stretch), stretch.weight.shape
    numbers = patience, math.log(patience.deeper), stretch.keys, stretch.start, rounds
    launch(trying_kernel, instances, lanes_shape(), state, family, *numbers, out)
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
