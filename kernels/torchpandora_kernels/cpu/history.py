"""Orders refitted to a window of past rounds. Twins of `learners.orders.history`, `.greedy` and `.weitzman`."""

from typing import Any

import torch

from .rows import INF, copy, fill, first_at_most, smallest
from .runtime import Array, helper, kernel, launch, padded
from .simd import (
    LANES,
    Pointer,
    at,
    bits,
    fma,
    hmin,
    hsum,
    load,
    pointer,
    real,
    splat,
    store,
    vexp,
    vlog,
    vmax,
    vmin,
    where,
)


@helper
def _fit_greedy(
    table: Pointer,
    needs: Pointer,
    rows: int,
    n: int,
    size: int,
    keep: float,
    novelty: float,
    spare: Pointer,
    order: Pointer,
) -> None:
    """`table` [rows, size] holds 1 for a useful box. Scores are negated, so that the least is the best."""
    scores, fresh = spare, at(spare, 2 * size)
    weight = at(fresh, rows + LANES)
    missing, alive, hits = at(weight, rows), at(weight, 2 * rows), at(weight, 3 * rows)
    counts = at(spare, size)
    fill(scores, 2 * size, 0.0)
    for s in range(rows):
        useful = splat(table, 0)
        for i in range(0, size, LANES):
            useful += load(table, s * size + i)
        fresh[s] = max(hsum(useful), real(table, 1)) / real(table, needs[s])
    for s in range(0, rows, LANES):
        store(weight, s, vexp(vlog(load(fresh, s)) * -keep))
    for s in range(rows):
        fresh[s] = weight[s]
        weight[s], missing[s], alive[s] = fresh[s] / real(table, needs[s]), needs[s], s
        for i in range(0, size, LANES):
            store(scores, i, fma(load(table, s * size + i), -weight[s], load(scores, i)))
            store(counts, i, load(counts, i) + load(table, s * size + i))
    for i in range(size):
        scores[i] += 1e-7 * i - (novelty / (1 + counts[i]) if novelty else 2e-5 * counts[i]) if i < n else INF
    going = rows
    for place in range(n):
        box = first_at_most(scores, size, smallest(scores, size))
        order[place], scores[box] = box, INF
        # Gather the rows hit without a branch: whether a box is useful is as good as random.
        found = 0
        for j in range(going):
            hits[found] = j
            found += int(table[int(alive[j]) * size + box])
        for h in range(found - 1, -1, -1):
            j = int(hits[h])
            s = int(alive[j])
            missing[s] -= 1
            now = (
                fresh[s] / missing[s]
                if missing[s] > 0
                else (weight[s] if missing[s] < 0 else fresh[s]) * real(table, keep)
            )
            if missing[s] <= 0 and now <= 1e-3 * fresh[s]:
                going -= 1
                now, alive[j] = real(table, 0), alive[going]
            for i in range(0, size, LANES):
                store(scores, i, fma(load(table, s * size + i), weight[s] - now, load(scores, i)))
            weight[s] = now


@helper
def _reservations(table: Pointer, alive: Pointer, going: int, size: int, least_only: bool, sigma: Pointer) -> None:
    """Newton's method from above on Σ (σ − c)₊ = rows, for each box whose σ is not inf on entry.

    If only the least σ matters, each box starts from the least so far, and one that cannot beat it stops.
    """
    zero, one, least = splat(table, 0), splat(table, 1), real(table, INF)
    for i in range(0, size, LANES):
        level = load(sigma, i)
        wanted = level < INF
        while bits(wanted):
            bound = vmin(level, least) if least_only else level
            below, total, top = zero, zero, zero
            for j in range(going):
                row = load(table, int(alive[j]) * size + i)
                inside = where(row <= bound, row, zero)
                below, total, top = where(row <= bound, below + one, below), total + inside, vmax(top, inside)
            level = where(wanted, (total + going) / below, level)
            least = min(least, hmin(level))
            wanted = wanted & (top > level) & (level < bound)
        store(sigma, i, level)


