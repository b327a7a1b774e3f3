"""Twin of `torchpandora.learners.orders.greedy`. Scores are negated, so that the least is the best."""

from torch import Tensor, int32

from ..arguments import Greed, Window, offer
from ..constants import FREQUENCY, SPENT
from .compiler import helper, inlined, kernel
from .history import repeats
from .rows import INF, SORT_VECTORS, argsort, copy, fill, first_at_most, smallest
from .runtime import Array, launch
from .simd import LANES, Pointer, as_whole, at, count, fma, lanes_of, load, pointer, real, store, vexp, vlog, where


@inlined
def _add(row: Pointer, width: int, amount: float, scales: Pointer, totals: Pointer) -> None:
    """totals += amount × scales, for the boxes whose bit is set in `row`."""
    for word in range(width):
        if width == 1 or row[word]:
            for half in range(2):
                i = 32 * word + LANES * half
                before = load(totals, i)
                store(
                    totals, i, where(lanes_of(row[word] >> LANES * half), fma(load(scales, i), amount, before), before)
                )


@helper
def _fit(
    table: Pointer, needs: Pointer, rows: int, costs: Array, depth: int, greed: Greed, spare: Pointer, order: Pointer
) -> None:
    n, keep = len(costs), real(spare, greed.keep)
    width = -(-n // 32)
    size = 32 * width
    scores, counts, per_cost, fresh = spare, at(spare, size), at(spare, 2 * size), at(spare, (3 + SORT_VECTORS) * size)
    weight = at(fresh, rows + LANES)
    missing = as_whole(at(weight, rows + LANES))
    alive, hits = at(missing, rows), at(missing, 2 * rows)
    fill(scores, 3 * size, 0.0)
    for i in range(n):
        per_cost[i] = 1 / costs[i]
    for s in range(rows):
        useful = 0
        for word in range(width):
            useful += count(lanes_of(table[s * width + word])) + count(lanes_of(table[s * width + word] >> LANES))
        fresh[s] = real(spare, max(useful, 1)) / real(spare, needs[s])
    for s in range(0, rows, LANES):
        store(fresh, s, vexp(vlog(load(fresh, s)) * -keep))
    for s in range(rows):
        weight[s], missing[s], alive[s] = fresh[s] / real(spare, needs[s]), needs[s], s
        _add(at(table, s * width), width, -weight[s], per_cost, scores)
        _add(at(table, s * width), width, real(spare, 1), per_cost, counts)
    for i in range(size):
        times = counts[i] * costs[i] if i < n else 0
        bonus = greed.novelty / (1 + times) if greed.novelty else FREQUENCY * times
        scores[i] += greed.tilt * i - bonus * per_cost[i] if i < n else INF

    going = rows
    for place in range(min(depth, n)):
        box = first_at_most(scores, size, smallest(scores, size))
        order[place], scores[box] = box, INF
        # Gather the rows hit without a branch: whether a box is useful is as good as random.
        found, column = 0, at(table, box >> 5)
        for j in range(going):
            hits[found] = j
            found += column[alive[j] * width] >> (box & 31) & 1
        for h in range(found - 1, -1, -1):
            s = alive[hits[h]]
            missing[s] -= 1
            now = (
                fresh[s] / real(spare, missing[s]) if missing[s] > 0 else (weight[s] if missing[s] else fresh[s]) * keep
            )
            if missing[s] <= 0 and now <= SPENT * fresh[s]:
                going -= 1
                now, alive[hits[h]] = real(spare, 0), alive[going]
            _add(at(table, s * width), width, weight[s] - now, per_cost, scores)
            weight[s] = now
    if depth < n:
        argsort(scores, n, at(spare, 3 * size), as_whole(counts))
        copy(at(order, depth), as_whole(counts), n - depth)


@kernel
def _fit_all(first: int, last: int, scratch: Array, costs: Array, orders: Array, window: Window, greed: Greed) -> None:
    (_, fits, n), (_, capacity, width) = orders.shape, window.rows.shape
    for fit in range(first, last):
        b, order, copies = fit // fits, at(pointer(orders), fit * n), repeats(window.filled, fit)
        if copies:
            table, needs = at(pointer(window.rows), b * capacity * width), at(pointer(window.needs), b * capacity)
            _fit(table, needs, pointer(window.filled)[fit], costs, window.depth, greed, pointer(scratch), order)
        for again in range(1, copies):
            copy(at(order, again * n), order, n)


@offer()
def fit_greedy(window: Window, greed: Greed) -> Tensor:
    n, most, size = len(window.costs), max(window.sizes), 32 * window.rows.shape[2]
    orders = window.costs.new_empty(*window.filled.shape, n, dtype=int32)
    work, scratch = (most + n) * min(n, window.depth), (3 + SORT_VECTORS) * size + 5 * most + 2 * LANES
    launch(_fit_all, window.filled.numel(), work, scratch, window.costs, orders, window._replace(sizes=()), greed)
    return orders
