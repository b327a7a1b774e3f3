"""The relaxation for graphic and linear matroids. Twin of `torchpandora.relaxations.configuration`.

It works in doubles, on the boxes of finite value. Rows are [slots − 1, those boxes, padded], and then the row that
sums the chances. A column of the basis's inverse is stored from the pivot that first changes it.
"""

from typing import NamedTuple

from numba.extending import register_jitable

from ..arguments import Span
from ..constants import NUDGE, PIVOT
from .compiler import helper
from .rows import INF, SORT_VECTORS, argsort, copy, fill, first_at_most, smallest
from .runtime import padded
from .selection import shelf_for
from .simd import LANES, Pointer, as_double, as_whole, at, fma, hsum, load, splat, store, vmax, vmin, where
from .spans import Rack, begin, extends, rack_size
from .workspace import Work

_MOST_STORED = 2**24  # doubles; a solve that needs more ends with the gap that it has reached


class _Simplex(NamedTuple):
    levels: Pointer
    prices: Pointer
    move: Pointer
    ratios: Pointer
    stored: Pointer  # for each row, 1 + the place of its column in `inverse`; or 0
    owners: Pointer  # the row of each place
    inverse: Pointer
    rows: int


@register_jitable
def _extent(n: int, slots: int) -> tuple[int, int]:
    """The most rows, and the most columns that are stored."""
    rows = padded((slots - 1) * n + 1 + LANES)
    return rows, min(rows, _MOST_STORED // rows)


def configuration_size(span: Span, n: int, slots: int) -> int:
    rows, columns = _extent(n, slots)
    return 2 * (rows * (columns + 7) + (6 + SORT_VECTORS) * padded(n)) + rack_size(span)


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
def _add_column(lp: _Simplex, row: int) -> None:
    """move += the inverse's column for this row."""
    if lp.stored[row]:
        column = at(lp.inverse, (lp.stored[row] - 1) * lp.rows)
        for i in range(0, lp.rows, LANES):
            store(lp.move, i, load(lp.move, i) + load(column, i))
    else:
        lp.move[row] += 1


@helper
def _pivot(lp: _Simplex, profit: float, columns: int) -> tuple[float, int]:
    """Bring in the column whose image is `move`: its amount, and how many columns are stored now."""
    for i in range(0, lp.rows, LANES):
        store(lp.ratios, i, where(load(lp.move, i) > PIVOT, vmax(load(lp.levels, i), 0) / load(lp.move, i), INF))
    amount = smallest(lp.ratios, lp.rows)
    if not amount < INF:
        return 0.0, columns
    leaving = first_at_most(lp.ratios, lp.rows, amount)
    if not lp.stored[leaving]:
        fill(at(lp.inverse, columns * lp.rows), lp.rows, 0.0)
        lp.inverse[columns * lp.rows + leaving], lp.owners[columns], lp.stored[leaving] = 1, leaving, columns + 1
        columns += 1
    scale = 1 / lp.move[leaving]
    lp.move[leaving] -= 1
    for place in range(columns):
        column = at(lp.inverse, place * lp.rows)
        if abs(column[leaving]) > 1e-13:
            entry = column[leaving] * scale
            lp.prices[lp.owners[place]] += profit * entry
            for i in range(0, lp.rows, LANES):
                store(column, i, fma(load(lp.move, i), -entry, load(column, i)))
    for i in range(0, lp.rows, LANES):
        store(lp.levels, i, fma(load(lp.move, i), -amount, load(lp.levels, i)))
    return amount, columns


@helper
def relax_configurations(
    span: Span, work: Work, times: Pointer, values: Pointer, gap: float, budget: int, gain: Pointer, spare: Pointer
) -> tuple[float, float, int]:
    """As `relax_one_box`."""
    n, size, early, memory, last = work.n, work.size, work.slots - 1, as_double(spare), 1.0 * times[work.slots - 1]
    costs, tariff, weights, boxes = memory, at(memory, size), at(memory, 2 * size), as_whole(at(memory, 3 * size))
    basis, best, sorting = (
        as_whole(at(memory, 4 * size)),
        as_whole(at(memory, 4 * size + size // 2)),
        at(memory, 5 * size),
    )
    (most_rows, most_columns), rest, m = _extent(n, work.slots), at(memory, (6 + SORT_VECTORS) * size), 0
    rack = shelf_for(span, 0, at(rest, most_rows * (most_columns + 7)))
    for box in range(n):
        if values[box] < INF:
            boxes[m], costs[m], m = box, values[box], m + 1
    cheapest = _cheapest(rack, costs, boxes, m, sorting, basis)
    if cheapest == INF:
        return INF, 0.0, 0

    rows, whole = padded(early * m + 1 + LANES), early * m
    fill(rest, 6 * rows, 0.0)
    shares, marks = at(rest, 4 * rows), as_whole(at(rest, 5 * rows))
    lp = _Simplex(
        rest, at(rest, rows), at(rest, 2 * rows), at(rest, 3 * rows), marks, at(marks, rows), at(rest, 7 * rows), rows
    )
    for j in range(m):
        mass = 0.0
        for t in range(early):
            shares[t * m + j] = work.matrix[t * size + boxes[j]] * work.u[t] * work.share[boxes[j]]
            mass += shares[t * m + j]
            lp.levels[t * m + j] = mass + NUDGE * (1 + (t * n + boxes[j]) % 61 / 61)
    lp.levels[whole] = 1
    fill(gain, early * size, 0.0)

    capped, saved, most, columns = at(rest, 6 * rows), 0.0, INF, 0
    for _ in range(budget):
        # From the last slot back, the tariff only grows; where it does not, the basis stays.
        fill(tariff, size, 0.0)
        top, slot, weight, paid = -INF, 0, cheapest, splat(costs, 0)
        for t in range(early - 1, -1, -1):
            changed = t == early - 1
            for j in range(m):
                changed |= lp.prices[t * m + j] > PIVOT
                tariff[j] += max(lp.prices[t * m + j], 0.0)
            for j in range(0, m, LANES):
                store(weights, j, load(costs, j) + load(tariff, j))
                paid = fma(vmin(load(tariff, j), last - times[t]), load(shares, t * m + j), paid)
            for j in range(m):
                capped[t * m + j] = min(tariff[j], last - times[t])
            weight = _cheapest(rack, weights, boxes, m, sorting, basis) if changed else weight
            if last - times[t] - (weight - cheapest) > top:
                top, slot = last - times[t] - (weight - cheapest), t
                copy(best, basis, rack.rank)
        if max(top, 0.0) + hsum(paid) < most:
            most = max(top, 0.0) + hsum(paid)
            for t in range(early):
                for j in range(m):
                    gain[t * size + boxes[j]] = capped[t * m + j]
        if most - saved <= gap * (last - saved) or columns == most_columns:
            break

        profit = last - times[slot] + cheapest - lp.prices[whole]
        for j in range(rack.rank):
            profit -= costs[best[j]]
            for t in range(slot, early):
                profit -= lp.prices[t * m + best[j]]
        price = smallest(lp.prices, rows)
        fill(lp.move, rows, 0.0)
        if profit >= -price:
            _add_column(lp, whole)
            for j in range(rack.rank):
                for t in range(slot, early):
                    _add_column(lp, t * m + best[j])
        else:
            _add_column(lp, first_at_most(lp.prices, rows, price))
        if not max(profit, -price) > PIVOT:
            break
        amount, columns = _pivot(lp, max(profit, -price), columns)
        saved += max(profit, -price) * amount
    return cheapest + (last - saved), max(most - saved, 0.0), early
