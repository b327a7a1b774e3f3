"""Twin of `torchpandora.projection.euclidean`."""

import torch

from ...arguments import offer
from ..support.compiler import helper, kernel
from ..support.rows import INF, copy, fill
from ..support.runtime import Array, launch, padded
from ..support.simd import LANES, Pointer, at, count, hmax, hsum, load, pointer, splat, store, vabs, vmax, where

# Newton's method on a convex, piecewise linear sum reaches its root in a few steps from any start.
_NEWTON_STEPS = 64


@helper
def _shift_rows(y: Pointer, n: int, size: int, a: Pointer, b: Pointer, tol: float) -> None:
    for t in range(n):
        for _ in range(_NEWTON_STEPS):
            total, active = splat(y, 0), 0
            for i in range(0, size, LANES):
                cell = load(y, t * size + i) - load(b, i) - a[t]
                total, active = total + vmax(cell, 0), active + count(cell > 0)
            miss = hsum(total) - 1
            if abs(miss) <= tol:
                break
            a[t] += miss / max(active, 1)


@helper
def _shift_columns(
    y: Pointer, n: int, size: int, a: Pointer, b: Pointer, new: Pointer, misses: Pointer, tol: float
) -> None:
    """`misses` gets the column sums less 1 under b, and `new` the shifts that mend them."""
    for i in range(0, size, LANES):
        shift = load(b, i)
        for step in range(_NEWTON_STEPS):
            total = active = splat(y, 0)
            for t in range(n):
                cell = load(y, t * size + i) - shift - a[t]
                total, active = total + vmax(cell, 0), where(cell > 0, active + 1, active)
            miss = where(load(y, i) > -INF, total - 1, 0)
            if step == 0:
                store(misses, i, miss)
            shift += miss / vmax(active, 1)
            if hmax(vabs(miss)) <= tol:
                break
        store(new, i, shift)


@kernel
def _project(
    first: int,
    last: int,
    scratch: Array,
    y: Array,
    tol: float,
    budget: int,
    x: Array,
    residual: Array,
    sweeps: Array,
) -> None:
    n, work = y.shape[1], pointer(scratch)
    size = -(-n // LANES) * LANES
    a = at(work, n * size)
    ahead, b, new, misses = at(a, size), at(a, 2 * size), at(a, 3 * size), at(a, 4 * size)
    for instance in range(first, last):
        fill(work, n * size, -INF)
        fill(a, 3 * size, 0.0)
        for t in range(n):
            copy(at(work, t * size), at(pointer(y), (instance * n + t) * n), n)
        run = 0
        for sweep in range(1, budget + 1):
            _shift_rows(work, n, size, a, ahead, tol / 16)
            _shift_columns(work, n, size, a, ahead, new, misses, tol / 16)
            worst = progress = splat(work, 0)
            for i in range(0, size, LANES):
                worst = vmax(worst, vabs(load(misses, i)))
                progress += load(misses, i) * (load(new, i) - load(b, i))
            residual[instance], sweeps[instance] = hmax(worst), sweep
            if hmax(worst) <= tol:
                break
            run = run + 1 if hsum(progress) > 0 else 0
            for i in range(0, size, LANES):
                store(ahead, i, load(new, i) + (load(new, i) - load(b, i)) * (run / (run + 3)))
                store(b, i, load(new, i))
        for t in range(n):
            for i in range(n):
                x[instance, t, i] = max(work[t * size + i] - ahead[i] - a[t], 0)


@offer()
def project_euclidean(y: torch.Tensor, tol: float, budget: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """[instances, n, n] -> x, residual, sweeps."""
    instances, n, _ = y.shape
    out = y.new_empty(y.shape), y.new_empty(instances), torch.empty(instances, dtype=torch.int64)
    launch(_project, instances, 10 * n * n, (n + 5) * padded(n), y.contiguous(), tol, budget, *out)
    return out
