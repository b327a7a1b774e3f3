"""The relaxation for graphic and linear matroids. Twin of `torchpandora.relaxations.configuration`.

It works in doubles, on the m boxes of finite value. Row 0 sums the chances, and row 1 + t m + j limits box j in
slot t. A slot gets its rows when a column first uses it, since until then the slot before implies them. A column of
the basis's inverse is stored from the pivot that first changes it.
"""

from typing import NamedTuple

from numba.extending import register_jitable

from ...arguments import Span
from ...constants import NUDGE, PIVOT, PIVOTS_PER_PRICING, ROOMY, most_pivots
from ..problem.constraints import shelf_for
from ..problem.spans import Rack, begin, extends, rack_size
from ..projection.workspace import Work
from ..support.compiler import helper
from ..support.rows import INF, SORT_VECTORS, argsort, fill, first_at_most, smallest
from ..support.runtime import padded
from ..support.simd import (
    LANES,
    Pointer,
    as_double,
    as_whole,
    at,
    bits,
    fma,
    hsum,
    load,
    load_within,
    splat,
    store,
    store_within,
    vmax,
    vmin,
    where,
)

register_jitable(most_pivots)
_MOST_STORED = 2**24  # doubles; a solve that needs more ends with the gap that it has reached


class _Simplex(NamedTuple):
    levels: Pointer
    prices: Pointer
    move: Pointer
    ratios: Pointer
    stored: Pointer  # for each row, 1 + the place of its column in `inverse`; or 0
    owners: Pointer  # the row of each place
    slacks: Pointer  # for each position in the basis, the row whose slack is there; or −1
    inverse: Pointer
    stride: int


