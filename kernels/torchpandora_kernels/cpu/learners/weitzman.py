"""Twin of `torchpandora.learners.experts.fitted.weitzman`."""

from torch import Tensor, int32

from ...arguments import Window, offer
from ...constants import HUGE, LEAST_SAMPLE, NEAR, SAMPLE
from ..support.compiler import helper, inlined, kernel
from ..support.rows import INF, SORT_VECTORS, argsort, copy, fill, first_at_most, row_of, smallest
from ..support.runtime import Array, launch, padded
from ..support.simd import (
    LANES,
    Lanes,
    Pointer,
    as_whole,
    at,
    bits,
    fma,
    hmin,
    load,
    load_within,
    pointer,
    real,
    splat,
    store,
    vmax,
    vmin,
    where,
)
from .history import repeats


@helper
def _mean_costs(charges: Pointer, alive: Pointer, going: int, n: int, usual: Pointer, out: Pointer) -> None:
    """Over the rounds that are still going, and one more at the usual costs."""
    for i in range(0, n, LANES):
        total = load_within(usual, i, n, 1)
        for j in range(going):
            total += load_within(at(charges, alive[j] * n), i, n, 0)
        store(out, i, total / real(out, going + 1))


@inlined
def _newton_step(
    rows: Pointer, alive: Pointer, going: int, n: int, i: int, costs: Pointer, bound: Lanes
) -> tuple[Lanes, Lanes]:
    """For the boxes from i, the σ that the values up to `bound` would give, and the largest of those values."""
    zero, whole = splat(rows, 0), i + LANES <= n
    below, total, top = zero, zero, zero
    for j in range(going):
        row = load(rows, alive[j] * n + i) if whole else load_within(at(rows, alive[j] * n), i, n, INF)
        inside = where(row <= bound, row, zero)
        below, total, top = below + where(row <= bound, zero + 1, zero), total + inside, vmax(top, inside)
    return fma(load_within(costs, i, n, 1), going, total) / below, top


@helper
def _descend(
    rows: Pointer, alive: Pointer, going: int, n: int, costs: Pointer, least_only: bool, sigma: Pointer
) -> None:
    """Newton's method from above on Σ (σ − c)₊ = rows × cost, for each box whose σ is not inf on entry.

    If only the least σ matters, each box starts from the least so far, and one that cannot beat it stops.
    """
    least = smallest(sigma, padded(n))
    for i in range(0, n, LANES):
        level = load(sigma, i)
        wanted = level < INF
        while bits(wanted):
            bound = vmin(level, least) if least_only else level
            following, top = _newton_step(rows, alive, going, n, i, costs, bound)
            level = where(wanted, following, level)
            least = min(least, hmin(level))
            wanted = wanted & (top > level) & (level < bound)
        store(sigma, i, level)


@helper
def _reservations(
    rows: Pointer, alive: Pointer, going: int, n: int, costs: Pointer, least_only: bool, sigma: Pointer, spare: Pointer
) -> None:
    """`_descend`. Each step reads all the rows, so the first is taken from what a sample of them gives."""
    if going >= SAMPLE * LEAST_SAMPLE:
        copy(spare, sigma, padded(n))
        _descend(rows, alive, going // SAMPLE, n, costs, least_only, spare)
        least = smallest(spare, padded(n))
        for i in range(0, n, LANES):
            guess = vmin(splat(rows, least) if least_only else load(spare, i), HUGE)
            following = vmin(_newton_step(rows, alive, going, n, i, costs, guess)[0], HUGE)
            store(sigma, i, where(load(sigma, i) < INF, following, INF))
    _descend(rows, alive, going, n, costs, least_only, sigma)


@helper
def _fit(window: Window, b: int, going: int, spare: Pointer, order: Pointer) -> Pointer:
    """Fill in instance b's order, and return its reservation values."""
    (_, capacity, n), depth, varies = window.rows.shape, window.depth, len(window.charges) > 0
    rows, charges = at(pointer(window.rows), b * capacity * n), at(pointer(window.charges), b * capacity * n)
    needs, usual = at(pointer(window.needs), b * capacity), row_of(window.costs, b)
    size, huge = padded(n), real(rows, HUGE)
    overall, sigma, levels = spare, at(spare, size), at(spare, 2 * size)
    costs = at(spare, (3 + SORT_VECTORS) * size) if varies else usual
    missing = as_whole(at(spare, (4 + SORT_VECTORS) * size))
    alive = at(missing, going)
    for s in range(going):
        missing[s], alive[s] = needs[s], s
    fill(overall, size, huge)
    if varies:
        _mean_costs(charges, alive, going, n, usual, costs)
    if going:
        _reservations(rows, alive, going, n, costs, False, overall, at(spare, 3 * size))
    for i in range(size):
        overall[i] = min(overall[i], huge) if i < n else INF
    extracted = 0
    while going and extracted < min(depth, n):
        source, place, extracted = overall, extracted, extracted + 1
        if place:
            for i in range(0, size, LANES):
                store(sigma, i, where(load(overall, i) < INF, splat(rows, huge), INF))
            if varies:
                _mean_costs(charges, alive, going, n, usual, costs)
            _reservations(rows, alive, going, n, costs, True, sigma, at(spare, 3 * size))
            source = sigma if smallest(sigma, size) < huge else overall
        least = smallest(source, size)
        box = first_at_most(source, size, least * (1 + NEAR))
        order[place], overall[box], levels[place], kept = box, INF, least, 0
        for j in range(going):
            s = alive[j]
            missing[s] -= rows[s * n + box] <= least
            alive[kept] = s
            kept += missing[s] > 0
        going = kept
    if extracted < n:
        ranked = as_whole(sigma)
        argsort(overall, n, at(spare, 3 * size), ranked)
        for j in range(n - extracted):
            order[extracted + j], levels[extracted + j] = ranked[j], overall[ranked[j]]
    return levels


@kernel
def _fit_all(first: int, last: int, scratch: Array, limits: Array, orders: Array, window: Window, rank: int) -> None:
    _, fits, n = orders.shape
    for fit in range(first, last):
        b, filled, copies = fit // fits, pointer(window.filled)[fit], repeats(window.filled, fit)
        order, stops = at(pointer(orders), fit * n), at(pointer(limits), fit * n)
        if copies:
            levels = _fit(window, b, filled, pointer(scratch), order)
            level = levels[0]
            for j in range(n):
                level = max(level, levels[min(j + 1, n - 1)])
                stops[j] = rank * level if filled else j + 1
        for again in range(1, copies):
            copy(at(order, again * n), order, n)
            copy(at(stops, again * n), stops, n)


@offer()
def fit_weitzman(window: Window, rank: int) -> tuple[Tensor, Tensor]:
    n, most = window.costs.shape[1], max(window.sizes)
    limits = window.costs.new_empty(*window.filled.shape, n)
    orders, scratch = limits.new_empty(limits.shape, dtype=int32), (4 + SORT_VECTORS) * padded(n) + 2 * most
    launch(
        _fit_all, window.filled.numel(), most * padded(n) // 2, scratch, limits, orders, window._replace(sizes=()), rank
    )
    return orders, limits
