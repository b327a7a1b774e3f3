"""The relaxation for k boxes, or k_p from each part. Twin of `torchpandora.relaxations.quota`.

Matrices are [slots, boxes]. `labels` holds each box's part, and −1 for a box in none.
"""

from ..constants import BISECTIONS
from .compiler import helper
from .one_box import nearly_one
from .rows import INF, fill, keep_smallest
from .simd import (
    LANES,
    Lanes,
    Pointer,
    at,
    bits,
    count,
    fma,
    hsum,
    load,
    real,
    splat,
    store,
    vmax,
    vmin,
    where,
)
from .workspace import Work


@helper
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
    mass: Pointer,
    w: Pointer,
    alpha: Pointer,
    times: Pointer,
    slots: int,
    size: int,
    labels: Pointer,
    quotas: Pointer,
    groups: int,
    rate: float,
) -> tuple[float, float]:
    """Average tight cuts at w into alpha. Returns the time that y saves, and the part of it where y is 1."""
    total, full, one = 0.0, 0.0, real(w, 1)
    for t in range(slots - 1):
        y, threshold, share, tight = one, one, real(w, 0), 0
        for part in range(groups):
            # Newton's method from above, on a concave piecewise linear function: at most k passes.
            for _ in range(quotas[part] + 1):
                rest, room = splat(w, 0), quotas[part]
                for i in range(0, size, LANES):
                    capacity = where(_inside(labels, i, part), vmin(load(mass, t * size + i), load(w, i)), 0)
                    rest += where(capacity < y, capacity, 0)
                    room -= count(capacity >= y)
                if room <= 0:
                    break
                following = hsum(rest) / real(w, room)
                if following >= y * nearly_one(w):
                    break
                y, threshold, share, tight = following, y, one / real(w, room), part
        wait = times[t + 1] - times[t]
        total, full, share = total + y * wait, full + (y >= 1) * wait, share * wait
        for i in range(0, size, LANES):
            small = (vmin(load(mass, t * size + i), load(w, i)) < threshold) & _inside(labels, i, tight)
            old = load(alpha, t * size + i)
            store(alpha, t * size + i, fma(where(small, splat(w, share), 0) - old, rate, old))
    return total, full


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
    spare: Pointer,
) -> float:
    """A part's fractional knapsack. Its w and its level go to the first two vectors of `spare`; returns the level."""
    reply, levels, sure, most = spare, at(spare, size), at(spare, 2 * size), at(spare, 3 * size)
    low, high = floor, 0.0
    for _ in range(BISECTIONS if floor < 0 else 0):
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
    """See `relaxations.relax`. A box `far` above the k-th value is never used.

    `membership` and `quotas` are integers.
    """
    matrix, u, v, n, slots, size = work.matrix, work.u, work.share, work.n, work.slots, work.size
    reply, levels, cost, w = spare, at(spare, size), at(spare, 4 * size), at(spare, 5 * size)
    labels, surcharges, mass = at(spare, 6 * size), at(spare, 7 * size), at(spare, 8 * size)
    alpha, worth, zero = at(mass, slots * size), at(mass, 2 * slots * size), splat(v, 0)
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

    upper, lower, beta = INF, -INF, 0.0
    for step in range(budget):
        rate = 4 / (step + 4)
        covered, full = _cuts(mass, w, alpha, times, slots, size, labels, quotas, groups, rate)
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
            bound += k * _reply(mass, worth, slots, size, labels, part, k, -1.0 * surcharges[part], spare)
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
