"""Twin of `torchpandora.learners.mixture`, for up to 16 candidates: one to a lane."""

import math
from collections.abc import Sequence

from ..arguments import Choice, Hedge, Plan, Standings, Stretch, offer
from ..constants import LEARNED, LINES, OWN, PLAYED, Purpose
from .compiler import inlined, kernel
from .draws import derive, unit
from .plans import STOP, Book, book_of, look_up
from .play import play_round
from .rows import INF, copy, fill, first_at_most, row_of, smallest
from .runtime import Array, launch
from .selection import Rule, Shelf, clear, has_rule, rule_of, shelf_for, shelf_size, shelve
from .simd import LANES, Lanes, Pointer, at, bits, hmin, hsum, load, pointer, real, splat, store, vexp, where

_MIXTURE = int(Purpose.MIXTURE)


@inlined
def _line_costs(
    values: Pointer, charges: Pointer, shelf: Shelf, order: Pointer, n: int, straight: Lanes, curved: Lanes
) -> tuple[Lanes, Lanes]:
    """What each of the straight and of the curved lines would pay on this order."""
    clear(shelf)
    price, paid = real(values, INF), real(values, 0)
    low = high = splat(values, INF)
    for j in range(n):
        box = order[j]
        price, paid = shelve(shelf, box, values[box], price), paid + max(charges[box], real(values, 0))
        if price < INF:
            cost = splat(values, paid + price)
            low = where((straight * paid >= price) & (low >= INF), cost, low)
            high = where((curved * math.sqrt(paid) * paid >= price) & (high >= INF), cost, high)
            if not bits((low >= INF) | (high >= INF)):
                break
    return where(low < INF, low, paid + price), where(high < INF, high, paid + price)


@kernel
def _mix(
    first: int,
    last: int,
    scratch: Array,
    values: Array,
    shown: tuple[Array, Array, Array, int],
    charges: Array,
    rule: Rule,
    book: Book,
    state: Standings,
    hedge: Hedge,
    out: Choice,
) -> None:
    (_, rounds, samples), n, (weight, cheapest, keys, start) = out.picks.shape, charges.shape[1], shown
    candidates, work, tally, family = len(book.entries), pointer(scratch), state.tally, pointer(hedge.lines)
    standing, handicap, chance, loss = work, at(work, LANES), at(work, 2 * LANES), at(work, 3 * LANES)
    paid = at(work, 4 * LANES)
    for b in range(first, last):
        fill(standing, LANES, INF)
        copy(standing, at(pointer(state.candidates), b * candidates), candidates)
        totals, own_key = at(pointer(state.lines), b * LINES), derive(keys[b], _MIXTURE)
        for r in range(rounds):
            here = b * rounds + r
            line, scale = first_at_most(totals, LINES, smallest(totals, LINES)), math.exp(tally[b, 1])
            out.line[b, r, 0], out.line[b, r, 1] = scale * family[line], scale * family[LINES + line]
            copy(handicap, row_of(hedge.handicaps[min(b, len(hedge.handicaps) - 1)], r), candidates)
            behind = load(standing, 0) + load(handicap, 0) * (1 + hedge.growth * tally[b, 0])
            behind, eta = behind - hmin(behind), real(work, hedge.rate) / tally[b, 0]
            store(chance, 0, where(behind * eta < 60, vexp(behind * -eta), 0))
            total, key = hsum(load(chance, 0)), derive(own_key, start + r)
            for s in range(samples):
                c, ladder, target = 0, chance[0], unit(derive(key, s)) * total
                while ladder < target and c < candidates - 1:
                    c += 1
                    ladder += chance[c]
                out.picks[b, r, s] = c
            floor, amount = cheapest[b, r], weight[b, r]
            if not floor < INF:
                continue

            row, shelf = at(pointer(values), here * n), shelf_for(rule, here, at(paid, LINES))
            costs = row_of(charges, here)
            straight, curved = load(family, 0) * scale, load(family, LINES + LANES) * scale
            low = high = splat(work, 0)
            for c in range(candidates):
                (order, limits), kind = look_up(book, c, b, r, 0, n, row), book.entries[c, STOP]
                if kind == LEARNED:
                    on_straight, on_curved = _line_costs(row, costs, shelf, order, n, straight, curved)
                    low, high = low + (on_straight - floor), high + (on_curved - floor)
                    store(paid, 0, on_straight if line < LANES else on_curved)
                    loss[c] = amount * (paid[line % LANES] - floor)
                elif kind == PLAYED:
                    loss[c] = amount * (limits[0] - floor)
                else:
                    play_round(row, costs, shelf, order, n, limits, (kind == OWN, real(row, 1), real(row, 0)), paid)
                    loss[c] = amount * (paid[0] - floor)
            low, high = load(totals, 0) + low * amount, load(totals, LANES) + high * amount
            least = min(hmin(low), hmin(high))
            store(totals, 0, low - least)
            store(totals, LANES, high - least)

            after = behind + load(loss, 0)
            best = hmin(after)
            mixed = best - math.log(hsum(vexp((best - after) * eta)) / total) / eta
            tally[b, 0] += max(hsum(load(chance, 0) * load(loss, 0)) / total - mixed, real(work, 0))
            tally[b, 2] += 1
            tally[b, 1] += (math.log1p(floor) - tally[b, 1]) / tally[b, 2]
            after = load(standing, 0) + load(loss, 0)
            store(standing, 0, after - hmin(after))
        copy(at(pointer(state.candidates), b * candidates), standing, candidates)


@offer(lambda state, stretch, plans, hedge: has_rule(stretch) and len(plans) <= LANES)
def mix(state: Standings, stretch: Stretch, plans: Sequence[Plan], hedge: Hedge) -> Choice:
    values, out = stretch.values.contiguous(), Choice.empty(stretch)
    (instances, rounds, n), (book, _held) = values.shape, book_of(plans, values.shape[1])
    shown = stretch.weight.contiguous(), stretch.survey.cheapest.contiguous(), stretch.keys, stretch.start
    work, rule = rounds * (300 + 100 * len(plans)), rule_of(stretch)
    inputs = values, shown, stretch.charges.contiguous().view(-1, n), rule, book
    launch(_mix, instances, work, 4 * LANES + LINES + shelf_size(rule), *inputs, state, hedge, out)
    return out
