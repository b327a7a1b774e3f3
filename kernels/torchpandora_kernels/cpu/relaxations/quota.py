"""The relaxation for k boxes, or k_p from each part. Twin of `torchpandora.relaxations.quota`.

Matrices are [slots, boxes]. `labels` holds each box's part, and −1 for a box in none.
"""

import math

from ...constants import BISECTIONS, FEW_BISECTIONS, LOOSE
from ..projection.workspace import Work
from ..support.compiler import helper, inlined
from ..support.rows import INF, fill, keep_smallest
from ..support.simd import (
    LANES,
    Lanes,
    Pointer,
    as_whole,
    at,
    bits,
    fma,
    gather,
    hsum,
    load,
    load_within,
    lowest_bit,
    real,
    splat,
    store,
    vmax,
    vmin,
    where,
)
from .one_box import nearly_one


@inlined
def _inside(labels: Pointer, i: int, part: int) -> Lanes:
    return load(labels, i) == part


@helper
def _start(
    values: Pointer, labels: Pointer, n: int, part: int, k: int, far: float, kept: Pointer, cost: Pointer, w: Pointer
) -> tuple[float, float, float]:
    """A part's costs, measured from its k-th value, and its cheapest selection: (price, its cost, that value)."""
    for j in range(k):
        kept[j] = INF
    price = real(w, INF)
    for i in range(n):
        if labels[i] == part and values[i] < kept[k - 1]:
            price = keep_smallest(kept, k, values[i])
    dearest, base, ties = kept[k - 1], 0.0, 0
    for j in range(k):
        ties += kept[j] == dearest
    for i in range(n):
        if labels[i] == part:
            cost[i] = max(min(values[i] - dearest, real(w, far)), real(w, -far))
            ties -= values[i] == dearest
            if values[i] < dearest or values[i] == 0 or (values[i] == dearest and ties >= 0):
                w[i], base = 1, base + cost[i]
    return price, base, dearest


@helper
def _cuts(
    work: Work,
    mass: Pointer,
    w: Pointer,
    times: Pointer,
    labels: Pointer,
    quotas: Pointer,
    groups: int,
    first: int,
    spare: Pointer,
) -> tuple[float, float]:
    """Tight cuts at w in the 16 slots from `first`, a slot to a lane. Only the few boxes that w holds are read.

    Returns the time that y saves, and the part of it where y is 1. The first three vectors of `spare` get each cut: it
    gives its share to the boxes of its part whose capacity is below its threshold.
    """
    rows, capacities, count = as_whole(at(spare, 3 * LANES)), at(spare, 4 * LANES), work.slots - 1 - first
    for lane in range(LANES):
        rows[lane] = (first + lane) * work.size
    zero = splat(w, 0)
    y, threshold, share, tight = zero + 1, zero + 1, zero, zero
    for part in range(groups):
        held = 0
        for i in range(0, work.size, LANES):
            word = bits(_inside(labels, i, part) & (load(w, i) > 0))
            while word:
                box, word = i + lowest_bit(word), word & (word - 1)
                store(capacities, held * LANES, vmin(gather(at(mass, box), rows, count, 1), w[box]))
                held += 1
        # Newton's method from above, on a concave piecewise linear function: at most k passes.
        for _ in range(quotas[part] + 1):
            rest, room = zero, zero + quotas[part]
            for j in range(held):
                capacity = load(capacities, j * LANES)
                rest, room = where(capacity < y, rest + capacity, rest), where(capacity < y, room, room - 1)
            following = rest / vmax(room, 1)
            lower = (room > 0) & (following < y * nearly_one(w))
            if not bits(lower):
                break
            threshold, share = where(lower, y, threshold), where(lower, 1 / vmax(room, 1), share)
            y, tight = where(lower, following, y), where(lower, zero + part, tight)
    waits = load_within(at(times, 1), first, work.slots - 1, 0) - load_within(times, first, work.slots - 1, 0)
    store(spare, 0, threshold)
    store(spare, LANES, share * waits)
    store(spare, 2 * LANES, tight)
    return hsum(y * waits), hsum(where(y >= 1, waits, 0))


@helper
def _average(
    work: Work, mass: Pointer, w: Pointer, labels: Pointer, cuts: Pointer, first: int, rate: float, alpha: Pointer
) -> None:
    """Move alpha towards the `_cuts` of those slots."""
    for i in range(0, work.size, LANES):
        held, parts = load(w, i), load(labels, i)
        for lane in range(min(LANES, work.slots - 1 - first)):
            cell = (first + lane) * work.size + i
            small = (vmin(load(mass, cell), held) < cuts[lane]) & (parts == cuts[2 * LANES + lane])
            old = load(alpha, cell)
            store(alpha, cell, fma(where(small, splat(w, cuts[LANES + lane]), 0) - old, rate, old))


@helper
def _filled(
    mass: Pointer, worth: Pointer, slots: int, size: int, labels: Pointer, part: int, level: float, w: Pointer
) -> float:
    """The mass of a part's boxes on cells with worth + level >= 0, and its sum. Worth falls with time."""
    total = splat(w, 0)
    for i in range(0, size, LANES):
        held, taken = splat(w, 0), _inside(labels, i, part)
        for t in range(slots):
            taken = taken & (load(worth, t * size + i) >= -level)
            if not bits(taken):
                break
            held = where(taken, load(mass, t * size + i), held)
        store(w, i, held)
        total += held
    return hsum(total)


