"""Twin of `torchpandora.learners.experts.recency`, a group of instances to a program."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ...arguments import Fading, Stretch, Survey, offer
from ..support import kinds
from ..support.entry import kernel
from ..support.groups import across, anyone, members, most
from ..support.known import FORGOTTEN, INF
from ..support.launch import ROW, group_shape, launch, programs_for, stride_of, variant_of


@triton.jit
def _places(score: tl.tensor, gains: tl.tensor, turn: tl.tensor, scratch: tl.tensor, BLOCK: tl.constexpr) -> Any:
    """Each lane's place by falling score. Fading keeps the order, so only the few that gain overtake others.

    `turn` numbers those from 0.
    """
    index, movers = across(BLOCK, scratch), tl.sum(gains.to(tl.int32), 0)
    tl.store(scratch + turn, score, gains)
    tl.store(scratch + BLOCK + turn, index.to(score.dtype), gains)
    tl.debug_barrier()
    place = index + 0 * movers
    for mover in range(most(movers)):
        raised = tl.load(scratch + mover, mover < movers, -1.0)
        start = tl.load(scratch + BLOCK + mover, mover < movers, -1.0).to(tl.int32)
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
    instances: tl.int64,
    rounds: tl.int32,
    n: tl.int32,
    BLOCK: tl.constexpr,
    GROUP: tl.constexpr,
) -> None:
    instance = members(GROUP)
    live, index, width = instance < instances, across(BLOCK, instance), tl.cdiv(n, 32)
    scores, order, real = scores + instance * n, order + instance * n, live & (index < n)
    for r in range(rounds):
        here, boxes = instance * rounds + r, tl.load(order + index, real, 0)
        tl.store(out + here * n + index, boxes, real)
        usable = tl.load(survey.cheapest + here, live, INF) < INF
        if anyone(usable):
            score, moving = tl.load(scores + index, real, 0.0), real & usable
            if BLOCK <= 32:
                hit = tl.load(survey.useful + here, usable, 0) >> boxes & real.to(tl.int32)
            else:
                hit = tl.load(survey.useful + here * width + (boxes >> 5), real, 0) >> (boxes & 31) & 1
            found = tl.cumsum(hit, 0)
            surplus = tl.maximum(found - tl.load(needs + here, live, 0), 0)
            # keep^surplus by squaring, which is exact for a half.
            gain = tl.where(surplus <= fading.depth, hit, 0).to(score.dtype)
            factor = tl.full([], fading.keep, score.dtype)
            for bit in tl.static_range(11):
                if BLOCK >> (bit + 1):
                    gain, factor = tl.where((surplus >> bit & 1) != 0, gain * factor, gain), factor * factor
            cost = tl.load(costs + instance * costs_stride + boxes, gain > 0, 1.0)
            score = tl.full([], fading.fade, score.dtype) * score + gain / cost
            score = tl.where(score > FORGOTTEN, score, 0.0)
            place = _places(score, gain > 0, found - 1, scratch + 2 * instance * BLOCK, BLOCK)
            tl.debug_barrier()
            tl.store(scores + place, score, moving)
            tl.store(order + place, boxes, moving)
            tl.debug_barrier()


@offer(lambda scores, *_: scores.shape[-1] <= ROW, lambda scores, *_: variant_of(scores, group_shape(scores.shape[-1])))
def follow_recent(scores: Tensor, order: Tensor, stretch: Stretch, fading: Fading) -> Tensor:
    instances, rounds, n = (out := order.new_empty(stretch.values.shape)).shape
    shape, costs = group_shape(n), stretch.timeline.weights
    shown = Survey(*(part.contiguous() for part in stretch.survey)), stretch.needs, costs, stride_of(costs)
    scratch, sizes = scores.new_empty(instances, 2, shape.sizes[0]), (instances, rounds, n)
    launch(recency_kernel, programs_for(instances, shape), shape, scores, order, *shown, out, scratch, fading, *sizes)
    return out
