"""Twin of `torchpandora.learners.experts.recency`, one instance to a program and one place to a lane."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ...arguments import Fading, Stretch, Survey, offer
from ..support import kinds
from ..support.entry import kernel
from ..support.known import FORGOTTEN, INF
from ..support.launch import ROW, launch, row_shape, row_variant, stride_of


@triton.jit
def _places(score: tl.tensor, gains: tl.tensor, turn: tl.tensor, scratch: tl.tensor, BLOCK: tl.constexpr) -> Any:
    """Each lane's place by falling score. Fading keeps the order, so only the few that gain overtake others.

    `turn` numbers those from 0.
    """
    index = tl.arange(0, BLOCK)
    tl.store(scratch + turn, score, gains)
    tl.store(scratch + BLOCK + turn, index.to(score.dtype), gains)
    tl.debug_barrier()
    place = index
    for mover in range(tl.sum(gains.to(tl.int32), 0)):
        raised, start = tl.load(scratch + mover), tl.load(scratch + BLOCK + mover).to(tl.int32)
        ahead = (score > raised) | ((score == raised) & (index < start))
        overtaken = ~ahead & ~gains & (index < start)
        place = tl.where(index == start, tl.sum(ahead.to(tl.int32), 0), place + overtaken.to(tl.int32))
    return place


@kernel
def recency_kernel(
    scores: kinds.Reals,
    order: kinds.Ints,
    survey: Survey,
    needs: kinds.Ints,
    costs: kinds.Reals,
    costs_stride: tl.int32,
    out: kinds.Ints,
    scratch: kinds.Scratch,
    fading: Fading,
    rounds: tl.int32,
    n: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    instance, index = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    scores, order, real, width = scores + instance * n, order + instance * n, index < n, tl.cdiv(n, 32)
    for r in range(rounds):
        here, boxes = instance * rounds + r, tl.load(order + index, real, 0)
        tl.store(out + here * n + index, boxes, real)
        if tl.load(survey.cheapest + here) < INF:
            score = tl.load(scores + index, real, 0.0)
            hit = tl.load(survey.useful + here * width + (boxes >> 5), real, 0) >> (boxes & 31) & 1
            found = tl.cumsum(hit, 0)
            surplus = tl.maximum(found - tl.load(needs + here), 0)
            # keep^surplus by squaring, which is exact for a half.
            gain, factor = (
                tl.where(surplus <= fading.depth, hit, 0).to(score.dtype),
                tl.full([], fading.keep, score.dtype),
            )
            for bit in tl.static_range(11):
                if BLOCK >> bit:
                    gain, factor = tl.where((surplus >> bit & 1) != 0, gain * factor, gain), factor * factor
            score = tl.full([], fading.fade, score.dtype) * score + gain / tl.load(
                costs + instance * costs_stride + boxes
            )
            score = tl.where(score > FORGOTTEN, score, 0.0)
            place = _places(score, gain > 0, found - 1, scratch + 2 * instance * BLOCK, BLOCK)
            tl.debug_barrier()
            tl.store(scores + place, score, real)
            tl.store(order + place, boxes, real)
            tl.debug_barrier()


@offer(lambda scores, *_: scores.shape[-1] <= ROW, lambda scores, order, stretch, fading: row_variant(scores))
def follow_recent(scores: Tensor, order: Tensor, stretch: Stretch, fading: Fading) -> Tensor:
    instances, rounds, n = (out := order.new_empty(stretch.values.shape)).shape
    shape, costs = row_shape(n), stretch.timeline.weights
    shown = Survey(*(part.contiguous() for part in stretch.survey)), stretch.needs, costs, stride_of(costs)
    scratch = scores.new_empty(instances, 2, *shape.sizes)
    launch(recency_kernel, instances, shape, scores, order, *shown, out, scratch, fading, rounds, n)
    return out
