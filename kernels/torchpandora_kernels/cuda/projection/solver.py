"""Accelerated Sinkhorn projection. Twin of `torchpandora.projection.solver`.

The matrix is diag(a) exp(L) diag(c), [boxes, slots], padded with cells of 0. L stays in scratch memory and is the
truth. Its exponential is held in registers if it fits, and is otherwise made again a tile of boxes at a time. There is
no `tl.dot`, so TF32 cannot touch the result.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...arguments import Marginals, offer
from ...constants import warm_sweeps
from ..support import kinds
from ..support.entry import kernel
from ..support.groups import along, anyone, most, next_turn, only, store_only
from ..support.known import DEPTH, DRIFT, HUGE, INF, LEAST_DIAGONAL, ROUGH, TINY
from ..support.launch import fits_on_chip, launch, matrix_shape

_ANDERSON_SWEEPS = tl.constexpr(14)


class Rows(NamedTuple):
    """Where the rows of a matrix are."""

    logits: tl.tensor
    scalings: tl.tensor  # a
    heights: tl.tensor  # what each must sum to
    n: tl.tensor


class Tile(NamedTuple):
    """Some of those rows."""

    matrix: tl.tensor  # exp L
    heights: tl.tensor  # 0 in the padding


@triton.jit
def cells(BOXES: tl.constexpr, SLOTS: tl.constexpr, matrix: tl.tensor) -> Any:
    """Offsets in a padded matrix. Loaded from aligned memory, each thread gets 4 adjacent slots of a few boxes."""
    return along(BOXES, matrix)[:, None] * SLOTS + along(SLOTS, matrix)[None, :]


@triton.jit
def _copy_matrix(
    padded: tl.tensor,
    plain: tl.tensor,
    n: tl.tensor,
    slots: tl.tensor,
    IN: tl.constexpr,
    BOXES: tl.constexpr,
    SLOTS: tl.constexpr,
) -> None:
    """Into the padded form, filled up with −inf, or out of it. Piece by piece, it needs no shared memory."""
    tl.debug_barrier()
    for start in range(0, BOXES * SLOTS, 256):
        cell = start + tl.arange(0, 256)
        real, other = (cell // SLOTS < n) & (cell % SLOTS < slots), plain + cell // SLOTS * slots + cell % SLOTS
        if IN:
            tl.store(padded + cell, tl.load(other, real, -INF))
        else:
            tl.store(other, tl.load(padded + cell), real)
    tl.debug_barrier()


@triton.jit
def _tile(rows: Rows, first: tl.tensor, TILE: tl.constexpr, SLOTS: tl.constexpr) -> Any:
    box = first + along(TILE, rows.logits)
    matrix = tl.exp(tl.load(rows.logits + first * SLOTS + cells(TILE, SLOTS, rows.logits)))
    return Tile(matrix, tl.load(rows.heights + box, box < rows.n, 0.0))


@triton.jit
def _row_scalings(tile: Tile, c: tl.tensor) -> Any:
    sums = tl.sum(tile.matrix * c[None, :], 1)
    return tl.minimum(tl.where(tile.heights > 0, tile.heights, 1.0) / sums, tile.heights * (1 / TINY))


@triton.jit
def _sweep(rows: Rows, tile: Tile, c: tl.tensor, TILED: tl.constexpr) -> Any:
    """The a that gives the rows their sums, and then the columns' sums. If it is `TILED`, a is stored."""
    if TILED:
        TILE: tl.constexpr = tile.matrix.shape[0]
        a, terms = tile.heights, tl.zeros_like(tile.matrix)
        tl.debug_barrier()
        for first in range(0, rows.n, TILE):
            own = _tile(rows, first, TILE, c.shape[0])
            a = _row_scalings(own, c)
            terms += own.matrix * a[:, None]
            tl.store(rows.scalings + first + tl.arange(0, TILE), a)
        tl.debug_barrier()
    else:
        a = _row_scalings(tile, c)
        terms = tile.matrix * a[:, None]
    return a, c * tl.sum(terms, 0)


