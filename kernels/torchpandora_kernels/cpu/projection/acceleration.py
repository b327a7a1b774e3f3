"""Steps in log v that do better than a plain sweep. Both expect the vector after v to hold each column's sum
as a share of its goal.
"""

import math

from ...constants import TINY
from ..support.compiler import helper
from ..support.rows import fill
from ..support.simd import (
    LANES,
    Pointer,
    at,
    fma,
    hmax,
    hmin,
    hsum,
    load,
    real,
    splat,
    store,
    vabs,
    vexp,
    vmax,
    vmin,
    width,
)
from .workspace import Work, add_block, block_dots


@helper
def anderson_step(v: Pointer, size: int, known: int) -> None:
    """Anderson mixing over the last three sweeps, of which `known` came just before this one.

    Steps are in the coordinate 2 tanh(ln v / 2), which is ln v to second order and needs no logarithm.
    """
    sums, misses, steps = at(v, size), at(v, 2 * size), at(v, 3 * size)
    new, old = at(v, (4 + 2 * (known % 2)) * size), at(v, (6 - 2 * (known % 2)) * size)
    zero = splat(v, 0)
    nn = no = oo = nf = of = zero
    for i in range(0, size, LANES):
        miss = 2 * (1 - load(sums, i)) / (1 + load(sums, i))
        change = miss - load(misses, i) if known else zero
        before = load(old, i) if known > 1 else zero
        store(misses, i, miss)
        store(new, i, change)
        store(new, size + i, change + load(steps, i))
        nn, no, oo = fma(change, change, nn), fma(change, before, no), fma(before, before, oo)
        nf, of = fma(change, miss, nf), fma(before, miss, of)
    first = second = 0.0
    if known:
        a, b, c = 1.0001 * hsum(nn) + 1e-40, 1.0 * hsum(no), 1.0001 * hsum(oo) + 1e-40
        scale = 1 / (a * c - b * b)
        first, second = (c * hsum(nf) - b * hsum(of)) * scale, (a * hsum(of) - b * hsum(nf)) * scale
    for i in range(0, size, LANES):
        step = load(misses, i)
        if known:
            step -= load(new, size + i) * first
        if known > 1:
            step -= load(old, size + i) * second
        step = vmin(vmax(step, -1), 1)
        store(steps, i, step)
        store(v, i, load(v, i) * ((2 + step) / (2 - step)))


@helper
def newton_step(work: Work, error: float, tol: float) -> int:
    """Move log v by a damped Newton step, found by conjugate gradients. Returns the passes over K.

    With rows normalised, the column sums s have Jacobian H = diag(s) - x' diag(1 / heights) x in log v. Near a
    permutation H is a Laplacian whose degrees differ by many orders of magnitude, which the diagonal preconditioner
    removes.
    """
    matrix, u, v, goals, size = work.matrix, work.u, work.v, work.goals, work.size
    sums, step, residual, search = at(v, size), at(v, 2 * size), at(v, 3 * size), at(v, 4 * size)
    inverse, image, scaled, block = at(v, 5 * size), at(v, 6 * size), at(v, 7 * size), at(v, 8 * size)
    zero = splat(v, 0)
    damping = max(0.1 * error, 2e-6 if width(v) == 32 else 1e-14)
    goal = max(0.1 * error, 0.5 * tol)

    fill(image, size, 0.0)
    for t in range(work.slots):
        factor = u[t] * u[t] / work.heights[t]
        for i in range(0, size, LANES):
            cell = load(matrix, t * size + i)
            store(image, i, fma(cell * factor, cell, load(image, i)))
    total = zero
    for i in range(0, size, LANES):
        wanted = load(goals, i)
        miss, own = (1 - load(sums, i)) * wanted, load(image, i) * load(v, i) * load(v, i)
        weight = 1 / (vmax(load(sums, i) * wanted - own, 0) + damping * wanted)
        store(inverse, i, weight)
        store(residual, i, miss)
        store(search, i, miss * weight)
        store(step, i, zero)
        total = fma(miss, miss * weight, total)
    norm, passes = hsum(total), 1

    while passes <= 2 * size:
        passes += 1
        for i in range(0, size, LANES):
            store(scaled, i, load(search, i) * load(v, i))
            store(image, i, zero)
        for t in range(0, work.slots, LANES):
            factors = load(u, t) * load(u, t) / vmax(load(work.heights, t), TINY)
            store(block, 0, block_dots(work, t, 0, size, scaled) * factors)
            add_block(work, t, 0, size, image, block)
        total = zero
        for i in range(0, size, LANES):
            product = (load(sums, i) + damping) * load(goals, i) * load(search, i) - load(image, i) * load(v, i)
            store(image, i, product)
            total = fma(product, load(search, i), total)
        curvature = hsum(total)
        if not curvature > 0:
            break
        length, total, worst = norm / curvature, zero, zero
        for i in range(0, size, LANES):
            store(step, i, fma(load(search, i), length, load(step, i)))
            miss = load(residual, i) - load(image, i) * length
            store(residual, i, miss)
            total, worst = fma(miss, miss * load(inverse, i), total), vmax(worst, vabs(miss) * load(work.per_goal, i))
        if hmax(worst) <= goal:
            break
        previous, norm = norm, hsum(total)
        for i in range(0, size, LANES):
            store(search, i, fma(load(search, i), norm / previous, load(residual, i) * load(inverse, i)))

    high, low = zero, zero
    for i in range(0, size, LANES):
        high, low = vmax(high, load(step, i)), vmin(low, load(step, i))
    spread = hmax(high) - hmin(low)
    length = real(v, 1.0 if spread <= 1 else (1 + math.log(spread)) / spread)
    for i in range(0, size, LANES):
        store(v, i, load(v, i) * vexp(load(step, i) * length))
    return passes
