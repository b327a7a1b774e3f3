"""Accelerated Sinkhorn projection. Twin of `torchpandora.projection.solver`."""

import torch

from .acceleration import anderson_step, newton_step
from .rows import INF, copy, fill
from .runtime import Array, helper, kernel, launch, padded
from .simd import (
    LANES,
    Pointer,
    add_rows,
    at,
    hmax,
    hmin,
    load,
    pointer,
    row_dots,
    splat,
    store,
    vabs,
    vmax,
    vmin,
    where,
    width,
)
from .workspace import VECTORS, exponentiate, fold, level_columns, level_rows, pad, parts

TINY = 1e-13
# Scalings beyond this are folded into L, before a cell that K holds as 0 can matter.
DRIFT = 300.0
_ANDERSON_SWEEPS = 14


@helper
def sweep(work: Pointer, size: int) -> None:
    """u = 1 / (K v), and K'u into the vector after v. Each block of 16 rows is used twice while it is in cache."""
    _, matrix, u, v = parts(work, size)
    fill(at(v, size), size, 0.0)
    # The second use runs one block behind the first, which hides the division's latency.
    for t in range(0, size + LANES, LANES):
        if t < size:
            store(u, t, 1 / vmax(row_dots(at(matrix, t * size), size, v), TINY))
        if t:
            add_rows(at(v, size), at(matrix, (t - LANES) * size), size, at(u, t - LANES))


@helper
def balance(work: Pointer, size: int, tol: float, budget: int) -> tuple[float, int]:
    """Rescale from the present v until columns sum to 1 and rows are within `tol`: (residual, sweeps)."""
    _, _, u, v = parts(work, size)
    sums, zero, one = at(v, size), splat(v, 0), splat(v, 1)
    # The closing column step moves a row sum by at most error / (1 - error); the rest is room for rounding.
    goal = tol / (1 + tol) - min(0.5 * tol, 4e-7 if width(v) == 32 else 1e-15)
    sweeps, previous, known, newton = 0, INF, 0, False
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
            exponentiate(work, size)
            sweeps += 1
            continue
        done = error <= goal or sweeps >= budget
        # Anderson's steps are the cheapest, and settle most warm starts. Newton's do not stall.
        if not done and error < 0.6 and sweeps <= _ANDERSON_SWEEPS:
            known = known if error < 2 * previous else 0
            anderson_step(v, size, known)
            known += 1
        elif not done and error < 0.9 and sweeps > _ANDERSON_SWEEPS and (error < previous or not newton):
            sweeps, newton = sweeps + newton_step(work, size, error, tol), True
        else:
            for i in range(0, size, LANES):
                store(v, i, load(v, i) / vmax(load(sums, i), TINY))
            if done:
                return error / max(1 - error, 0.5), sweeps
            known, newton = 0, False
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
        exponentiate(work, size)
        residual, used = balance(work, size, tol if scale >= 1 else max(tol, 0.03), budget - sweeps)
        sweeps += used
        if scale >= 1:
            return residual, sweeps
        fold(work, size, 4.0)
        level_rows(work, size)
        scale *= 4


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
    out = (
        logits.new_empty(logits.shape),
        logits.new_empty(instances),
        torch.empty(instances, dtype=torch.int64),
    )
    launch(
        _project,
        instances,
        2 * size * size,
        size * (2 * size + VECTORS),
        logits.contiguous(),
        tol,
        budget,
        *out,
    )
    return out
