"""Sinkhorn projection with Newton steps. Twin of `torchpandora.projection.solver`.

A workspace holds x = diag(u) K diag(v), where K = exp(L), padded with an identity block so that no loop
needs a mask. Its layout is L and K ([size, size]), then u, v and the solver's vectors ([size]). L is the
truth: cells of K that would be denormal are 0, and come back when L rises.
"""

import math

import torch

from .rows import INF, copy, fill
from .runtime import Array, helper, kernel, launch, padded
from .simd import (
    LANES,
    Pointer,
    add_rows,
    at,
    fma,
    hmax,
    hmin,
    hsum,
    load,
    pointer,
    real,
    row_dots,
    splat,
    store,
    vabs,
    vexp,
    vlog,
    vmax,
    vmin,
    where,
    width,
)

VECTORS = 10
TINY = 1e-13
# Scalings beyond this are folded into L, before a cell that K holds as 0 can matter.
DRIFT = 300.0


@helper
def parts(work: Pointer, size: int) -> tuple[Pointer, Pointer, Pointer, Pointer]:
    """L, K, u and v."""
    return work, at(work, size * size), at(work, 2 * size * size), at(work, 2 * size * size + size)


@helper
def exponentiate(work: Pointer, size: int, rows: int) -> None:
    """K = exp(L) on the first `rows` rows."""
    floor, kernel_ = -32.0 if width(work) == 32 else -120.0, at(work, size * size)
    for cell in range(0, rows * size, LANES):
        logit = load(work, cell)
        store(kernel_, cell, where(logit > floor, vexp(logit), 0))


@helper
def fold(work: Pointer, size: int, scale: float) -> None:
    """L = scale * log x, and u = v = 1. K is left stale."""
    logits, _, u, v = parts(work, size)
    for i in range(0, 2 * size, LANES):
        store(u, i, vlog(load(u, i)))
    for t in range(size):
        for i in range(0, size, LANES):
            store(logits, t * size + i, (load(logits, t * size + i) + (load(v, i) + u[t])) * scale)
    fill(u, 2 * size, 1.0)


@helper
def level_rows(work: Pointer, size: int) -> None:
    for row in range(0, size * size, size):
        top = splat(work, -INF)
        for i in range(row, row + size, LANES):
            top = vmax(top, load(work, i))
        shift = hmax(top)
        for i in range(row, row + size, LANES):
            store(work, i, load(work, i) - shift)


@helper
def level_columns(work: Pointer, size: int, least: float) -> None:
    """Subtract max(its largest entry, `least`) from each column of L."""
    top = at(work, 2 * size * size + 2 * size)
    fill(top, size, least)
    for row in range(0, size * size, size):
        for i in range(0, size, LANES):
            store(top, i, vmax(load(top, i), load(work, row + i)))
    for row in range(0, size * size, size):
        for i in range(0, size, LANES):
            store(work, row + i, load(work, row + i) - load(top, i))


@helper
def newton_step(work: Pointer, size: int, error: float, tol: float) -> int:
    """Move log v by a damped Newton step, found by conjugate gradients. Returns the passes over K.

    With rows normalised, the column sums s have Jacobian H = diag(s) - x'x in log v. Near a permutation H is
    a Laplacian whose degrees differ by many orders of magnitude, which the diagonal preconditioner removes.
    """
    _, matrix, u, v = parts(work, size)
    sums, step, residual, search = at(v, size), at(v, 2 * size), at(v, 3 * size), at(v, 4 * size)
    inverse, image, scaled, block = at(v, 5 * size), at(v, 6 * size), at(v, 7 * size), at(v, 8 * size)
    zero = splat(v, 0)
    damping = max(0.1 * error, 2e-6 if width(v) == 32 else 1e-14)
    goal = max(0.1 * error, 0.5 * tol)

    fill(image, size, 0.0)
    for t in range(0, size, 2):
        for i in range(0, size, LANES):
            a, b = load(matrix, t * size + i) * u[t], load(matrix, t * size + size + i) * u[t + 1]
            store(image, i, fma(a, a, fma(b, b, load(image, i))))
    total = zero
    for i in range(0, size, LANES):
        miss = 1 - load(sums, i)
        weight = 1 / (vmax(load(sums, i) - load(image, i) * load(v, i) * load(v, i), 0) + damping)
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
        for t in range(0, size, LANES):
            store(block, 0, row_dots(at(matrix, t * size), size, scaled) * (load(u, t) * load(u, t)))
            add_rows(image, at(matrix, t * size), size, block)
        total = zero
        for i in range(0, size, LANES):
            product = (load(sums, i) + damping) * load(search, i) - load(image, i) * load(v, i)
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
            total, worst = fma(miss, miss * load(inverse, i), total), vmax(worst, vabs(miss))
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


