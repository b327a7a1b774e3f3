"""The relaxation for one box. Twin of `torchpandora.relaxations.one_box`."""

from ...constants import SHORT32, SHORT64
from ..projection.workspace import Work
from ..support.compiler import helper, inlined
from ..support.rows import argsort
from ..support.simd import (
    LANES,
    Pointer,
    as_whole,
    at,
    bits,
    count,
    half_row_dots,
    load,
    lowest_bit,
    real,
    splat,
    store,
    where,
    width,
)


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
def _cover_level(work: Work, times: Pointer, useful: Pointer, spare: Pointer) -> float:
    """The level when all the boxes that count have one value. `useful` is their share, and 0 for the others."""
    below = real(useful, 0)
    for first in range(0, work.slots, LANES // 2):
        store(spare, 0, half_row_dots(at(work.matrix, first * work.size), work.size, work.size, useful))
        for t in range(first, min(first + LANES // 2, work.slots)):
            below += spare[t - first] * work.u[t]
            if below >= nearly_one(useful):
                return times[t]
    return times[work.slots - 1]


@helper
def one_box_level(work: Work, times: Pointer, values: Pointer, best: float, band_cells: int, spare: Pointer) -> float:
    """λ at the workspace's x, above the `best` of the `values`, which include the delays.

    Band s holds the cells whose level lies between the times of slots s − 1 and s.
    """
    matrix, u, share, size = work.matrix, work.u, work.share, work.size
    boxes, reached, levels = as_whole(spare), as_whole(at(spare, size)), at(spare, 2 * size)
    mass, near, tied = at(levels, band_cells), 0, 0
    for block in range(0, size, LANES):
        excess = load(values, block) - best
        near, tied = near + count(excess <= times[work.slots - 1] - times[0]), tied + count(excess <= 0)
        store(levels, block, where(excess <= 0, load(share, block), 0))
    if near == tied:
        return _cover_level(work, times, levels, spare)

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
    return times[band] + (_first_full(levels, mass, cells, below, at(mass, band_cells)) if lowest < 0 else lowest)
