"""Twin of `torchpandora.learners.learned_stop`, one instance to a program and one stop to a lane."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import triton
import triton.language as tl

from ...arguments import Evidence, LearnedStops, Plan, StopFamily, StopState, Stretch, offer
from ..problem.inputs import Charges, Shown
from ..stopping.plans import Book, book_of
from ..stopping.play import in_round, look_up, next_indices, opening
from ..support import kinds
from ..support.entry import kernel
from ..support.known import COEFFICIENTS, CURVED, FLOOR, INF, LINES, STRAIGHT
from ..support.launch import fits_a_row, launch, row_shape, row_variant
from ..support.vectors import block_length


class Lines(NamedTuple):
    floor: tl.tensor
    straight: tl.tensor
    curved: tl.tensor
    ceiling: tl.tensor


@triton.jit
def _ends(
    price: tl.tensor, paid: tl.tensor, line: Lines, scratch: tl.tensor, opened: tl.tensor, BLOCK: tl.constexpr
) -> Any:
    """The price and the cost paid where each stop ends. Prices fall and limits rise, so that is a bisection."""
    tl.debug_barrier()
    tl.store(scratch + tl.arange(0, BLOCK), price)
    tl.store(scratch + BLOCK + tl.arange(0, BLOCK), paid)
    tl.debug_barrier()
    last = tl.zeros([LINES], tl.int32)
    for level in tl.static_range(1, 11):
        if BLOCK >> level:
            probe = last + ((BLOCK >> level) - 1)
            spent = tl.load(scratch + BLOCK + probe)
            limit = tl.minimum(line.floor + spent * (line.straight + line.curved * tl.sqrt(spent)), line.ceiling)
            last += tl.where((tl.load(scratch + probe) > limit) & (probe < opened - 1), BLOCK >> level, 0)
    return tl.load(scratch + last), tl.load(scratch + BLOCK + last)


@kernel
def stops_kernel(
    shown: Shown,
    charges: Charges,
    book: Book,
    evidence: Evidence,
    family: StopFamily,
    state: StopState,
    out: LearnedStops,
    scratch: kinds.Scratch,
    cut_short: tl.int32,
    forecast: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    instance, lane = tl.program_id(0).to(tl.int64), tl.arange(0, LINES)
    costs, level = tl.load(state.costs + instance * LINES + lane), tl.load(state.level + instance)
    least, recent = tl.load(state.floor + instance), tl.load(state.recent + instance)
    rounds, epoch = tl.load(state.rounds + instance), tl.load(state.epoch + instance)
    straight, curved = tl.load(family.straight + lane), tl.load(family.curved + lane)
    prior, headroom = tl.load(family.prior + lane), tl.full([], family.headroom, level.dtype)

    for r in range(shown.rounds):
        here, best = instance * shown.rounds + r, tl.argmin(costs + prior, 0)
        floor, scale = tl.where(least < INF, least, 0.0), tl.exp(level)
        if forecast != 0:
            scale = tl.sqrt(scale * tl.maximum(tl.exp(tl.load(evidence.foretold + here)) - floor, 1.0))
        tl.store(out.line + here * COEFFICIENTS + FLOOR, floor)
        tl.store(out.line + here * COEFFICIENTS + STRAIGHT, scale * tl.load(family.straight + best))
        tl.store(out.line + here * COEFFICIENTS + CURVED, scale * tl.load(family.curved + best))
        tl.store(out.ceiling + here, floor + headroom)

        cheapest, weight = tl.load(evidence.cheapest + here), tl.load(evidence.weight + here)
        if cheapest < INF:
            opened = tl.where(
                cut_short != 0, tl.load(evidence.opened + here, cut_short != 0, 0.0).to(tl.int32), shown.n
            )
            lines, losses = Lines(floor, scale * straight, scale * curved, floor + headroom), tl.zeros_like(costs)
            stride = block_length(rounds, family.thinning)
            weight *= tl.where((rounds + rounds // stride) % stride == 0, stride, 0).to(weight.dtype)
            for c in range(tl.where(weight > 0, book.plans, 0)):
                place, order, _limits = look_up(book, instance, r, c, 0)
                _boxes, prices, paid, _count = opening(order, shown, here, in_round(charges.actual, instance, r), BLOCK)
                ended = prices <= next_indices(
                    place, order, book.numbers + instance * book.numbers_stride, shown.n, BLOCK
                )
                most = tl.minimum(tl.min(tl.where(ended, tl.arange(0, BLOCK) + 1, BLOCK), 0), opened)
                price, spent = _ends(prices, paid, lines, scratch + instance * 2 * BLOCK, most, BLOCK)
                losses += spent + tl.minimum(price - cheapest, headroom)
            costs += weight * (losses - tl.min(losses, 0))
            costs -= tl.min(costs, 0)
            least, recent, rounds = tl.minimum(least, cheapest), tl.minimum(recent, cheapest), rounds + 1
            level += (tl.log(1 + (cheapest - least)) - level) / rounds.to(level.dtype)
            turns = rounds >= family.first_epoch * epoch * epoch
            least, recent = tl.where(turns, recent, least), tl.where(turns, INF, recent)
            epoch += turns.to(tl.int64)

    tl.debug_barrier()
    tl.store(state.costs + instance * LINES + lane, costs)
    tl.store(state.level + instance, level)
    tl.store(state.floor + instance, least)
    tl.store(state.recent + instance, recent)
    tl.store(state.rounds + instance, rounds)
    tl.store(state.epoch + instance, epoch)


def _variant(state: StopState, stretch: Stretch, *_: object) -> Hashable:
    return row_variant(stretch.values)


@offer(lambda state, stretch, *_: fits_a_row(stretch), _variant)
def compare_stops(
    state: StopState, stretch: Stretch, plans: Sequence[Plan], evidence: Evidence, family: StopFamily
) -> LearnedStops:
    values, out = stretch.values, LearnedStops.empty(stretch)
    shape, evidence = row_shape(values.shape[2]), Evidence(*(part.contiguous() for part in evidence))
    inputs = Shown.of(stretch), Charges.of(stretch), book_of(plans, values), evidence, family
    scratch = values.new_empty(len(values), 2, *shape.sizes)
    given = evidence.opened.numel() > 0, evidence.foretold.numel() > 0
    launch(stops_kernel, len(values), shape, *inputs, state, out, scratch, *given)
    return out