@triton.jit
def _coupling_terms(tile: Tile, a: tl.tensor, search: tl.tensor, DIAGONAL: tl.constexpr) -> Any:
    pull = a * a / tl.maximum(tile.heights, TINY)
    if DIAGONAL:
        terms = tile.matrix * pull[:, None] * tile.matrix
    else:
        terms = tile.matrix * (tl.sum(tile.matrix * search[None, :], 1) * pull)[:, None]
    return terms


@triton.jit
def _coupling(
    rows: Rows, tile: Tile, a: tl.tensor, search: tl.tensor, DIAGONAL: tl.constexpr, TILED: tl.constexpr
) -> Any:
    """K' diag(a² / heights) K, for K = exp L: its diagonal, or its product with `search`."""
    if TILED:
        TILE: tl.constexpr = tile.matrix.shape[0]
        terms = tl.zeros_like(tile.matrix)
        for first in range(0, rows.n, TILE):
            own = _tile(rows, first, TILE, search.shape[0])
            terms += _coupling_terms(own, tl.load(rows.scalings + first + tl.arange(0, TILE)), search, DIAGONAL)
    else:
        terms = _coupling_terms(tile, a, search, DIAGONAL)
    return tl.sum(terms, 0)


@triton.jit
def _newton_step(
    rows: Rows,
    tile: Tile,
    a: tl.tensor,
    c: tl.tensor,
    sums: tl.tensor,
    widths: tl.tensor,
    error: tl.tensor,
    tol: tl.tensor,
    going: tl.tensor,
    TILED: tl.constexpr,
) -> Any:
    """The damped step in ln c, by preconditioned conjugate gradients; and its passes."""
    goals = tl.where(widths > 0, widths, 1.0)
    damping = tl.maximum(0.1 * error, 2e-6 if c.dtype == tl.float32 else 1e-14) * goals
    inverse = 1.0 / (tl.maximum(sums - c * c * _coupling(rows, tile, a, c, True, TILED), 0.0) + damping)
    residual = widths - sums
    search, step = residual * inverse, tl.zeros_like(c)
    norm, passes = tl.sum(residual * search, 0), tl.full(error.shape, 1, tl.int32)
    going &= norm > 0
    turn = next_turn(0, going)
    while turn > 0:
        image = (sums + damping) * search - c * _coupling(rows, tile, a, c * search, False, TILED)
        curvature = tl.sum(image * search, 0)
        length = tl.where(curvature > 0, norm / tl.maximum(curvature, 1e-36), 0.0)
        step = only(going, step + length * search, step)
        residual -= length * image
        following = tl.sum(residual * residual * inverse, 0)
        search = residual * inverse + following / norm * search
        norm = following
        passes = only(going, passes + 1, passes)
        far = tl.max(tl.abs(residual) / goals, 0) > tl.maximum(0.1 * error, 0.5 * tol)
        going &= (curvature > 0) & far & (passes <= 2 * c.shape[0])
        turn = next_turn(turn, going)
    spread = tl.maximum(tl.max(step, 0) - tl.min(step, 0), 1.0)
    return step * ((1.0 + tl.log(spread)) / spread), passes


@triton.jit
def far_out(scalings: tl.tensor) -> Any:
    """Whether it is time to fold these scalings into the logits. Those of the padding are 0 or 1."""
    return tl.max(((scalings > DRIFT) | ((scalings < 1 / DRIFT) & (scalings > 0))).to(tl.int32), 0) > 0


