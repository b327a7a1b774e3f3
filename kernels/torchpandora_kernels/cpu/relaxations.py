"""Relaxations for one box and for k. Twins of `torchpandora.relaxations.one_box` and `.quota`.

Workspaces here are [positions, boxes]. Each function writes minus the subgradient to the first rows of
`gain`, and returns (value, gap, rows written).
"""

import torch

from .projection import VECTORS, parts
from .rows import INF, copy, fill, keep_smallest, smallest, transpose
from .runtime import Array, helper, kernel, launch, padded
from .simd import (
    LANES,
    Pointer,
    at,
    bits,
    count,
    fma,
    hsum,
    load,
    lowest_bit,
    pointer,
    real,
    splat,
    store,
    vmax,
    vmin,
    where,
    width,
)

_BISECTIONS = 18


@helper
def _nearly_one(like: Pointer) -> float:
    return real(like, 1 - (1e-5 if width(like) == 32 else 1e-11))


@helper
def relax_one_box(
    work: Pointer, n: int, size: int, values: Pointer, gain: Pointer, spare: Pointer
) -> tuple[float, float, int]:
    _, matrix, u, v = parts(work, size)
    best = smallest(values, size)
    if best == INF:
        return INF, 0.0, 0
    boxes, delay, levels, mass = spare, at(spare, size), at(spare, 2 * size), at(spare, 3 * size)

    # Band m holds the cells with m < t + c_i - best <= m + 1: one for each box that has joined by then.
    joined, below, band, offset = 0, real(v, 0), 0, real(v, 0)
    for band in range(n):
        for block in range(0, size, LANES):
            excess = load(values, block) - best
            word = bits((excess <= band) & (excess > band - 1))
            while word:
                box = block + lowest_bit(word)
                boxes[joined], delay[joined], levels[joined] = box, band, values[box] - best - real(v, band)
                offset = min(offset, levels[joined])
                joined, word = joined + 1, word & (word - 1)
        total = real(v, 0)
        for j in range(joined):
            box, t = int(boxes[j]), band - int(delay[j])
            mass[j] = matrix[t * size + box] * u[t] * v[box]
            total += mass[j]
        if below + total >= _nearly_one(v) or band == n - 1:
            break
        below += total
    last = real(v, 0)
    if offset < 0:
        for block in range(0, joined, LANES):
            held = splat(v, below)
            for j in range(joined):
                held = where(load(levels, block) >= levels[j], held + mass[j], held)
            word = bits(held >= _nearly_one(v))
            for j in range(block, min(block + LANES, joined)):
                last = min(last, levels[j] if word >> (j - block) & 1 else last)
    level = real(v, band + 1) + last

    saved = splat(v, 0)
    for t in range(band):
        row = splat(v, 0)
        for i in range(0, size, LANES):
            cell = vmax(level - (load(values, i) - best) - (t + 1), 0)
            store(gain, t * size + i, cell)
            row = fma(load(matrix, t * size + i) * load(v, i), cell, row)
        saved = fma(row, u[t], saved)
    return best + (level - hsum(saved)), 0.0, band


@helper
def _cuts(mass: Pointer, w: Pointer, alpha: Pointer, n: int, size: int, k: int, rate: float) -> tuple[float, int]:
    """Average tight cuts at w into alpha. Returns the sum of y_t, and how many are 1, over t < n."""
    total, full, one = 0.0, 0, real(w, 1)
    for t in range(n - 1):
        # Newton's method from above, on a concave piecewise linear function: at most k passes.
        y, threshold, share = one, one, real(w, 0)
        for _ in range(k + 1):
            rest, large = splat(w, 0), 0
            for i in range(0, size, LANES):
                capacity = vmin(load(mass, t * size + i), load(w, i))
                rest += where(capacity < y, capacity, 0)
                large += count(capacity >= y)
            if large >= k:
                break
            following = hsum(rest) / real(w, k - large)
            if following >= min(y, _nearly_one(w)):
                break
            y, threshold, share = following, y, one / real(w, k - large)
        total, full = total + y, full + (y >= 1)
        for i in range(0, size, LANES):
            cut = where(vmin(load(mass, t * size + i), load(w, i)) < threshold, splat(w, share), 0)
            old = load(alpha, t * size + i)
            store(alpha, t * size + i, fma(cut - old, rate, old))
    return total, full


@helper
def _filled(x: Pointer, worth: Pointer, n: int, size: int, level: float, w: Pointer) -> float:
    """The mass of each box on cells with worth + level >= 0, and its sum. Worth falls with position."""
    total = splat(w, 0)
    for i in range(0, size, LANES):
        held = splat(w, 0)
        for t in range(n):
            taken = load(worth, t * size + i) >= -level
            if not bits(taken):
                break
            held = where(taken, load(x, t * size + i), held)
        store(w, i, held)
        total += held
    return hsum(total)


