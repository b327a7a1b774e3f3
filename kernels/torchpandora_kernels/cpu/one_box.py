"""The relaxation for one box. Twin of `torchpandora.relaxations.one_box`."""

from ..constants import SHORT32, SHORT64
from .compiler import helper, inlined
from .rows import INF, argsort, smallest
from .simd import (
    LANES,
    Pointer,
    as_whole,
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
from .workspace import Work


@inlined
def nearly_one(like: Pointer) -> float:
    return real(like, 1 - (SHORT32 if width(like) == 32 else SHORT64))


@helper
def _first_full(levels: Pointer, mass: Pointer, cells: int, below: float, spare: Pointer) -> float:
    """The least of `levels`, all at most 0, at which the mass reaches 1; else 0."""
    last = real(mass, 0)
    if cells > 4 * LANES:
        order = as_whole(spare)
        argsort(levels, cells, at(spare, cells), order)
        for j in range(cells):
            below += mass[order[j]]
            if below >= nearly_one(mass):
                return levels[order[j]]
        return last
    for block in range(0, cells, LANES):
        held = splat(mass, below)
        for j in range(cells):
            held = where(load(levels, block) >= levels[j], held + mass[j], held)
        word = bits(held >= nearly_one(mass))
        for j in range(block, min(block + LANES, cells)):
            last = min(last, levels[j] if word >> (j - block) & 1 else last)
    return last


@helper
def relax_one_box(
    work: Work, times: Pointer, values: Pointer, band_cells: int, gain: Pointer, spare: Pointer
) -> tuple[float, float, int]:
    """(value, gap, rows) at the workspace's x, with minus the subgradient in the first rows of `gain`.

    `values` include the delays. Band s holds the cells whose level lies between the times of slots s − 1 and s.
    """
    matrix, u, share, size = work.matrix, work.u, work.share, work.size
    best = smallest(values, size)
    if best == INF:
        return INF, 0.0, 0
    boxes, reached, levels = as_whole(spare), as_whole(at(spare, size)), at(spare, 2 * size)
    mass, near = at(levels, band_cells), 0
    for block in range(0, size, LANES):
        near += count(load(values, block) - best <= times[work.slots - 1] - times[0])

    joined, below, passed = 0, real(u, 0), real(u, -1)
    band, cells, lowest = 0, 0, real(u, 0)
    for band in range(work.slots):
        top = times[band]
        for block in range(0, size if joined < near else 0, LANES):
            excess = load(values, block) - best
            word = bits((excess <= top - times[0]) & (excess > passed))
            while word:
                boxes[joined], reached[joined] = block + lowest_bit(word), 0
                joined, word = joined + 1, word & (word - 1)
        passed, cells, total, lowest = top - times[0], 0, real(u, 0), real(u, 0)
        for j in range(joined):
            box, t = boxes[j], reached[j]
            while t <= band and values[box] - best <= top - times[t]:
                levels[cells] = values[box] - best - (top - times[t])
                mass[cells] = matrix[t * size + box] * u[t] * share[box]
                total, lowest = total + mass[cells], min(lowest, levels[cells])
                cells, t = cells + 1, t + 1
            reached[j] = t
        if below + total >= nearly_one(u) or band == work.slots - 1:
            break
        below += total
    level = times[band] + (_first_full(levels, mass, cells, below, at(mass, band_cells)) if lowest < 0 else lowest)

    saved = splat(u, 0)
    for t in range(band):
        row = splat(u, 0)
        for i in range(0, size, LANES):
            cell = vmax(level - (load(values, i) - best) - times[t], 0)
            store(gain, t * size + i, cell)
            row = fma(load(matrix, t * size + i) * load(share, i), cell, row)
        saved = fma(row, u[t], saved)
    return best + (level - hsum(saved)), 0.0, band
