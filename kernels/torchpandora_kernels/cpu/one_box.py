"""The relaxation for one box. Twin of `torchpandora.relaxations.one_box`."""

from .rows import INF, smallest
from .runtime import helper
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
    real,
    splat,
    store,
    vmax,
    where,
    width,
)
from .workspace import parts


@helper
def nearly_one(like: Pointer) -> float:
    return real(like, 1 - (1e-5 if width(like) == 32 else 1e-9))


@helper
def relax_one_box(
    work: Pointer, n: int, size: int, values: Pointer, gain: Pointer, spare: Pointer
) -> tuple[float, float, int]:
    """(value, gap, rows) at the workspace's x, with minus the subgradient in the first rows of `gain`."""
    _, matrix, u, v = parts(work, size)
    best = smallest(values, size)
    if best == INF:
        return INF, 0.0, 0
    boxes, delay, levels, mass = spare, at(spare, size), at(spare, 2 * size), at(spare, 3 * size)

    # Band m holds the cells with m < t + c_i - best <= m + 1: one for each box that has joined by then.
    joined, below, band, offset = 0, real(v, 0), 0, real(v, 0)
    near = 0
    for block in range(0, size, LANES):
        near += count(load(values, block) - best < n)
    for band in range(n):
        for block in range(0, size if joined < near else 0, LANES):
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
        if below + total >= nearly_one(v) or band == n - 1:
            break
        below += total
    last = real(v, 0)
    if offset < 0:
        for block in range(0, joined, LANES):
            held = splat(v, below)
            for j in range(joined):
                held = where(load(levels, block) >= levels[j], held + mass[j], held)
            word = bits(held >= nearly_one(v))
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