@helper
def _reply(
    mass: Pointer,
    worth: Pointer,
    slots: int,
    size: int,
    labels: Pointer,
    part: int,
    k: int,
    floor: float,
    gap: float,
    spare: Pointer,
) -> float:
    """A part's fractional knapsack. Its w and its level go to the first two vectors of `spare`; returns the level."""
    reply, levels, sure, most = spare, at(spare, size), at(spare, 2 * size), at(spare, 3 * size)
    low, high = floor, 0.0
    for _ in range(0 if floor >= 0 else BISECTIONS if gap < LOOSE else FEW_BISECTIONS):
        middle = (low + high) / 2
        if _filled(mass, worth, slots, size, labels, part, middle, sure) >= k * nearly_one(mass):
            high = middle
        else:
            low = middle
    least = _filled(mass, worth, slots, size, labels, part, low, sure)
    share = min(
        max((k - least) / max(_filled(mass, worth, slots, size, labels, part, high, most) - least, 1e-12), 0.0),
        1.0,
    )
    for i in range(0, size, LANES):
        inside = _inside(labels, i, part)
        store(reply, i, where(inside, fma(load(most, i) - load(sure, i), share, load(sure, i)), load(reply, i)))
        store(levels, i, where(inside, high, load(levels, i)))
    return high


@helper
def relax_quota(
    work: Work,
    times: Pointer,
    far: float,
    values: Pointer,
    gain: Pointer,
    spare: Pointer,
    membership: Pointer,
    quotas: Pointer,
    groups: int,
    gap: float,
    budget: int,
) -> tuple[float, float, int]:
    """See `dispatch.relax`. A box `far` above the k-th value is never used.

    `membership` and `quotas` are integers.
    """
    matrix, u, v, n, slots, size = work.matrix, work.u, work.share, work.n, work.slots, work.size
    reply, levels, cost, w = spare, at(spare, size), at(spare, 4 * size), at(spare, 5 * size)
    labels, surcharges, mass = at(spare, 6 * size), at(spare, 7 * size), at(spare, 8 * size)
    alpha, worth, zero = at(mass, slots * size), at(mass, 2 * slots * size), splat(v, 0)
    cuts = at(mass, 3 * slots * size)
    fill(labels, size, -1.0)
    fill(cost, size, far)
    fill(w, size, 0.0)
    for i in range(n):
        labels[i] = membership[i]
    cheapest, base = 0.0, 0.0
    for part in range(groups):
        price, paid, dearest = _start(values, labels, n, part, quotas[part], far, reply, cost, w)
        cheapest, base, surcharges[part] = cheapest + price, base + paid, min(dearest, far)
    if cheapest == INF:
        return INF, 0.0, 0
    fill(reply, 2 * size, 0.0)
    for i in range(0, size, LANES):
        held = zero
        for t in range(slots):
            held = fma(load(matrix, t * size + i) * load(v, i), u[t], held)
            store(mass, t * size + i, held)
            store(alpha, t * size + i, zero)

    rank = 0
    for part in range(groups):
        rank += quotas[part]
    delay = real(w, 1 / math.sqrt(rank))
    for part in range(groups):
        if surcharges[part] > 0:
            for t in range(slots):
                for i in range(0, size, LANES):
                    store(worth, t * size + i, delay * (times[slots - 1] - times[t]) - load(cost, i))
            _reply(mass, worth, slots, size, labels, part, quotas[part], -1.0 * delay * times[slots - 1], gap, spare)
            for i in range(0, size, LANES):
                store(w, i, where(_inside(labels, i, part), load(reply, i), load(w, i)))

    upper, lower, beta = INF, -INF, 0.0
    for step in range(budget):
        rate = 4 / (step + 4)
        covered = full = 0.0
        for first in range(0, slots - 1, LANES):
            some, all_of_it = _cuts(work, mass, w, times, labels, quotas, groups, first, cuts)
            _average(work, mass, w, labels, cuts, first, rate, alpha)
            covered, full = covered + some, full + all_of_it
        beta += rate * (full - beta)
        spent = zero
        for i in range(0, size, LANES):
            spent, later = fma(load(cost, i), load(w, i), spent), 0 - load(cost, i)
            for t in range(slots - 1, -1, -1):
                later += load(alpha, t * size + i)
                store(worth, t * size + i, later)
        value, bound = times[slots - 1] - covered + hsum(spent) - base, times[slots - 1] - beta - base
        for part in range(groups):
            held, k = zero, quotas[part]
            for i in range(0, size, LANES):
                held += where(_inside(labels, i, part), load(w, i), 0)
            value += surcharges[part] * max(hsum(held) - k, 0.0)
            bound += k * _reply(mass, worth, slots, size, labels, part, k, -1.0 * surcharges[part], gap, spare)
        saved = zero
        for i in range(0, size, LANES):
            before = zero
            for t in range(slots):
                now, cell = load(mass, t * size + i), vmax(load(worth, t * size + i) + load(levels, i), 0)
                store(worth, t * size + i, cell)
                saved, before = fma(now - before, cell, saved), now
            store(w, i, fma(load(reply, i) - load(w, i), 4 / (step + 5), load(w, i)))
        upper, bound = min(upper, value), bound - hsum(saved)
        if bound > lower:
            lower = bound
            for i in range(0, slots * size, LANES):
                store(gain, i, load(worth, i))
        if upper - lower <= gap * upper:
            break
    return cheapest + upper, max(upper - lower, 0.0), slots
