"""Twin of `torchpandora.learners.experts.fitted.greedy`. Scores are negated, so that the least is the best."""

from torch import Tensor, int32

from ...arguments import Greed, Window, offer, words
from ...constants import FREQUENCY, SPENT
from ..support.compiler import helper, kernel
from ..support.rows import INF, SORT_VECTORS, argsort, copy, fill, first_at_most, row_of, smallest
from ..support.runtime import Array, launch
from ..support.simd import (
    LANES,
    Pointer,
    as_whole,
    at,
    count,
    fma,
    lanes_of,
    load,
    load_within,
    lowest_bit,
    pointer,
    real,
    splat,
    store,
    vexp,
    vlog,
    where,
)
from .history import repeats

_DECAYS = 64  # the most hits that a served row can outlast


@helper
def _add(
    table: Pointer, width: int, listed: Pointer, amounts: Pointer, rows: int, scales: Pointer, totals: Pointer
) -> None:
    """totals += scales × the amounts of the listed rows in which a box is useful."""
    for word in range(width if rows else 0):
        low = high = splat(totals, 0)
        for j in range(rows):
            flags = table[listed[j] * width + word]
            low = where(lanes_of(flags), low + amounts[j], low)
            high = where(lanes_of(flags >> LANES), high + amounts[j], high)
        store(totals, 32 * word, fma(low, load(scales, 32 * word), load(totals, 32 * word)))
        store(totals, 32 * word + LANES, fma(high, load(scales, 32 * word + LANES), load(totals, 32 * word + LANES)))


@helper
def _index(table: Pointer, rows: int, n: int, columns: Pointer, useful: Pointer, often: Pointer) -> None:
    """For each box the bits of the rows in which it is useful, and their number; for each row its number of boxes."""
    width, height = -(-n // 32), -(-rows // 32)
    for word in range(n * height):
        columns[word] = 0
    for s in range(rows):
        useful[s] = 0
        for word in range(width):
            flags = table[s * width + word] & 0xFFFFFFFF
            useful[s] += count(lanes_of(flags)) + count(lanes_of(flags >> LANES))
            while flags:
                box, flags = 32 * word + lowest_bit(flags), flags & (flags - 1)
                columns[box * height + (s >> 5)] |= 1 << (s & 31)
                often[box] += 1


@helper
def _fit(
    table: Pointer,
    needs: Pointer,
    rows: int,
    n: int,
    costs: Pointer,
    depth: int,
    greed: Greed,
    spare: Pointer,
    order: Pointer,
) -> None:
    width, height, tall = -(-n // 32), -(-rows // 32), rows + LANES
    size = 32 * width
    scores, often, per_cost, ladder = spare, at(spare, size), at(spare, 2 * size), at(spare, 3 * size)
    fresh = at(spare, (3 + SORT_VECTORS) * size + _DECAYS)
    changes, rungs = at(fresh, tall), as_whole(at(fresh, 2 * tall))
    hits, alive, columns = at(rungs, tall), at(rungs, 2 * tall), at(rungs, 3 * tall)

    # A row weighs its first weight times ladder[its rung], and each hit takes it one rung down, to 0.
    served, most = 0, 1
    while served < _DECAYS - 1 and greed.keep ** (served + 1) > SPENT:
        served += 1
    for s in range(rows):
        rungs[s], hits[s], most = served + needs[s], s, max(most, needs[s])
    for rung in range(served + most + 1):
        ladder[rung] = 1 / (rung - served) if rung > served else greed.keep ** (served + 1 - rung) if rung else 0
    for word in range(height):
        alive[word] = -1

    fill(scores, 3 * size, 0.0)
    _index(table, rows, n, columns, fresh, often)
    for s in range(rows):
        fresh[s] = max(fresh[s], real(spare, 1)) / real(spare, needs[s])
    for s in range(0, rows, LANES):
        store(fresh, s, vexp(vlog(load(fresh, s)) * -greed.keep))
    for s in range(rows):
        changes[s] = fresh[s] * ladder[rungs[s]]
    for i in range(0, n, LANES):
        store(per_cost, i, -1 / load_within(costs, i, n, 1))
    _add(table, width, hits, changes, rows, per_cost, scores)
    for i in range(LANES):
        changes[i] = i
    for i in range(0, size, LANES):
        bonus = greed.novelty / (1 + load(often, i)) if greed.novelty else FREQUENCY * (1 + load(often, i))
        number = load(changes, 0) + i
        store(scores, i, where(number < n, load(scores, i) + fma(bonus, load(per_cost, i), number * greed.tilt), INF))

    going, place = rows, 0
    while going and place < min(depth, n):
        box, found = first_at_most(scores, size, smallest(scores, size)), 0
        order[place], scores[box], place = box, INF, place + 1
        for word in range(height):
            flags, spent = columns[box * height + word] & alive[word] & 0xFFFFFFFF, 0
            while flags:
                s, flags = 32 * word + lowest_bit(flags), flags & (flags - 1)
                rung = rungs[s] = rungs[s] - 1
                hits[found], changes[found], found = s, fresh[s] * (ladder[rung] - ladder[rung + 1]), found + 1
                spent, going = spent | (rung == 0) << (s & 31), going - (rung == 0)
            alive[word] &= ~spent
        _add(table, width, hits, changes, found, per_cost, scores)
    if place < n:
        argsort(scores, n, ladder, as_whole(often))
        copy(at(order, place), as_whole(often), n - place)


@kernel
def _fit_all(first: int, last: int, scratch: Array, costs: Array, orders: Array, window: Window, greed: Greed) -> None:
    (_, fits, n), (_, capacity, width) = orders.shape, window.rows.shape
    for fit in range(first, last):
        b, order, copies = fit // fits, at(pointer(orders), fit * n), repeats(window.filled, fit)
        if copies:
            table, needs = at(pointer(window.rows), b * capacity * width), at(pointer(window.needs), b * capacity)
            _fit(
                table,
                needs,
                pointer(window.filled)[fit],
                n,
                row_of(costs, b),
                window.depth,
                greed,
                pointer(scratch),
                order,
            )
        for again in range(1, copies):
            copy(at(order, again * n), order, n)


@offer(lambda window, greed: greed.keep**_DECAYS <= SPENT)
def fit_greedy(window: Window, greed: Greed) -> Tensor:
    n, most, size = window.costs.shape[1], max(window.sizes), 32 * window.rows.shape[2]
    orders = window.costs.new_empty(*window.filled.shape, n, dtype=int32)
    work, scratch = (
        (most + n) * min(n, window.depth),
        (3 + SORT_VECTORS) * size + _DECAYS + 5 * (most + LANES) + n * words(most),
    )
    launch(_fit_all, window.filled.numel(), work, scratch, window.costs, orders, window._replace(sizes=()), greed)
    return orders
