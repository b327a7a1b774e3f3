"""Twin of `torchpandora.projection.euclidean`."""

import torch

from .rows import INF, copy, fill
from .runtime import Array, kernel, launch, padded
from .simd import LANES, at, count, hmax, hsum, load, pointer, splat, store, vabs, vmax, where


@kernel
def _project(
    first: int, last: int, scratch: Array, y: Array, tol: float, budget: int, x: Array, residual: Array, sweeps: Array
) -> None:
    n, work = y.shape[1], pointer(scratch)
    size, zero = -(-n // LANES) * LANES, splat(work, 0)
    shift, sums, positive = at(work, n * size), at(work, (n + 1) * size), at(work, (n + 2) * size)
    for b in range(first, last):
        fill(work, n * size, -INF)
        fill(shift, size, 0.0)
        for t in range(n):
            copy(at(work, t * size), at(pointer(y), (b * n + t) * n), n)
        error, sweep, measuring = INF, 0, False
        while True:
            # A pass that only measures confirms what the last one suggested.
            error, sweep = 0.0, sweep + 1
            fill(sums, 2 * size, 0.0)
            for t in range(n):
                total, active = zero, 0
                for i in range(0, size, LANES):
                    cell = load(work, t * size + i) - load(shift, i)
                    store(work, t * size + i, cell)
                    total, active = total + vmax(cell, 0), active + count(cell > 0)
                miss = hsum(total) - 1
                error = max(error, abs(miss))
                move = 0.0 if measuring else miss * (1.6 if abs(miss) < 0.1 else 1.0) / max(active, 1)
                for i in range(0, size, LANES):
                    cell = load(work, t * size + i) - move
                    store(work, t * size + i, cell)
                    store(sums, i, load(sums, i) + vmax(cell, 0))
                    store(positive, i, load(positive, i) + where(cell > 0, zero + 1, zero))
            for i in range(n, size):
                sums[i] = 1
            for i in range(0, size, LANES):
                off = load(sums, i) - 1
                error = max(error, hmax(vabs(off)))
                store(shift, i, where(vabs(off) < 0.1, off * 1.6, off) / vmax(load(positive, i), 1))
            if measuring and (error <= tol or sweep >= budget):
                break
            measuring = error <= tol or sweep >= budget
        residual[b], sweeps[b] = error, sweep
        for t in range(n):
            for i in range(n):
                x[b, t, i] = max(work[t * size + i], 0)


def project(y: torch.Tensor, tol: float, budget: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """[instances, n, n] -> x, residual, sweeps."""
    instances, n, _ = y.shape
    out = y.new_empty(y.shape), y.new_empty(instances), torch.empty(instances, dtype=torch.int64)
    launch(_project, instances, 10 * n * n, (n + 3) * padded(n), y.contiguous(), tol, budget, *out)
    return out
