"""A matrix being scaled: x = diag(u) K diag(v), where K = exp(L).

The layout is L and K ([size, size]), then u, v and the solver's vectors ([size]). An identity block pads the
matrix, so that no loop needs a mask. L is the truth: cells of K that would be denormal are 0, and come back
when L rises.
"""

from .rows import INF, fill
from .runtime import helper
from .simd import LANES, Lanes, Pointer, at, hmax, load, splat, store, vexp, vlog, vmax, where, width

VECTORS = 10


@helper
def parts(work: Pointer, size: int) -> tuple[Pointer, Pointer, Pointer, Pointer]:
    """L, K, u and v."""
    return work, at(work, size * size), at(work, 2 * size * size), at(work, 2 * size * size + size)


@helper
def flushed_exp(like: Pointer, logit: Lanes) -> Lanes:
    return where(logit > (-32.0 if width(like) == 32 else -120.0), vexp(logit), 0)


@helper
def exponentiate(work: Pointer, size: int) -> None:
    """K = exp(L)."""
    for cell in range(0, size * size, LANES):
        store(work, size * size + cell, flushed_exp(work, load(work, cell)))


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
def pad(work: Pointer, n: int, size: int) -> None:
    """Make L the identity block beyond n. Call before copying the real cells in."""
    if n < size:
        fill(work, size * size, -INF)
        for i in range(n, size):
            work[i * size + i] = 0
