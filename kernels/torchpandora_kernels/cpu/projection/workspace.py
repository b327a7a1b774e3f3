"""A matrix being scaled to given sums: diag(u) K diag(v), where K = exp(L). For FTRL it is [slots, boxes].

Rows and columns are padded with cells of 0, so that no loop needs a mask. L is the truth: cells of K that would
be denormal are 0, and come back when L rises.
"""

from typing import NamedTuple

from numba.extending import register_jitable

from ...arguments import Timeline
from ...constants import HUGE, WIDTH
from ..support.compiler import helper, inlined
from ..support.rows import INF, copy, fill
from ..support.runtime import Array, padded
from ..support.simd import (
    LANES,
    Lanes,
    Pointer,
    add_half_rows,
    add_rows,
    at,
    half_row_dots,
    hmax,
    load,
    pointer,
    row_dots,
    splat,
    store,
    vexp,
    vlog,
    vmax,
    where,
    width,
)

SOLVER_VECTORS = 9  # v and those after it


class Work(NamedTuple):
    logits: Pointer
    matrix: Pointer
    u: Pointer
    heights: Pointer  # what each row must sum to; 0 in the padding
    goals: Pointer  # what each column must sum to; 1 in the padding
    per_goal: Pointer  # its inverse; 0 in the padding
    share: Pointer  # v / goals, so that x = K u share
    v: Pointer  # followed by the solver's vectors
    slots: int
    n: int
    size: int  # n, padded


class Times(NamedTuple):
    """A `Timeline`, as a kernel takes it. The costs and delays of all the instances that have their own are flat."""

    costs: Array
    delays: Array
    slots: Array
    least: float
    total: float
    tilt: float
    plain: bool

    @classmethod
    def of(cls, line: Timeline) -> "Times":
        costs, delays = (part if part.ndim == 1 else part.flatten() for part in (line.costs, line.delays))
        return cls(costs, delays, line.slots, line.least, line.edges[-1], line.tilt, line.plain)


@inlined
def times_of(times: Times, instance: int, n: int) -> Times:
    """With that instance's costs and delays first."""
    first = instance * n if len(times.costs) > n else 0
    return Times(
        times.costs[first:], times.delays[first:], times.slots, times.least, times.total, times.tilt, times.plain
    )


@register_jitable
def work_size(slots: int, n: int) -> int:
    return 2 * padded(slots) * (padded(n) + 1) + (4 + SOLVER_VECTORS) * padded(n)


@helper
def lay_out(memory: Pointer, slots: int, n: int) -> Work:
    """A workspace in `work_size` zeroed elements."""
    size, tall = padded(n), padded(slots)
    u = at(memory, 2 * tall * size)
    goals = at(u, 2 * tall)
    vectors = at(goals, size), at(goals, 2 * size), at(goals, 3 * size)
    return Work(memory, at(memory, tall * size), u, at(u, tall), goals, *vectors, slots, n, size)


@helper
def aim(work: Work, heights: Pointer, goals: Pointer) -> None:
    """Set the sums to reach, and clear L and the scalings. Call before copying the real cells in."""
    copy(work.heights, heights, work.slots)
    fill(work.goals, work.size, 1.0)
    for i in range(work.n):
        work.goals[i], work.per_goal[i] = goals[i], 1 / goals[i]
    for t in range(work.slots):
        store(work.logits, (t + 1) * work.size - LANES, splat(goals, -INF))
    reset_scalings(work)


@helper
def aim_at(work: Work, times: Times) -> None:
    aim(work, at(pointer(times.slots), WIDTH * work.slots), pointer(times.costs))


@helper
def reset_scalings(work: Work) -> None:
    fill(work.u, work.slots, 1.0)
    fill(work.v, work.size, 1.0)


@inlined
def tile_dots(block: Pointer, rows: int, stride: int, length: int, vector: Pointer) -> Lanes:
    """block @ vector for 16 rows, or for 8 if no more are left."""
    return row_dots(block, stride, length, vector) if rows > 8 else half_row_dots(block, stride, length, vector)


@inlined
def block_dots(work: Work, t: int, first: int, length: int, vector: Pointer) -> Lanes:
    """K @ vector for the block of rows from t, and `length` columns from `first`."""
    return tile_dots(at(work.matrix, t * work.size + first), work.slots - t, work.size, length, vector)


@inlined
def add_block(work: Work, t: int, first: int, length: int, total: Pointer, weights: Pointer) -> None:
    block = at(work.matrix, t * work.size + first)
    if work.slots - t > 8:
        add_rows(total, block, work.size, length, weights)
    else:
        add_half_rows(total, block, work.size, length, weights)


@inlined
def flushed_exp(like: Pointer, logit: Lanes) -> Lanes:
    return where(logit > (-32.0 if width(like) == 32 else -120.0), vexp(logit), 0)


@helper
def exponentiate(work: Work) -> None:
    """K = exp(L)."""
    for cell in range(0, work.slots * work.size, LANES):
        store(work.matrix, cell, flushed_exp(work.v, load(work.logits, cell)))


@helper
def fold(work: Work, scale: float) -> None:
    """L = scale * ln(diag(u) K diag(v)), and u = v = 1. K is left stale."""
    logits, u, v, size = work.logits, work.u, work.v, work.size
    for t in range(0, work.slots, LANES):
        store(u, t, vlog(load(u, t)))
    for i in range(0, size, LANES):
        store(v, i, vlog(load(v, i)))
    for t in range(work.slots):
        for i in range(0, size, LANES):
            store(logits, t * size + i, (load(logits, t * size + i) + (load(v, i) + u[t])) * scale)
    reset_scalings(work)


@helper
def level_rows(work: Work) -> None:
    logits, size = work.logits, work.size
    for row in range(0, work.slots * size, size):
        top = splat(logits, -INF)
        for i in range(row, row + size, LANES):
            top = vmax(top, load(logits, i))
        shift = hmax(top)
        for i in range(row, row + size, LANES):
            store(logits, i, load(logits, i) - shift)


@helper
def level_columns(work: Work, only_down: bool) -> None:
    """Subtract its largest entry from each column of L; with `only_down`, if that is above 0."""
    logits, size, top = work.logits, work.size, at(work.v, work.size)
    fill(top, size, 0.0 if only_down else -HUGE)
    for row in range(0, work.slots * size, size):
        for i in range(0, size, LANES):
            store(top, i, vmax(load(top, i), load(logits, row + i)))
    for row in range(0, work.slots * size, size):
        for i in range(0, size, LANES):
            store(logits, row + i, load(logits, row + i) - load(top, i))