@register_jitable
def _extent(n: int, slots: int) -> tuple[int, int]:
    """The most rows, and the most columns that are stored."""
    rows = padded((slots - 1) * n + 1 + LANES)
    return rows, min(rows, _MOST_STORED // rows)


def configuration_size(span: Span, n: int, slots: int) -> int:
    rows, columns = _extent(n, slots)
    return 2 * (rows * (columns + 8) + (6 + SORT_VECTORS) * padded(n)) + rack_size(span)


@helper
def _cheapest(rack: Rack, weights: Pointer, boxes: Pointer, m: int, spare: Pointer, basis: Pointer) -> float:
    """The weight of the cheapest basis, which is listed as places in `boxes`."""
    order, taken, total = as_whole(spare), 0, 0.0
    argsort(weights, m, at(spare, padded(m)), order)
    begin(rack)
    for j in range(m):
        if extends(rack, boxes[order[j]], taken):
            basis[taken], taken, total = order[j], taken + 1, total + weights[order[j]]
            if taken == rack.rank:
                return total
    return INF


@helper
def _add_column(lp: _Simplex, rows: int, row: int) -> None:
    """move += the inverse's column for this row."""
    if lp.stored[row]:
        column = at(lp.inverse, (lp.stored[row] - 1) * lp.stride)
        for i in range(0, rows, LANES):
            store(lp.move, i, load(lp.move, i) + load(column, i))
    else:
        lp.move[row] += 1


@helper
def _add_slot(lp: _Simplex, rows: int, m: int, shares: Pointer, columns: int) -> None:
    """m more rows. The slack of each is that of the row m before it, plus the box's share of the new slot."""
    for j in range(m):
        new, old, position = rows + j, rows + j - m, -1
        for other in range(rows if old > 0 else 0):
            position = other if lp.slacks[other] == old else position
        lp.levels[new], lp.slacks[new] = shares[j] + (lp.levels[position] if position >= 0 else 0), new
        lp.levels[new] += NUDGE * (1 + new % 61 / 61)
        for place in range(columns):
            column = at(lp.inverse, place * lp.stride)
            column[new] = (column[position] if position >= 0 else 0) - (lp.owners[place] == old)


@helper
def _weigh(lp: _Simplex, costs: Pointer, m: int, slot: int, used: int, charged: Pointer, weights: Pointer) -> None:
    """What each box is `charged` in this slot, and `weights` that also prefer a box with room left."""
    room, rows = lp.ratios, 1 + used * m
    fill(room, rows, 0.0)
    for position in range(rows):
        room[max(lp.slacks[position], 0)] = lp.levels[position]
    for j in range(0, m, LANES):
        total, least = load(costs, j), splat(costs, 1)
        for t in range(slot, used):
            total, least = total + load(lp.prices, 1 + t * m + j), vmin(least, load(room, 1 + t * m + j))
        store(charged, j, total)
        store(weights, j, total - least * ROOMY)


@helper
def _pivot(lp: _Simplex, rows: int, slack: int, profit: float, columns: int) -> tuple[float, int]:
    """Bring in the column whose image is `move`: its amount, and how many columns are stored now."""
    for i in range(0, rows, LANES):
        store(lp.ratios, i, where(load(lp.move, i) > PIVOT, vmax(load(lp.levels, i), 0) / load(lp.move, i), INF))
    amount = smallest(lp.ratios, rows)
    if not amount < INF:
        return 0.0, columns
    leaving = first_at_most(lp.ratios, rows, amount)
    if not lp.stored[leaving]:
        fill(at(lp.inverse, columns * lp.stride), lp.stride, 0.0)
        lp.inverse[columns * lp.stride + leaving], lp.owners[columns], lp.stored[leaving] = 1, leaving, columns + 1
        columns += 1
    scale, lp.slacks[leaving] = 1 / lp.move[leaving], slack
    lp.move[leaving] -= 1
    for place in range(columns):
        column = at(lp.inverse, place * lp.stride)
        if abs(column[leaving]) > 1e-13:
            entry = column[leaving] * scale
            lp.prices[lp.owners[place]] += profit * entry
            for i in range(0, rows, LANES):
                store(column, i, fma(load(lp.move, i), -entry, load(column, i)))
    for i in range(0, rows, LANES):
        store(lp.levels, i, fma(load(lp.move, i), -amount, load(lp.levels, i)))
    return amount, columns


@helper
def relax_configurations(
    span: Span, work: Work, times: Pointer, values: Pointer, gap: float, budget: int, gain: Pointer, spare: Pointer
) -> tuple[float, float, int]:
    """See `relaxations.relax`."""
    n, size, early, memory, last = work.n, work.size, work.slots - 1, as_double(spare), 1.0 * times[work.slots - 1]
    costs, tariff, weights, boxes = memory, at(memory, size), at(memory, 2 * size), as_whole(at(memory, 3 * size))
    basis, sorting = as_whole(at(memory, 4 * size)), at(memory, 5 * size)
    (most_rows, most_columns), rest, m = _extent(n, work.slots), at(memory, (6 + SORT_VECTORS) * size), 0
    rack = shelf_for(span, 0, at(rest, most_rows * (most_columns + 8)))
    for box in range(n):
        if values[box] < INF:
            boxes[m], costs[m], m = box, values[box], m + 1
    cheapest = _cheapest(rack, costs, boxes, m, sorting, basis)
    if cheapest == INF:
        return INF, 0.0, 0

    stride = padded(early * m + 1 + LANES)
    fill(rest, 7 * stride, 0.0)
    shares, marks, capped = at(rest, 4 * stride), as_whole(at(rest, 5 * stride)), at(rest, 7 * stride)
    vectors = rest, at(rest, stride), at(rest, 2 * stride), at(rest, 3 * stride)
    lp = _Simplex(*vectors, marks, at(marks, stride), at(marks, 2 * stride), at(rest, 8 * stride), stride)
    for j in range(m):
        for t in range(early):
            shares[t * m + j] = work.matrix[t * size + boxes[j]] * work.u[t] * work.share[boxes[j]]
    fill(gain, early * size, 0.0)

    lp.levels[0], prices = 1, at(lp.prices, 1)
    saved, most, columns, used, slot, unpriced = 0.0, INF if early else 0.0, 0, 0, 0, 0
    for _ in range(most_pivots(budget, n) if early and most_columns else 0):
        if unpriced == 0:
            # From the last slot back, the tariff only grows; where it does not, the cheapest basis stays.
            fill(tariff, size, 0.0)
            top, slot, weight, paid = last - times[used] if used < early else -INF, used, cheapest, splat(costs, 0)
            for t in range(used - 1, -1, -1):
                changed = 0
                for j in range(0, m, LANES):
                    own = vmax(load_within(prices, t * m + j, t * m + m, 0), 0)
                    changed |= bits(own > PIVOT)
                    store(tariff, j, load(tariff, j) + own)
                    store(weights, j, load(costs, j) + load(tariff, j))
                    store_within(capped, t * m + j, t * m + m, vmin(load(tariff, j), last - times[t]))
                    paid = fma(vmin(load(tariff, j), last - times[t]), load(shares, t * m + j), paid)
                weight = _cheapest(rack, weights, boxes, m, sorting, basis) if changed else weight
                if last - times[t] - (weight - cheapest) > top:
                    top, slot = last - times[t] - (weight - cheapest), t
            if max(top, 0.0) + hsum(paid) < most:
                most = max(top, 0.0) + hsum(paid)
                for t in range(used):
                    for j in range(m):
                        gain[t * size + boxes[j]] = capped[t * m + j]
            if most - saved <= gap * (last - saved):
                break
            if slot == used:
                _add_slot(lp, 1 + used * m, m, at(shares, used * m), columns)
                used += 1

        rows = 1 + used * m
        _weigh(lp, costs, m, slot, used, tariff, weights)
        _cheapest(rack, weights, boxes, m, sorting, basis)
        profit, price = last - times[slot] + cheapest - lp.prices[0], smallest(lp.prices, rows)
        for j in range(rack.rank):
            profit -= tariff[basis[j]]
        if max(profit, -price) <= PIVOT or columns == most_columns:
            if unpriced == 0:
                break
            unpriced = 0
            continue
        slack = first_at_most(lp.prices, rows, price) if profit < -price else -1
        fill(lp.move, rows, 0.0)
        _add_column(lp, rows, max(slack, 0))
        for j in range(rack.rank if slack < 0 else 0):
            for t in range(slot, used):
                _add_column(lp, rows, 1 + t * m + basis[j])
        amount, columns = _pivot(lp, rows, slack, max(profit, -price), columns)
        saved, unpriced = saved + max(profit, -price) * amount, (unpriced + 1) % PIVOTS_PER_PRICING
    return cheapest + (last - saved), max(most - saved, 0.0), used
