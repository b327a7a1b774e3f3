"""Sixteen projections side by side, an instance to a lane, for boxes that all cost 1 and a slot for each position.

Each matrix is diag(a) K diag(c), [boxes, positions], where K = exp(L). A cell, and an entry of a vector, is one
vector of lanes, so no sum crosses the lanes. Sets of lanes are passed as the bits of a word. The inner loops leave a
lane as it is by arithmetic, because a choice before a store becomes a masked store, which is slow on AMD's processors.
"""

from typing import NamedTuple

from numba.extending import register_jitable

from ...constants import DRIFT, LEAST_DIAGONAL, TINY
from ..support.compiler import helper, inlined
from ..support.rows import INF, fill
from ..support.simd import (
    LANES,
    Lanes,
    Pointer,
    at,
    bits,
    fma,
    lanes_of,
    load,
    splat,
    store,
    vabs,
    vlog,
    vmax,
    vmin,
    where,
    width,
)
from .workspace import Work, exponentiate, flushed_exp

SPARE_VECTORS = 7
_LEAST_SCALING = 1e-9
_MOST_SWEEPS = 14  # an instance that needs more is better off alone, with Newton's steps


class Abreast(NamedTuple):
    logits: Pointer
    matrix: Pointer
    a: Pointer
    c: Pointer
    spare: Pointer
    n: int
    size: int  # n, padded with cells of 0 to a multiple of 4