@triton.jit
def _balance(
    rows: Rows,
    tile: Tile,
    c: tl.tensor,
    widths: tl.tensor,
    tol: tl.tensor,
    budget: tl.tensor,
    going: tl.tensor,
    TILED: tl.constexpr,
) -> Any:
    """Rescale from c until rows have their sums and columns are within `tol`: (a, c, error, sweeps, drifted).

    Anderson's steps, which mix the last three sweeps, are the cheapest and settle most warm starts. They need ln c
    only to second order. Newton's do not stall. A member that has stopped keeps its c, and so its a and its error.

    A group sweeps until its slowest member is done. It is then worth half a sweep to divide the steps by the diagonal
    of the Jacobian, which hastens the columns that one box nearly fills.
    """
    goal = tol - tl.minimum(0.5 * tol, 4e-7 if c.dtype == tl.float32 else 1e-15)
    real, per_width = (widths > 0).to(c.dtype), 1.0 / tl.maximum(widths, TINY)
    error, sweeps = tl.full(going.shape, HUGE, c.dtype), tl.zeros(going.shape, tl.int32)
    boost = tl.zeros_like(c) + 1
    a, misses, steps, old_change, old_move, nn, nf = tile.heights, c, c, c, c, error, error
    turn, known, drifted, newton = tl.full([], 1, tl.int32), sweeps, sweeps > 0, sweeps > 0
    while turn > 0:
        a, sums = _sweep(rows, tile, c, TILED)
        if turn == 1 if len(going.shape) > 0 else False:
            kept = c * c * _coupling(rows, tile, a, c, True, TILED) / tl.maximum(sums, TINY)
            boost = 1 / tl.maximum(1 - kept, LEAST_DIAGONAL)
        short, previous = real - sums * per_width, error
        error, sweeps = tl.max(tl.abs(short), 0), only(going, sweeps + 1, sweeps)
        going &= (error > goal) & (sweeps < budget)
        mixing = going & (error < 0.6) & (sweeps <= _ANDERSON_SWEEPS)
        need = most(tl.where(going & ~mixing, 2, mixing.to(tl.int32)))
        if need == 1 if len(going.shape) == 0 else need > 0:
            known = tl.where(error < 2 * previous, known, 0)
            miss = (short + 0.5 * short * short) * boost
            if known > 0 if len(going.shape) == 0 else turn > 1:
                # Two of the five products are known from the step before.
                change = miss - misses
                no = tl.where(known > 1, tl.sum(change * old_change, 0), 0.0)
                oo, of = tl.where(known > 1, nn, 1.0), tl.where(known > 1, no + nf, 0.0)
                nn, nf = 1.0001 * tl.sum(change * change, 0) + 1e-18, tl.sum(change * miss, 0)
                scale, move = only(known > 0, 1 / (nn * oo - no * no), 0.0), change + steps
                steps = miss - move * ((oo * nf - no * of) * scale) - old_move * ((nn * of - no * nf) * scale)
                old_change, old_move = change, move
            else:
                steps = miss
            steps = tl.minimum(tl.maximum(steps, -1.0), 1.0)
            c = only(mixing, c * (1 + steps * (1 + 0.5 * steps)), c)
            misses, known = miss, known + 1
        if need > 1:
            rough = going & ~mixing
            newton = only(rough, (error < 0.9) & (sweeps > _ANDERSON_SWEEPS) & ((error < previous) | ~newton), newton)
            plain = tl.where(widths > 0, c / tl.maximum(sums * per_width, TINY), 1.0)
            if anyone(rough & newton):
                step, passes = _newton_step(rows, tile, a, c, sums, widths, error, tol, rough & newton, TILED)
                plain, sweeps = only(newton, c * tl.exp(step), plain), only(rough & newton, sweeps + passes, sweeps)
            c, known = only(rough, plain, c), only(rough, known * 0, known)
            drifted = only(rough, far_out(c) & (sweeps < budget), drifted)
            going &= ~drifted
            need = anyone(going).to(tl.int32)
        turn = tl.where(need > 0, turn + 1, 0)
    return a, c, error, sweeps, drifted


