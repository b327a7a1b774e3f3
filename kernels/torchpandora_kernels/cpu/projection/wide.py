"""Scaling a matrix with far more columns than rows, which is too large for the cache.

The columns are given their sums exactly, which leaves one unknown for each row. So Newton's method can form its whole
Jacobian, and needs a third of the passes over K that conjugate gradients do.
"""

import math

from ...constants import DRIFT, TINY
from ..support.compiler import helper, inlined
from ..support.rows import INF, fill
from ..support.runtime import padded
from ..support.simd import (
    LANES,
    Pointer,
    at,
    fma,
    hmax,
    hsum,
    load,
    splat,
    store,
    vabs,
    vmax,
    vmin,
    vsqrt,
    where,
    width,
)
from .workspace import SOLVER_VECTORS, Work, add_block, block_dots, exponentiate, fold, tile_dots

_LEAST = 2048  # columns; with fewer, sweeps are cheaper than a Jacobian
_SPAN, _TILE = 1024, 128  # the columns that stay in the second and in the first cache
_PLAIN_STEPS = 4  # far from the answer they do as well as Newton's, but they can stall
_STALE = 0.5  # a Jacobian is kept while the error falls to this share in a step


@inlined
def is_wide(work: Work) -> bool:
    tall = padded(work.slots)
    return work.size >= _LEAST and tall <= 64 and tall * (3 + tall + _TILE) <= (SOLVER_VECTORS - 1) * work.size


@helper
def _sweep(work: Work, sums: Pointer) -> float:
    """v = goals / (K'u), and the row sums then. Returns how far the scalings are from 1, as a factor."""
    u, v = work.u, work.v
    high = low = splat(v, 1)
    fill(sums, work.slots, 0.0)
    for first in range(0, work.size, _SPAN):
        length, part = min(_SPAN, work.size - first), at(v, first)
        fill(part, length, 0.0)
        for t in range(0, work.slots, LANES):
            add_block(work, t, first, length, part, at(u, t))
        for i in range(first, first + length, LANES):
            scale = where(load(work.per_goal, i) > 0, load(work.goals, i) / vmax(load(v, i), TINY), 1)
            store(v, i, scale)
            high, low = vmax(high, scale), vmin(low, scale)
        for t in range(0, work.slots, LANES):
            store(sums, t, fma(block_dots(work, t, first, length, part), load(u, t), load(sums, t)))
    for t in range(0, work.slots, LANES):
        high, low = vmax(high, load(u, t)), vmin(low, load(u, t))
    return hmax(vmax(high, 1 / low))


@helper
def _link(work: Work, links: Pointer, tile: Pointer) -> None:
    """x diag(1 / goals) x', in the blocks on and above the diagonal. The Jacobian is the Laplacian of these links."""
    tall = padded(work.slots)
    fill(links, tall * tall, 0.0)
    fill(tile, tall * _TILE, 0.0)
    for first in range(0, work.size, _TILE):
        length = min(_TILE, work.size - first)
        for i in range(0, length, LANES):
            store(tile, i, vsqrt(load(work.per_goal, first + i)) * load(work.v, first + i))
        for t in range(work.slots - 1, -1, -1):  # the first row holds the columns' factors until its turn
            for i in range(0, length, LANES):
                cell = load(work.matrix, t * work.size + first + i) * load(tile, i) * work.u[t]
                store(tile, t * _TILE + i, where(cell > TINY, cell, 0))
        for t in range(work.slots - 1):
            for s in range((t + 1) // LANES * LANES, work.slots, LANES):
                dots = tile_dots(at(tile, s * _TILE), work.slots - s, _TILE, length, at(tile, t * _TILE))
                store(links, t * tall + s, load(links, t * tall + s) + dots)


@helper
def _eliminate(slots: int, links: Pointer, pivots: Pointer) -> None:
    """Factor the Laplacian plus diag(`pivots`), in place. It only adds, so nothing cancels (Grassmann et al. 1985)."""
    tall = padded(slots)
    for t in range(slots):
        row, ground, total = at(links, t * tall), pivots[t], splat(links, 0)
        for s in range(t + 1):
            row[s] = 0
        for s in range(0, tall, LANES):
            total = total + load(row, s)
        pivots[t] = ground + hsum(total)
        for s in range(t + 1, slots):
            share = row[s] / pivots[t]
            pivots[s] += share * ground
            if share > TINY:
                for r in range(s // LANES * LANES, tall, LANES):
                    store(links, s * tall + r, fma(load(row, r), share, load(links, s * tall + r)))


@helper
def _solve(slots: int, links: Pointer, pivots: Pointer, step: Pointer) -> None:
    tall = padded(slots)
    for t in range(slots):
        share = step[t] / pivots[t]
        for s in range(0, tall, LANES):
            store(step, s, fma(load(links, t * tall + s), share, load(step, s)))
    for t in range(slots - 1, -1, -1):
        total = splat(step, 0)
        for s in range(0, tall, LANES):
            total = fma(load(links, t * tall + s), load(step, s), total)
        step[t] = (step[t] + hsum(total)) / pivots[t]


@helper
def balance_wide(work: Work, goal: float, budget: int) -> tuple[float, int]:
    """Rescale from the present u until the rows are within `goal`, or the budget is spent: (residual, sweeps)."""
    u, heights, slots, tall = work.u, work.heights, work.slots, padded(work.slots)
    sums = at(work.v, work.size)
    step, pivots, links = at(sums, tall), at(sums, 2 * tall), at(sums, 3 * tall)
    sweeps, previous, plain = 0, 0.0, 0
    while True:
        drift, worst = _sweep(work, sums), splat(u, 0)
        for t in range(0, slots, LANES):
            store(step, t, load(heights, t) - load(sums, t))
            worst = vmax(worst, vabs(load(step, t)) / vmax(load(heights, t), TINY))
        error, sweeps = hmax(worst), sweeps + 1
        if sweeps < budget and drift > DRIFT:
            fold(work, 1.0)
            exponentiate(work)
            sweeps += 1
        elif error <= goal or sweeps >= budget:
            return error, sweeps
        elif not error < 1 and plain < _PLAIN_STEPS:
            for t in range(slots):
                u[t] *= heights[t] / max(sums[t], TINY)
            previous, plain = 0.0, plain + 1
        else:
            if error > _STALE * previous:
                _link(work, links, at(links, tall * tall))
                for t in range(slots):
                    pivots[t] = heights[t] * max(0.01 * min(error, 1), 1e-5 if width(u) == 32 else 1e-12)
                _eliminate(slots, links, pivots)
                sweeps += 1
            _solve(slots, links, pivots, step)
            high, low = -INF, INF
            for t in range(slots):
                high, low = max(high, step[t]), min(low, step[t])
            length = 1.0 if high - low <= 1 else (1 + math.log(high - low)) / (high - low)
            for t in range(slots):
                u[t] *= math.exp((step[t] - step[slots - 1]) * length)
            previous = error