@register_jitable
def side_of(n: int) -> int:
    return -(-n // 4) * 4


@register_jitable
def abreast_size(n: int) -> int:
    return LANES * side_of(n) * (2 * side_of(n) + 2 + SPARE_VECTORS)


@helper
def abreast_in(memory: Pointer, n: int) -> Abreast:
    """In `abreast_size` zeroed elements."""
    size = side_of(n)
    a = at(memory, 2 * size * size * LANES)
    return Abreast(memory, at(memory, size * size * LANES), a, at(a, size * LANES), at(a, 2 * size * LANES), n, size)


@inlined
def cell_of(all_of: Abreast, box: int, position: int) -> int:
    return (box * all_of.size + position) * LANES


@inlined
def _row_sums(all_of: Abreast, box: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Of K diag(c), for four boxes, which share each load of c."""
    cells, apart = at(all_of.matrix, cell_of(all_of, box, 0)), all_of.size * LANES
    first = second = third = fourth = splat(cells, 0)
    for t in range(0, all_of.n * LANES, LANES):
        c = load(all_of.c, t)
        first, second = fma(load(cells, t), c, first), fma(load(cells, apart + t), c, second)
        third, fourth = fma(load(cells, 2 * apart + t), c, third), fma(load(cells, 3 * apart + t), c, fourth)
    return first, second, third, fourth


@inlined
def _add_rows(all_of: Abreast, box: int, sums: Pointer, squares: Pointer, squared: bool) -> None:
    """Add four rows of diag(a) K to the `sums`, and if they are wanted, their squares to those."""
    cells, apart, a = at(all_of.matrix, cell_of(all_of, box, 0)), all_of.size * LANES, at(all_of.a, box * LANES)
    first, second, third, fourth = load(a, 0), load(a, LANES), load(a, 2 * LANES), load(a, 3 * LANES)
    for t in range(0, all_of.n * LANES, LANES):
        if squared:
            p, q = load(cells, t) * first, load(cells, apart + t) * second
            total, square = load(sums, t) + (p + q), fma(p, p, fma(q, q, load(squares, t)))
            p, q = load(cells, 2 * apart + t) * third, load(cells, 3 * apart + t) * fourth
            store(squares, t, fma(p, p, fma(q, q, square)))
            store(sums, t, total + (p + q))
        else:
            total = fma(load(cells, apart + t), second, fma(load(cells, t), first, load(sums, t)))
            store(sums, t, fma(load(cells, 3 * apart + t), fourth, fma(load(cells, 2 * apart + t), third, total)))


@helper
def far_out(all_of: Abreast) -> int:
    """The lanes in which it is time to fold the scalings into the logits.

    Large scalings would show the cells that underflowed. Small ones only let the logits rise, so they may go further.
    """
    low_a = high_a = low_c = high_c = splat(all_of.a, 1)
    for i in range(0, all_of.n * LANES, LANES):
        low_a, high_a = vmin(low_a, load(all_of.a, i)), vmax(high_a, load(all_of.a, i))
        low_c, high_c = vmin(low_c, load(all_of.c, i)), vmax(high_c, load(all_of.c, i))
    return bits((high_a * high_c > DRIFT * DRIFT) | (low_a * low_c < _LEAST_SCALING))


@helper
def fold_abreast(all_of: Abreast, chosen: int, scale: Lanes) -> None:
    """In the `chosen` lanes, L = scale × (L + ln c) and c = 1. Each row's largest logit becomes 0, in place of a.

    The `scale` is 1 in the other lanes.
    """
    logits, logs, mask = all_of.logits, all_of.spare, lanes_of(chosen)
    for t in range(0, all_of.n * LANES, LANES):
        folded = where(mask, load(all_of.c, t), 1)
        store(logs, t, vlog(folded))
        store(all_of.c, t, load(all_of.c, t) / folded)
    for i in range(all_of.n):
        row, top = cell_of(all_of, i, 0), splat(logs, -INF)
        for t in range(0, all_of.n * LANES, LANES):
            top = vmax(top, load(logits, row + t) + load(logs, t))
        top = where(mask, top, 0)
        for t in range(0, all_of.n * LANES, LANES):
            logit = (load(logits, row + t) + load(logs, t) - top) * scale
            store(logits, row + t, logit)
            store(all_of.matrix, row + t, flushed_exp(logs, logit))


@inlined
def _sweep(all_of: Abreast, going: int, sums: Pointer, boosts: Pointer, first: bool) -> Lanes:
    """Give the rows their sums in the lanes that are `going`. Return how far the columns' `sums` are from 1.

    The `first` also finds the inverse of the Jacobian's diagonal, which hastens the columns that one box nearly fills.
    """
    a, c, length, error, mask = all_of.a, all_of.c, all_of.n * LANES, splat(sums, 0), lanes_of(going)
    fill(sums, length, 0.0)
    fill(boosts, length if first else 0, 0.0)
    # Four rows are used twice while they are in cache. The second use lags, which hides the division's latency.
    for box in range(0, all_of.size + 4, 4):
        if box < all_of.size:
            for row, total in enumerate(_row_sums(all_of, box)):
                own, scaling = (box + row) * LANES, 1 / vmax(total, TINY)
                store(a, own, vmax(where(mask, scaling, 0), where(mask, 0, load(a, own))))
        if box and first:
            _add_rows(all_of, box - 4, sums, boosts, True)
        elif box:
            _add_rows(all_of, box - 4, sums, boosts, False)
    for t in range(0, length, LANES):
        total = load(sums, t) * load(c, t)
        store(sums, t, total)
        error = vmax(error, vabs(total - 1))
        if first:
            total = vmax(total, TINY)
            store(boosts, t, total / vmax(total - load(boosts, t) * load(c, t) * load(c, t), total * LEAST_DIAGONAL))
    return error


@helper
def balance_abreast(all_of: Abreast, going: int, tol: float, residual: Pointer, sweeps: Pointer) -> int:
    """Rescale the lanes that are `going` until rows have their sums and columns are within `tol`.

    It takes Anderson's steps, which mix the last three sweeps. It returns the lanes that those did not settle.
    """
    c, length, vector, sums = all_of.c, all_of.n * LANES, all_of.size * LANES, all_of.spare
    boosts, misses, steps = at(sums, vector), at(sums, 2 * vector), at(sums, 3 * vector)
    changes, moves, old_moves = at(sums, 4 * vector), at(sums, 5 * vector), at(sums, 6 * vector)
    goal, zero, unsettled = tol - min(0.5 * tol, 4e-7 if width(c) == 32 else 1e-15), splat(c, 0), 0
    known = previous = nn = nf = zero
    for turn in range(_MOST_SWEEPS):
        error = _sweep(all_of, going, sums, boosts, turn == 0)
        store(residual, 0, where(lanes_of(going), error, load(residual, 0)))
        store(sweeps, 0, where(lanes_of(going), zero + (turn + 1), load(sweeps, 0)))
        going = going & ~bits(error <= goal)
        if not going:
            break
        if not turn:
            fill(misses, 4 * vector, 0.0)
        mixing = lanes_of(going) & (error < 0.6)
        known, previous = where(mixing & (error < 2 * previous), known, 0), error

        # Two of the five products are known from the step before.
        oo, of, no, nn, nf = where(known > 1, nn, 1), nf, zero, zero, zero
        moves, old_moves = old_moves, moves
        for t in range(0, length, LANES):
            short = 1 - load(sums, t)
            miss = fma(0.5 * short, short, short) * load(boosts, t)
            change = miss - load(misses, t)
            no, nn, nf = fma(change, load(changes, t), no), fma(change, change, nn), fma(change, miss, nf)
            store(misses, t, miss)
            store(changes, t, change)
            store(moves, t, change + load(steps, t))
        no, of, nn = where(known > 1, no, 0), where(known > 1, no + of, 0), fma(nn, 1.0001, 1e-18)
        scale = 1 / (nn * oo - no * no)
        new, old = where(known > 0, (no * of - oo * nf) * scale, 0), where(known > 1, (no * nf - nn * of) * scale, 0)
        taken = where(mixing, zero + 1, 0)
        for t in range(0, length, LANES):
            step = vmin(vmax(fma(load(old_moves, t), old, fma(load(moves, t), new, load(misses, t))), -1), 1)
            store(steps, t, step)
            store(c, t, load(c, t) * fma(fma(step, 0.5, 1), step * taken, 1))
        known = where(mixing, known + 1, 0)

        rough = going & ~bits(mixing)
        if rough:
            plain = where(lanes_of(rough), zero + 1, 0)
            for t in range(0, length, LANES):
                store(c, t, load(c, t) / vmax(fma(load(sums, t), plain, 1 - plain), TINY))
            unsettled = unsettled | rough & far_out(all_of)
            going = going & ~unsettled
    return going | unsettled


@helper
def take_out(all_of: Abreast, lane: int, work: Work) -> None:
    """Copy one lane's matrix to a workspace of its own."""
    for i in range(all_of.n):
        work.v[i], work.u[i] = all_of.a[i * LANES + lane], all_of.c[i * LANES + lane]
        for t in range(all_of.n):
            work.logits[t * work.size + i] = all_of.logits[cell_of(all_of, i, t) + lane]
    exponentiate(work)


@helper
def put_in(all_of: Abreast, lane: int, work: Work) -> None:
    for i in range(all_of.n):
        all_of.a[i * LANES + lane], all_of.c[i * LANES + lane] = work.v[i], work.u[i]
        for t in range(all_of.n):
            all_of.logits[cell_of(all_of, i, t) + lane] = work.logits[t * work.size + i]
            all_of.matrix[cell_of(all_of, i, t) + lane] = work.matrix[t * work.size + i]
