"""Twin of `torchpandora.learners.experts.recency`, one instance to a program and one place to a lane."""

import triton.language as tl
from torch import Tensor

from ..arguments import Fading, Stretch, Survey, offer
from . import kinds
from .entry import kernel
from .known import FORGOTTEN, INF
from .launch import ROW, launch, row_shape, row_variant, stride_of
from .vectors import ranks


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
            surplus = tl.maximum(tl.cumsum(hit, 0) - tl.load(needs + here), 0)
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
            place = ranks(-score, scratch + instance * BLOCK, n, BLOCK)
            tl.store(scores + place, score, real)
            tl.store(order + place, boxes, real)
            tl.debug_barrier()


@offer(lambda scores, *_: scores.shape[-1] <= ROW, lambda scores, order, stretch, fading: row_variant(scores))
def follow_recent(scores: Tensor, order: Tensor, stretch: Stretch, fading: Fading) -> Tensor:
    instances, rounds, n = (out := order.new_empty(stretch.values.shape)).shape
    shape, costs = row_shape(n), stretch.timeline.costs
    shown = Survey(*(part.contiguous() for part in stretch.survey)), stretch.needs, costs, stride_of(costs)
    scratch = scores.new_empty(instances, *shape.sizes)
    launch(recency_kernel, instances, shape, scores, order, *shown, out, scratch, fading, rounds, n)
    return out