@triton.jit
def _fold(rows: Rows, c: tl.tensor, scale: tl.tensor, BOXES: tl.constexpr, TILE: tl.constexpr) -> Any:
    """Where the `scale` is above 0, add ln c to L and multiply by it. Return the new c.

    Each row's largest logit then becomes 0, which takes the place of a.
    """
    SLOTS: tl.constexpr = c.shape[0]
    grid = rows.logits + cells(TILE, SLOTS, scale)
    for first in range(0, BOXES, TILE):
        logits = (tl.load(grid + first * SLOTS) + tl.log(c)[None, :]) * scale
        store_only(scale > 0, grid + first * SLOTS, logits - tl.maximum(tl.max(logits, 1), -HUGE)[:, None])
    tl.debug_barrier()
    return only(scale > 0, tl.zeros_like(c) + 1, c)


@triton.jit
def _flatten(rows: Rows, wanted: tl.tensor, BOXES: tl.constexpr, SLOTS: tl.constexpr, TILE: tl.constexpr) -> Any:
    """Quarter L, where that is `wanted`, until its range is within DEPTH. Return how often."""
    grid = rows.logits + cells(TILE, SLOTS, wanted)
    depth, stages = tl.zeros(wanted.shape, grid.dtype.element_ty), tl.zeros(wanted.shape, tl.int32)
    for first in range(0, BOXES, TILE):
        logits = tl.load(grid + first * SLOTS)
        depth = tl.maximum(depth, -tl.min(tl.min(tl.where(wanted & (logits > -INF), logits, 0.0), 0), 0))
    flat, turn = tl.zeros_like(depth) + 1, next_turn(0, depth > DEPTH)
    while turn > 0:
        flat, stages = tl.where(depth * flat > DEPTH, 0.25 * flat, flat), stages + (depth * flat > DEPTH)
        turn = next_turn(turn, depth * flat > DEPTH)
    for first in range(0, BOXES, TILE):
        tl.store(grid + first * SLOTS, tl.load(grid + first * SLOTS) * flat)
    tl.debug_barrier()
    return stages


@triton.jit
def solve(
    rows: Rows,
    c: tl.tensor,
    widths: tl.tensor,
    scale: tl.tensor,
    tol: tl.tensor,
    warm: tl.tensor,
    budget: tl.tensor,
    going: tl.tensor,
    BOXES: tl.constexpr,
    TILE: tl.constexpr,
) -> Any:
    """Project the members that are `going`. It stores their a, and returns (exp L of one tile, c, residual, sweeps).

    With a `scale` above 0, the scalings are first folded into L, which is then multiplied by it. After `warm` sweeps
    the projection starts again from cold: flattened first, if its range is wide, then four times sharper a stage.
    """
    error, sweeps = tl.zeros(going.shape, c.dtype), tl.zeros(going.shape, tl.int32)
    stages, restart, limit = sweeps, going & (warm == 0), sweeps + tl.where(warm == 0, budget, warm)
    turn, matrix = tl.full([], 1, tl.int32), tl.zeros(cells(TILE, c.shape[0], going).shape, c.dtype) + 0 * scale
    while turn > 0:
        tl.debug_barrier()
        if anyone(scale > 0):
            c = _fold(rows, c, scale, BOXES, TILE)
            if anyone(restart):
                stages += _flatten(rows, restart, BOXES, c.shape[0], TILE)
        tile, wanted = _tile(rows, 0, TILE, c.shape[0]), tl.where(stages > 0, tl.maximum(tol, ROUGH), tol)
        a, c, reached, used, drifted = _balance(rows, tile, c, widths, wanted, limit - sweeps, going, TILE < BOXES)
        if TILE == BOXES:
            store_only(going, rows.scalings + along(BOXES, going), a)
        matrix, error, sweeps = tile.matrix, only(going, reached, error), sweeps + used
        restart = going & (error > tol) & (sweeps >= limit) & (limit < budget)
        sharper = (stages > 0) & ~drifted
        going = drifted | restart | sharper
        scale = tl.where(sharper, 4.0, going.to(c.dtype)).to(c.dtype)
        stages, limit = stages - sharper.to(tl.int32), tl.where(restart, budget, limit)
        turn = next_turn(turn, going)
    return matrix, c, error, sweeps