@helper
def sweep(work: Pointer, size: int) -> None:
    """u = 1 / (K v), and K'u into the vector after v. Each block of 16 rows is used twice while it is in cache."""
    _, matrix, u, v = parts(work, size)
    fill(at(v, size), size, 0.0)
    for t in range(0, size, LANES):
        store(u, t, 1 / vmax(row_dots(at(matrix, t * size), size, v), TINY))
        add_rows(at(v, size), at(matrix, t * size), size, at(u, t))


@helper
def balance(work: Pointer, size: int, tol: float, budget: int) -> tuple[float, int]:
    """Rescale from the present v until columns sum to 1 and rows are within `tol`: (residual, sweeps)."""
    _, _, u, v = parts(work, size)
    sums, zero, one = at(v, size), splat(v, 0), splat(v, 1)
    # The closing column step moves a row sum by at most error / (1 - error); the rest is room for rounding.
    goal = tol / (1 + tol) - min(0.5 * tol, 4e-7 if width(v) == 32 else 1e-15)
    sweeps, previous, newton = 0, INF, False
    while True:
        sweep(work, size)
        worst, high, low = zero, one, one
        for i in range(0, size, LANES):
            column, a, b = load(sums, i) * load(v, i), load(u, i), load(v, i)
            store(sums, i, column)
            worst, high, low = vmax(worst, vabs(column - 1)), vmax(high, vmax(a, b)), vmin(low, vmin(a, b))
        error, sweeps = hmax(worst), sweeps + 1
        if sweeps < budget and hmax(vmax(high, 1 / low)) > DRIFT:
            fold(work, size, 1.0)
            exponentiate(work, size, size)
            sweeps += 1
            continue
        done = error <= goal or sweeps >= budget
        # Plain sweeps serve while they contract well, or will be done before a Newton step could pay.
        rate = error / previous
        newton = rate < 1 if newton else rate > 0.4 and error * rate * rate * rate > goal
        if newton and not done and error < 0.9:
            sweeps += newton_step(work, size, error, tol)
        else:
            for i in range(0, size, LANES):
                store(v, i, load(v, i) / vmax(load(sums, i), TINY))
            if done:
                return error / max(1 - error, 0.5), sweeps
            newton = False
        previous = error


@helper
def anneal(work: Pointer, size: int, tol: float, budget: int) -> tuple[float, int]:
    """Project from cold. Logits of wide range are solved flattened first, then four times sharper a stage."""
    logits, _, u, _ = parts(work, size)
    fill(u, 2 * size, 1.0)
    level_rows(work, size)
    low = splat(work, 0)
    for cell in range(0, size * size, LANES):
        logit = load(logits, cell)
        low = vmin(low, where(logit > -INF, logit, 0))
    depth, scale, sweeps = -hmin(low), 1.0, 0
    while depth * scale > 30:
        scale *= 0.25
    if scale < 1:
        fold(work, size, scale)
    while True:
        # Within this depth no column can vanish from K, and levelling would only spoil a good start.
        if depth > 12:
            level_columns(work, size, -INF)
        exponentiate(work, size, size)
        residual, used = balance(work, size, tol if scale >= 1 else max(tol, 0.03), budget - sweeps)
        sweeps += used
        if scale >= 1:
            return residual, sweeps
        fold(work, size, 4.0)
        level_rows(work, size)
        scale *= 4


@helper
def pad(work: Pointer, n: int, size: int) -> None:
    """Make L the identity block beyond n. Call before copying the real cells in."""
    if n < size:
        fill(work, size * size, -INF)
        for i in range(n, size):
            work[i * size + i] = 0


@kernel
def _project(
    first: int,
    last: int,
    scratch: Array,
    logits: Array,
    tol: float,
    budget: int,
    x: Array,
    residual: Array,
    sweeps: Array,
) -> None:
    n, work = logits.shape[1], pointer(scratch)
    size = -(-n // LANES) * LANES
    _, matrix, u, v = parts(work, size)
    row = at(v, size)
    for b in range(first, last):
        pad(work, n, size)
        for t in range(n):
            copy(at(work, t * size), at(pointer(logits), (b * n + t) * n), n)
        residual[b], sweeps[b] = anneal(work, size, tol, budget)
        for t in range(n):
            target = at(pointer(x), (b * n + t) * n)
            for i in range(0, size, LANES):
                store(target if n == size else row, i, load(matrix, t * size + i) * u[t] * load(v, i))
            if n < size:
                copy(target, row, n)


def project(logits: torch.Tensor, tol: float, budget: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """[instances, n, n] logits -> x, residual, sweeps."""
    instances, n, _ = logits.shape
    size = padded(n)
    out = logits.new_empty(logits.shape), logits.new_empty(instances), torch.empty(instances, dtype=torch.int64)
    launch(_project, instances, 2 * size * size, size * (2 * size + VECTORS), logits.contiguous(), tol, budget, *out)
    return out