@helper
def relax_quota(
    work: Pointer, n: int, size: int, values: Pointer, gain: Pointer, spare: Pointer, k: int, gap: float, budget: int
) -> tuple[float, float, int]:
    _, matrix, u, v = parts(work, size)
    cost, w, w_low, w_high = spare, at(spare, size), at(spare, 2 * size), at(spare, 3 * size)
    mass = at(spare, 4 * size)
    alpha, worth = at(mass, size * size), at(mass, 2 * size * size)
    fill(w_low, size, INF)
    cheapest = real(v, INF)
    for i in range(n):
        if values[i] < w_low[k - 1]:
            cheapest = keep_smallest(w_low, k, values[i])
    if cheapest == INF:
        return INF, 0.0, 0
    dearest, base, ties = w_low[k - 1], 0.0, 0
    for j in range(k):
        ties += w_low[j] == dearest
    fill(cost, size, n + 1.0)
    fill(w, size, 0.0)
    for i in range(n):
        cost[i] = max(min(values[i] - dearest, real(v, n + 1)), real(v, -n - 1))
        ties -= values[i] == dearest
        if values[i] < dearest or values[i] == 0 or (values[i] == dearest and ties >= 0):
            w[i], base = 1, base + cost[i]
    surcharge, zero = min(float(dearest), n + 1.0), splat(v, 0)
    for i in range(0, size, LANES):
        held = zero
        for t in range(n):
            held = fma(load(matrix, t * size + i) * load(v, i), u[t], held)
            store(mass, t * size + i, held)
            store(alpha, t * size + i, zero)

    upper, lower, beta = INF, -INF, 0.0
    for step in range(budget):
        rate = 4 / (step + 4)
        covered, full = _cuts(mass, w, alpha, n, size, k, rate)
        beta += rate * (full - beta)
        paid, held = zero, zero
        for i in range(0, size, LANES):
            paid, held = fma(load(cost, i), load(w, i), paid), held + load(w, i)
            later = 0 - load(cost, i)
            for t in range(n - 1, -1, -1):
                later += load(alpha, t * size + i)
                store(worth, t * size + i, later)
        upper = min(upper, n - covered + hsum(paid) + surcharge * max(hsum(held) - k, 0.0) - base)

        low, high = -surcharge, 0.0
        for _ in range(_BISECTIONS if surcharge > 0 else 0):
            middle = (low + high) / 2
            if _filled(mass, worth, n, size, middle, w_low) >= k * _nearly_one(v):
                high = middle
            else:
                low = middle
        saved = zero
        for i in range(0, size, LANES):
            before = zero
            for t in range(n):
                now = load(mass, t * size + i)
                saved, before = fma(now - before, vmax(load(worth, t * size + i) + high, 0), saved), now
        bound = n - beta + high * k - hsum(saved) - base
        if bound > lower:
            lower = bound
            for cell in range(0, n * size, LANES):
                store(gain, cell, vmax(load(worth, cell) + high, 0))
        if upper - lower <= gap * upper:
            break

        mass_low = _filled(mass, worth, n, size, low, w_low)
        mass_high = _filled(mass, worth, n, size, high, w_high)
        share = min(max((k - mass_low) / max(mass_high - mass_low, 1e-12), 0.0), 1.0)
        for i in range(0, size, LANES):
            reply = fma(load(w_high, i) - load(w_low, i), share, load(w_low, i))
            store(w, i, fma(reply - load(w, i), 4 / (step + 5), load(w, i)))
    return cheapest + upper, max(upper - lower, 0.0), n


def spare_size(size: int, many: bool) -> int:
    return size * (4 + 3 * size * many)


@kernel
def _relax(
    first: int,
    last: int,
    scratch: Array,
    x: Array,
    values: Array,
    shares: Array,
    quota: Array,
    gap: float,
    budget: int,
    bounds: Array,
    subgradient: Array,
) -> None:
    _, rounds, n = values.shape
    size, work = -(-n // LANES) * LANES, pointer(scratch)
    _, matrix, u, _ = parts(work, size)
    row = at(work, size * (2 * size + VECTORS))
    gain, spare = at(row, size), at(row, size + size * size)
    fill(u, 2 * size, 1.0)
    fill(row, size, INF)
    for b in range(first, last):
        # The logits' place is free here, and holds the sum.
        fill(work, size * size, 0.0)
        transpose(matrix, size, at(pointer(x), b * n * n), n, n)
        for r in range(rounds):
            copy(row, at(pointer(values), (b * rounds + r) * n), n)
            if quota is None:
                value, error, rows = relax_one_box(work, n, size, row, gain, spare)
            else:
                value, error, rows = relax_quota(work, n, size, row, gain, spare, quota[b, r], gap, budget)
            bounds[b, r, 0], bounds[b, r, 1] = value, error
            for cell in range(0, rows * size, LANES):
                store(work, cell, fma(load(gain, cell), -shares[b, r], load(work, cell)))
        transpose(at(pointer(subgradient), b * n * n), n, work, size, n)


def relax(
    x: torch.Tensor, values: torch.Tensor, shares: torch.Tensor, quota: torch.Tensor | None, gap: float, budget: int
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """x [N, n, n] and values [N, rounds, n] -> value [N, rounds], Σ share × subgradient, gap.

    `quota` [N, rounds] is k, or None for one box.
    """
    instances, rounds, n = values.shape
    size, many = padded(n), quota is not None
    bounds, subgradient = x.new_empty(instances, rounds, 2), x.new_empty(x.shape)
    scratch = size * (3 * size + VECTORS + 1) + spare_size(size, many)
    inputs = x.contiguous(), values.contiguous(), shares.contiguous(), None if quota is None else quota.contiguous()
    work = rounds * size * size * (20 if many else 1)
    launch(_relax, instances, work, scratch, *inputs, gap, budget, bounds, subgradient)
    return bounds[..., 0], subgradient, bounds[..., 1]
