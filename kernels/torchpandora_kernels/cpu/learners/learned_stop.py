"""Twin of `torchpandora.learners.learned_stop`. The straight stops fill one vector, and the curved ones another."""

import math
from collections.abc import Sequence

from ...arguments import Evidence, LearnedStops, Plan, StopFamily, StopState, Stretch, offer
from ...constants import CURVED, FLOOR, LINES, STRAIGHT, block_length
from ..problem.constraints import Rule, Shelf, clear, has_rule, rule_of, shelf_for, shelf_size, shelve
from ..problem.inputs import Charges, in_round
from ..stopping.plans import Book, Stop, book_of, next_index, order_of, stop_of
from ..support.compiler import inlined, kernel
from ..support.rows import INF
from ..support.runtime import Array, Arrays, launch
from ..support.simd import (
    LANES,
    Lanes,
    Pointer,
    at,
    bits,
    hmin,
    load,
    load_within,
    lowest_bit,
    pointer,
    real,
    splat,
    store,
    vmin,
    where,
)


@inlined
def _losses(
    values: Pointer,
    charges: Pointer,
    shelf: Shelf,
    order: Pointer,
    opened: int,
    stop: Stop,
    slopes: tuple[Lanes, Lanes],
    prices: tuple[float, float, float],
) -> tuple[Lanes, Lanes]:
    """Of the straight and of the curved stops on this order. `prices` are the floor, the cheapest and the headroom."""
    clear(shelf)
    (straight, curved), (floor, cheapest, headroom) = slopes, prices
    price, paid = real(values, INF), real(values, 0)
    low = high = splat(values, INF)
    for j in range(opened):
        box = order[j]
        price, paid = shelve(shelf, box, values[box], price), paid + max(charges[box], real(values, 0))
        if price <= floor + headroom:
            loss = splat(values, paid + min(price - cheapest, headroom))
            low = where((straight * paid + floor >= price) & (low >= INF), loss, low)
            high = where((curved * math.sqrt(paid) * paid + floor >= price) & (high >= INF), loss, high)
            if not bits((low >= INF) | (high >= INF)):
                return low, high
        if price <= next_index(stop, order, j, opened):
            break
    rest = paid + min(price - cheapest, headroom)
    return where(low < INF, low, rest), where(high < INF, high, rest)


@inlined
def _leader(costs: Pointer, prior: Pointer) -> int:
    low, high = load(costs, 0) + load(prior, 0), load(costs, LANES) + load(prior, LANES)
    least = hmin(vmin(low, high))
    return lowest_bit(bits(low <= least) | bits(high <= least) << LANES)


@inlined
def _has_values(row: Pointer, n: int) -> bool:
    """In set cover every stop ends at the first selection, so there is nothing to compare."""
    for i in range(0, n, LANES):
        values = load_within(row, i, n, 0)
        if bits((values > 0) & (values < INF)):
            return True
    return False


@kernel
def _compare(
    first: int,
    last: int,
    scratch: Array,
    values: Array,
    charges: Charges,
    rule: Rule,
    book: Book,
    evidence: Arrays,
    family: Arrays,
    state: Arrays,
    out: Arrays,
) -> None:
    (_, rounds, n), prior = values.shape, pointer(family.prior)
    headroom, zero = real(prior, family.headroom), real(prior, 0)
    for b in range(first, last):
        costs = at(pointer(state.costs), b * LINES)
        best = _leader(costs, prior)
        for r in range(rounds):
            floor, scale = state.floor[b] if state.floor[b] < INF else zero, math.exp(state.level[b])
            if evidence.foretold.size:
                scale = math.sqrt(scale * max(math.exp(evidence.foretold[b, r]) - floor, real(prior, 1)))
            line = out.line[b, r]
            line[FLOOR], line[STRAIGHT], line[CURVED] = (
                floor,
                scale * family.straight[best],
                scale * family.curved[best],
            )
            out.ceiling[b, r] = floor + headroom
            cheapest, weight = evidence.cheapest[b, r], evidence.weight[b, r]
            if not cheapest < INF:
                continue

            row = at(pointer(values), (b * rounds + r) * n)
            stride = block_length(state.rounds[b], family.thinning)
            sampled = (state.rounds[b] + (state.rounds[b] >> lowest_bit(stride))) & (stride - 1) == 0
            if sampled and weight > 0 and _has_values(row, n):
                shelf = shelf_for(rule, b * rounds + r, pointer(scratch))
                slopes = load(pointer(family.straight), 0) * scale, load(pointer(family.curved), LANES) * scale
                opened = int(evidence.opened[b, r]) if evidence.opened.size else n
                low = high = splat(prior, 0)
                for c in range(len(book.entries)):
                    order, paid = order_of(book, c, b, r, 0, n, row), in_round(charges.actual, b, r)
                    stop, prices = stop_of(book, c, b, r, 0, n, paid, False, 0), (floor, cheapest, headroom)
                    straight, curved = _losses(row, paid, shelf, order, opened, stop, slopes, prices)
                    low, high = low + straight, high + curved
                least = hmin(vmin(low, high))
                weight *= real(prior, stride)
                low, high = load(costs, 0) + (low - least) * weight, load(costs, LANES) + (high - least) * weight
                least = hmin(vmin(low, high))
                store(costs, 0, low - least)
                store(costs, LANES, high - least)
                best = _leader(costs, prior)

            state.floor[b], state.recent[b] = min(state.floor[b], cheapest), min(state.recent[b], cheapest)
            state.rounds[b] += 1
            state.level[b] += (math.log1p(cheapest - state.floor[b]) - state.level[b]) / real(prior, state.rounds[b])
            if state.rounds[b] >= family.first_epoch * state.epoch[b] ** 2:
                state.floor[b], state.recent[b] = state.recent[b], INF
                state.epoch[b] += 1


@offer(lambda state, stretch, *_: has_rule(stretch))
def compare_stops(
    state: StopState, stretch: Stretch, plans: Sequence[Plan], evidence: Evidence, family: StopFamily
) -> LearnedStops:
    values, rule, out = stretch.values.contiguous(), rule_of(stretch), LearnedStops.empty(stretch)
    instances, rounds, _ = values.shape
    book, _held = book_of(plans, rounds)
    evidence = evidence._replace(weight=evidence.weight.to(values.dtype))
    inputs = values, Charges.of(stretch), rule, book, Evidence(*(part.contiguous() for part in evidence)), family
    launch(_compare, instances, rounds * (100 + 60 * len(plans)), shelf_size(rule), *inputs, state, out)
    return out
