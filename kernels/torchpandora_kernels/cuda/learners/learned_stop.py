"""Twin of `torchpandora.learners.learned_stop`, a group of instances to a program."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import triton
import triton.language as tl

from ...arguments import Evidence, LearnedStops, Patience, Plan, StopFamily, StopState, Stretch, offer
from ...constants import CURVED, FLOOR, STRAIGHT
from ..problem.inputs import ByRound, Charges, Shown, in_round
from ..stopping.plans import INDICES, Book, book_of
from ..stopping.play import look_up, prices_along
from ..support import kinds
from ..support.entry import kernel
from ..support.groups import across, anyone, members, only, store_record
from ..support.known import COEFFICIENTS, INF, LINES, STOPPING
from ..support.launch import Shape, fits_a_row, group_shape, has_many, lanes_shape, launch, programs_for, variant_of
from ..support.vectors import block_length, derive, unit

_LINE = tl.constexpr((FLOOR, STRAIGHT, CURVED))


class Seen(NamedTuple):
    """`Evidence`, where it lies."""

    weight: ByRound
    cheapest: ByRound
    opened: ByRound
    foretold: ByRound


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
    tl.store(scratch + across(BLOCK, scratch), price)
    tl.store(scratch + BLOCK + across(BLOCK, scratch), paid)
    tl.debug_barrier()
    last = tl.zeros(line.straight.shape, tl.int32)
    for level in tl.static_range(1, 11):
        if BLOCK >> level:
            probe = last + ((BLOCK >> level) - 1)
            within = probe < opened - 1
            spent = tl.load(scratch + BLOCK + probe, within, 0.0)
            limit = tl.minimum(line.floor + spent * (line.straight + line.curved * tl.sqrt(spent)), line.ceiling)
            last += tl.where((tl.load(scratch + probe, within, -INF) > limit), BLOCK >> level, 0)
    return tl.load(scratch + last), tl.load(scratch + BLOCK + last)


@kernel
def stops_kernel(
    shown: Shown,
    charges: Charges,
    book: Book,
    evidence: Seen,
    family: StopFamily,
    state: StopState,
    out: LearnedStops,
    scratch: kinds.Scratch,
    cut_short: tl.int32,
    forecast: tl.int32,
    MANY: tl.constexpr,
    BLOCK: tl.constexpr,
    GROUP: tl.constexpr,
) -> None:
    live, instance = members(GROUP) < shown.instances, tl.minimum(members(GROUP), shown.instances - 1)
    lane, index, n = across(LINES, instance), across(BLOCK, instance), shown.n
    costs, level = tl.load(state.costs + instance * LINES + lane), tl.load(state.level + instance)
    least, recent = tl.load(state.floor + instance), tl.load(state.recent + instance)
    rounds, epoch = tl.load(state.rounds + instance), tl.load(state.epoch + instance)
    straight, curved = tl.load(family.straight + lane), tl.load(family.curved + lane)
    prior, headroom = tl.load(family.prior + lane), tl.full([], family.headroom, level.dtype)
    best, numbers = tl.argmin(costs + prior, 0), book.numbers + instance * book.numbers_stride

    for r in range(shown.rounds):
        here, floor, scale = instance * shown.rounds + r, tl.where(least < INF, least, 0.0), tl.exp(level)
        if forecast != 0:
            scale = tl.sqrt(scale * tl.maximum(tl.exp(tl.load(in_round(evidence.foretold, instance, r))) - floor, 1.0))
        slopes = scale * tl.load(family.straight + best), scale * tl.load(family.curved + best)
        store_record(out.line + here * COEFFICIENTS, _LINE, (floor, slopes[0], slopes[1]), live)
        tl.store(out.ceiling + here, floor + headroom, live)

        cheapest = tl.load(in_round(evidence.cheapest, instance, r))
        priced = cheapest < INF
        if anyone(priced):
            stride = block_length(rounds, family.thinning)
            sampled = priced & (((rounds + rounds // stride) & (stride - 1)) == 0)
            weight = tl.load(in_round(evidence.weight, instance, r), sampled, 0).to(level.dtype) * stride.to(
                level.dtype
            )
            if anyone(weight > 0):
                opened = tl.where(
                    cut_short != 0, tl.load(in_round(evidence.opened, instance, r), cut_short != 0, 0.0).to(tl.int32), n
                )
                lines, losses = Lines(floor, scale * straight, scale * curved, floor + headroom), tl.zeros_like(costs)
                for c in range(book.plans):
                    place, order, _limits = look_up(book, instance, r, c, 0)
                    boxes, prices = prices_along(order, shown, instance, r, BLOCK, MANY)
                    paid = tl.cumsum(tl.maximum(tl.load(in_round(charges.actual, instance, r) + boxes), 0.0), 0)
                    start, following = tl.load(place + INDICES), tl.load(order + tl.minimum(index + 1, n - 1))
                    ended = prices <= tl.load(numbers + start + following, start >= 0, -INF)
                    most = tl.minimum(tl.min(tl.where(ended, index + 1, BLOCK), 0), opened)
                    price, spent = _ends(prices, paid, lines, scratch + members(GROUP) * 2 * BLOCK, most, BLOCK)
                    losses += spent + tl.minimum(price - cheapest, headroom)
                charged = costs + weight * (losses - tl.min(losses, 0))
                costs = only(weight > 0, charged - tl.min(charged, 0), costs)
                best = tl.argmin(costs + prior, 0)
            least, recent, rounds = tl.minimum(least, cheapest), tl.minimum(recent, cheapest), rounds + priced
            level = only(priced, level + (tl.log(1 + (cheapest - least)) - level) / rounds.to(level.dtype), level)
            turns = priced & (rounds >= family.first_epoch * epoch * epoch)
            least, recent = tl.where(turns, recent, least), tl.where(turns, INF, recent)
            epoch += turns.to(tl.int64)

    tl.debug_barrier()
    tl.store(state.costs + instance * LINES + lane, costs, live & (lane < LINES))
    tl.store(state.level + instance, level, live)
    tl.store(state.floor + instance, least, live)
    tl.store(state.recent + instance, recent, live)
    tl.store(state.rounds + instance, rounds, live)
    tl.store(state.epoch + instance, epoch, live)


def shape_for(n: int, many: bool) -> Shape:
    """The stops are a longer vector than a few boxes are, so a group has at most 8."""
    shape = group_shape(n, many)
    return shape._replace(sizes=(*shape.sizes[:-1], min(8, shape.sizes[-1])))


def _variant(state: StopState, stretch: Stretch, plans: Sequence[Plan], evidence: Evidence, _: object) -> Hashable:
    return variant_of(stretch.values, shape_for(stretch.values.shape[2], has_many(stretch)), evidence.weight.dtype)


@offer(lambda state, stretch, *_: fits_a_row(stretch), _variant)
def compare_stops(
    state: StopState, stretch: Stretch, plans: Sequence[Plan], evidence: Evidence, family: StopFamily
) -> LearnedStops:
    values, out = stretch.values, LearnedStops.empty(stretch)
    shape, seen = shape_for(values.shape[2], has_many(stretch)), Seen(*map(ByRound.of, evidence))
    inputs = Shown.of(stretch), Charges.of(stretch), book_of(plans, values), seen, family
    programs, (_, block, group) = programs_for(len(values), shape), shape.sizes
    given = evidence.opened.numel() > 0, evidence.foretold.numel() > 0
    launch(stops_kernel, programs, shape, *inputs, state, out, values.new_empty(programs * group, 2, block), *given)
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
        store_record(
            out.line + here * COEFFICIENTS, _LINE, (floor + 0 * factor, straight * factor, curved * factor), r < rounds
        )
        tl.store(out.ceiling + here, floor + tl.full([], family.headroom, real), r < rounds)


@offer(variant=lambda state, *_: variant_of(state.level, lanes_shape()))
def try_stops(state: StopState, stretch: Stretch, family: StopFamily, patience: Patience) -> LearnedStops:
    out, (instances, rounds) = LearnedStops.empty(stretch), stretch.weight.shape
    numbers = patience, math.log(patience.deeper), stretch.keys, stretch.start, rounds
    launch(trying_kernel, instances, lanes_shape(), state, family, *numbers, out)
    return out