@helper
def _fit_weitzman(
    table: Pointer,
    needs: Pointer,
    rows: int,
    n: int,
    size: int,
    conditional: bool,
    rank: int,
    spare: Pointer,
    order: Pointer,
    limits: Pointer,
) -> None:
    overall, sigma = spare, at(spare, size)
    missing, alive = at(spare, 3 * size), at(spare, 3 * size + rows)
    huge = real(table, 1e38)
    for s in range(rows):
        missing[s], alive[s] = needs[s], s
    fill(overall, size, huge)
    _reservations(table, alive, rows, size, False, overall)
    for i in range(size):
        overall[i] = min(overall[i], huge) if i < n else INF
    going, level = rows if conditional else 0, real(table, 0)
    for place in range(n):
        source = overall
        if going and place:
            for i in range(0, size, LANES):
                store(sigma, i, where(load(overall, i) < INF, splat(table, huge), INF))
            _reservations(table, alive, going, size, True, sigma)
            source = sigma if smallest(sigma, size) < huge else overall
        least = smallest(source, size)
        box = first_at_most(source, size, least * (1 + 1e-6))
        order[place], overall[box], level = box, INF, max(level, least)
        limits[max(place - 1, 0)] = limits[place] = rank * level
        kept = 0
        for j in range(going):
            s = int(alive[j])
            missing[s] -= table[s * size + box] <= least
            alive[kept] = s
            kept += missing[s] > 0
        going = kept


@kernel
def _follow(
    first: int,
    last: int,
    scratch: Array,
    limits: Array,
    order: Array,
    window: Array,
    needs: Array,
    count: Array,
    rows: Array,
    quota: Array,
    usable: Array,
    due: Array,
    orders_out: Array,
    limits_out: Array,
    rank: int,
    greed: Any,
    conditional: Any,
) -> None:
    (_, rounds, n), capacity = rows.shape, window.shape[1]
    size, table = -(-n // LANES) * LANES, pointer(scratch)
    spare = at(table, capacity * size)
    for b in range(first, last):
        # The padded copy of the window is brought up to date only when a refit needs it.
        copied = max(0, count[b] - capacity)
        now_order, now_limits = at(pointer(order), b * n), at(pointer(limits), b * n)
        for r in range(rounds):
            here = (b * rounds + r) * n
            copy(at(pointer(orders_out), here), now_order, n)
            if limits_out.size:
                copy(at(pointer(limits_out), here), now_limits, n)
            if usable[b, r]:
                slot = count[b] % capacity
                source, target = at(pointer(rows), here), at(pointer(window), (b * capacity + slot) * n)
                for i in range(n):
                    target[i] = source[i]
                needs[b, slot] = quota[b, r]
                count[b] += 1
            if due[r] and count[b]:
                for entry in range(copied, count[b]):
                    slot = entry % capacity
                    source, row = at(pointer(window), (b * capacity + slot) * n), at(table, slot * size)
                    fill(at(row, size - LANES), LANES, INF if greed is None else 0.0)
                    for i in range(n):
                        row[i] = source[i]
                copied, filled, own = count[b], min(count[b], capacity), at(pointer(needs), b * capacity)
                if greed is not None:
                    _fit_greedy(table, own, filled, n, size, greed[0], greed[1], spare, now_order)
                if conditional is not None:
                    _fit_weitzman(table, own, filled, n, size, conditional, rank, spare, now_order, now_limits)


def _run(limits: torch.Tensor, order: torch.Tensor, window: torch.Tensor, *rest: Any) -> None:
    instances, capacity, n = window.shape
    size, rounds = padded(n), rest[2].shape[1]
    launch(_follow, instances, 20 * rounds * size, capacity * (size + 5) + 5 * size, limits, order, window, *rest)


def greedy(*args: Any) -> None:
    """The arguments of `_follow` from `limits` to `greed`, which is (keep, novelty)."""
    _run(*args, None)


def weitzman(*args: Any) -> None:
    """The arguments of `_follow` from `limits` to `rank`, then `conditional`."""
    _run(*args[:-1], None, args[-1])