@kernel
def project_kernel(
    logits: kinds.Reals,
    rows: kinds.Reals,
    columns: kinds.Reals,
    x: kinds.Reals,
    residual: kinds.Reals,
    sweeps: kinds.Longs,
    scratch: kinds.Scratch,
    tol: tl.float64,
    budget: tl.int32,
    warm: tl.int32,
    own_sums: tl.int32,
    n: tl.int32,
    slots: tl.int32,
    BOXES: tl.constexpr,
    SLOTS: tl.constexpr,
) -> None:
    """With `warm` sweeps to try before it starts from cold, it writes ln x in place of x."""
    instance, box, slot = tl.program_id(0).to(tl.int64), tl.arange(0, BOXES), tl.arange(0, SLOTS)
    own = scratch + instance * (BOXES * SLOTS + BOXES)
    _copy_matrix(own, logits + instance * n * slots, n, slots, True, BOXES, SLOTS)
    places = Rows(own, own + BOXES * SLOTS, rows + instance * own_sums * n, n)
    widths = tl.load(columns + instance * own_sums * slots + slot, slot < slots, 0.0)
    scale, wanted = (warm == 0).to(widths.dtype), tl.full([], tol, widths.dtype)
    ones = tl.zeros_like(widths) + 1
    matrix, c, error, used = solve(places, ones, widths, scale, wanted, warm, budget, n > 0, BOXES, BOXES)
    tl.debug_barrier()
    a, store = tl.load(places.scalings + box, box < n, 1.0), own + cells(BOXES, SLOTS, own)
    if warm > 0:
        tl.store(store, tl.load(store) + tl.log(a)[:, None] + tl.log(c)[None, :])
    else:
        tl.store(store, matrix * a[:, None] * c[None, :])
    _copy_matrix(own, x + instance * n * slots, n, slots, False, BOXES, SLOTS)
    tl.store(residual + instance, error)
    tl.store(sweeps + instance, used.to(tl.int64))


def _variant(logits: Tensor, *_: object) -> Hashable:
    return str(logits.device), logits.dtype, matrix_shape(*sorted(logits.shape[1:], reverse=True)).sizes


def _accepts(logits: Tensor, *_: object) -> bool:
    return fits_on_chip(*sorted(logits.shape[1:], reverse=True))


def _launch(logits: Tensor, marginals: Marginals, tol: float, budget: int, warm: int) -> tuple[Tensor, Tensor, Tensor]:
    instances, n, slots = logits.shape
    if slots > n:
        x, residual, sweeps = _launch(logits.mT, Marginals(*marginals[::-1]), tol, budget, warm)
        return x.mT, residual, sweeps
    shape, inputs = matrix_shape(n, slots), [part.contiguous() for part in (logits, *marginals)]
    out = logits.new_empty(logits.shape), logits.new_empty(instances), logits.new_empty(instances, dtype=torch.int64)
    boxes, columns = shape.sizes
    scratch, sizes = logits.new_empty(instances, boxes, columns + 1), (int(marginals.rows.ndim > 1), n, slots)
    launch(project_kernel, instances, shape, *inputs, *out, scratch, tol, min(budget, 2**30), warm, *sizes)
    return out


@offer(_accepts, _variant)
def project(logits: Tensor, marginals: Marginals, tol: float, budget: int, _: object) -> tuple[Tensor, Tensor, Tensor]:
    return _launch(logits, marginals, tol, budget, 0)


@offer(_accepts, _variant)
def project_near(
    logits: Tensor, marginals: Marginals, tol: float, budget: int, _: object
) -> tuple[Tensor, Tensor, Tensor]:
    return _launch(logits, marginals, tol, budget, min(budget, warm_sweeps(max(logits.shape[1:]))))
