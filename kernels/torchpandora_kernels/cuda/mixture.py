"""Twin of `torchpandora.learners.mixture`, one instance to a program. A lane holds one candidate and one line."""

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl

from .. import constants
from ..arguments import Choice, Hedge, Plan, Standings, Stretch, offer
from . import kinds
from .known import INF, LEARNED, LINES, MIXTURE, OWN, PLAYED
from .launch import fits_a_row, kernel, launch, quota_arguments, row_shape, row_variant, stride_of
from .plans import book_of, look_up
from .play import opening, settle
from .vectors import derive, unit


@triton.jit
def _line_costs(
    price: tl.tensor,
    paid: tl.tensor,
    straight: tl.tensor,
    curved: tl.tensor,
    scratch: tl.tensor,
    n: tl.tensor,
    BLOCK: tl.constexpr,
) -> Any:
    """What each line would pay. Prices fall and limits rise, so each finds its stop by bisection."""
    tl.debug_barrier()
    tl.store(scratch + tl.arange(0, BLOCK), price)
    tl.store(scratch + BLOCK + tl.arange(0, BLOCK), paid)
    tl.debug_barrier()
    last = tl.zeros([LINES], tl.int32)
    for level in tl.static_range(1, 11):
        if BLOCK >> level:
            probe = last + ((BLOCK >> level) - 1)
            spent = tl.load(scratch + BLOCK + probe)
            going = (tl.load(scratch + probe) > spent * (straight + curved * tl.sqrt(spent))) & (probe < n - 1)
            last += tl.where(going, BLOCK >> level, 0)
    return tl.load(scratch + last) + tl.load(scratch + BLOCK + last)


@kernel
def mix_kernel(
    values: kinds.Reals,
    weight: kinds.Reals,
    cheapest: kinds.Reals,
    keys: kinds.Longs,
    charges: kinds.Reals,
    charges_stride: tl.int32,
    parts: kinds.Ints,
    k: kinds.Ints,
    groups: tl.int32,
    stride: tl.int32,
    orders: kinds.Ints,
    limits: kinds.Reals,
    places: kinds.Longs,
    orders_stride: tl.int64,
    limits_stride: tl.int64,
    standings: kinds.Reals,
    lines: kinds.Reals,
    tally: kinds.Reals,
    handicaps: kinds.Reals,
    family: kinds.Reals,
    rate: tl.float64,
    growth: tl.float64,
    instance_stride: tl.int32,
    round_stride: tl.int32,
    picks: kinds.Bytes,
    learned: kinds.Reals,
    scratch: kinds.Scratch,
    plans: tl.int32,
    start: tl.int64,
    rounds: tl.int32,
    samples: tl.int32,
    n: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    instance, lane, index = tl.program_id(0).to(tl.int64), tl.arange(0, LINES), tl.arange(0, BLOCK)
    standing = tl.load(standings + instance * plans + lane, lane < plans, INF)
    totals, own_tally = tl.load(lines + instance * LINES + lane), tally + 3 * instance
    gaps, level, scored = tl.load(own_tally), tl.load(own_tally + 1), tl.load(own_tally + 2)
    key, eagerness = derive(tl.load(keys + instance), MIXTURE), tl.full([], rate, gaps.dtype)
    straight, curved = tl.load(family + lane), tl.load(family + LINES + lane)

    for r in range(rounds):
        here, line, scale, eta = instance * rounds + r, tl.argmin(totals, 0), tl.exp(level), eagerness / gaps
        tl.store(learned + 2 * here, scale * tl.load(family + line))
        tl.store(learned + 2 * here + 1, scale * tl.load(family + LINES + line))
        handicap = tl.load(handicaps + instance * instance_stride + r * round_stride + lane, lane < plans, 0.0)
        behind = standing + handicap * (1 + tl.full([], growth, gaps.dtype) * gaps)
        behind -= tl.min(behind, 0)
        chance = tl.exp(-eta * behind)
        ladder, total = tl.cumsum(chance, 0), tl.sum(chance, 0)
        for sample in range(samples):
            target = unit(derive(derive(key, start + r), sample), gaps.dtype) * total
            pick = tl.sum(((ladder < target) & (lane < plans - 1)).to(tl.int32), 0)
            tl.store(picks + here * samples + sample, pick.to(tl.int8))

        floor, amount = tl.load(cheapest + here), tl.load(weight + here)
        if floor < INF:
            loss, by_line = tl.zeros_like(totals), tl.zeros_like(totals)
            for c in range(plans):
                place = places + 5 * (r * plans + c)
                stop, order, own = look_up(
                    orders + instance * orders_stride, limits + instance * limits_stride, place, 0
                )
                if stop == PLAYED:
                    cost = tl.load(own)
                else:
                    _boxes, price, paid, _opened = opening(
                        order,
                        values + here * n,
                        charges + here * charges_stride,
                        parts,
                        k + here * stride,
                        groups,
                        n,
                        BLOCK,
                    )
                    if stop == LEARNED:
                        each = _line_costs(
                            price, paid, scale * straight, scale * curved, scratch + instance * 2 * BLOCK, n, BLOCK
                        )
                        by_line += each - floor
                        cost = tl.sum(tl.where(lane == line, each, 0.0), 0)
                    else:
                        limit = tl.where(stop == OWN, tl.load(own + index, (index < n) & (stop == OWN), 0.0), paid)
                        cost = settle(price, paid, limit, n, BLOCK)[0]
                loss = tl.where(lane == c, amount * (cost - floor), loss)
            best = tl.min(behind + loss, 0)
            mixed = best - tl.log(tl.sum(tl.exp(eta * (best - (behind + loss))), 0) / total) / eta
            gaps += tl.maximum(tl.sum(chance * loss, 0) / total - mixed, 0.0)
            scored += 1
            level += (tl.log(1 + floor) - level) / scored
            standing, totals = standing + loss, totals + amount * by_line
            standing, totals = standing - tl.min(standing, 0), totals - tl.min(totals, 0)

    tl.debug_barrier()
    tl.store(standings + instance * plans + lane, standing, lane < plans)
    tl.store(lines + instance * LINES + lane, totals)
    tl.store(own_tally, gaps)
    tl.store(own_tally + 1, level)
    tl.store(own_tally + 2, scored)


@offer(
    lambda state, stretch, plans, hedge: fits_a_row(stretch) and len(plans) <= constants.LINES,
    lambda state, stretch, *_: row_variant(stretch.values),
)
def mix(state: Standings, stretch: Stretch, plans: Sequence[Plan], hedge: Hedge) -> Choice:
    instances, rounds, n = (values := stretch.values.contiguous()).shape
    shape, out = row_shape(n), Choice.empty(stretch)
    shown = (
        values,
        stretch.weight.contiguous(),
        stretch.survey.cheapest.contiguous(),
        stretch.keys,
        stretch.charges.contiguous(),
        stride_of(stretch.charges),
    )
    strides = hedge.handicaps.expand(instances, rounds, -1).stride()[:2]
    inputs = *shown, *quota_arguments(stretch), *book_of(plans, values), *state, *hedge, *strides
    scratch = values.new_empty(instances, 2, *shape.sizes)
    launch(mix_kernel, instances, shape, *inputs, *out, scratch, len(plans), stretch.start, rounds, stretch.samples, n)
    return out
