"""Accelerated Sinkhorn projection, one instance to a program. Twin of `torchpandora.projection.solver`.

The matrix is diag(a) exp(L) diag(c), [boxes, slots], padded with cells of 0. L stays in scratch memory and is the
truth; only its exponential is held in registers. There is no `tl.dot`, so TF32 cannot touch the result.
"""

from collections.abc import Hashable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...arguments import Marginals, offer
from ...constants import warm_sweeps
from ..support import kinds
from ..support.entry import kernel
from ..support.known import DEPTH, DRIFT, HUGE, INF, ROUGH, TINY
from ..support.launch import fits_on_chip, launch, matrix_shape

_ANDERSON_SWEEPS = tl.constexpr(14)


@triton.jit
def cells(BOXES: tl.constexpr, SLOTS: tl.constexpr) -> Any:
    """Offsets in a padded matrix. Loaded from aligned memory, each thread gets 4 adjacent slots of a few boxes."""
    return tl.arange(0, BOXES)[:, None] * SLOTS + tl.arange(0, SLOTS)[None, :]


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
def _newton_step(
    matrix: tl.tensor,
    pull: tl.tensor,
    c: tl.tensor,
    sums: tl.tensor,
    widths: tl.tensor,
    error: tl.tensor,
    tol: tl.tensor,
) -> Any:
    """The damped step in ln c, by preconditioned conjugate gradients; and its passes. `pull` is a² / heights."""
    goals = tl.where(widths > 0, widths, 1.0)
    damping = tl.maximum(0.1 * error, 2e-6 if c.dtype == tl.float32 else 1e-14) * goals
    inverse = 1.0 / (tl.maximum(sums - c * c * tl.sum(matrix * pull[:, None] * matrix, 0), 0.0) + damping)
    residual = widths - sums
    search, step = residual * inverse, tl.zeros_like(c)
    norm, passes = tl.sum(residual * search, 0), tl.full([], 1, tl.int32)
    going = norm > 0
    while going:
        through = tl.sum(matrix * (c * search)[None, :], 1) * pull
        image = (sums + damping) * search - c * tl.sum(matrix * through[:, None], 0)
        curvature = tl.sum(image * search, 0)
        length = tl.where(curvature > 0, norm / tl.maximum(curvature, 1e-36), 0.0)
        step += length * search
        residual -= length * image
        following = tl.sum(residual * residual * inverse, 0)
        search = residual * inverse + following / norm * search
        norm = following
        passes += 1
        far = tl.max(tl.abs(residual) / goals, 0) > tl.maximum(0.1 * error, 0.5 * tol)
        going = (curvature > 0) & far & (passes <= 2 * c.shape[0])
    spread = tl.maximum(tl.max(step, 0) - tl.min(step, 0), 1.0)
    return step * ((1.0 + tl.log(spread)) / spread), passes


@triton.jit
def far_out(scalings: tl.tensor) -> Any:
    """Whether it is time to fold these scalings into the logits. Those of the padding are 0 or 1."""
    return tl.max(((scalings > DRIFT) | ((scalings < 1 / DRIFT) & (scalings > 0))).to(tl.int32), 0) > 0


@triton.jit
def _balance(
    matrix: tl.tensor, c: tl.tensor, heights: tl.tensor, widths: tl.tensor, tol: tl.tensor, budget: tl.tensor
) -> Any:
    """Rescale from c until rows have their sums and columns are within `tol`: (a, c, error, sweeps, drifted).

    Anderson's steps, which mix the last three sweeps, are the cheapest and settle most warm starts. They need ln c
    only to second order. Newton's do not stall.
    """
    goal = tol - tl.minimum(0.5 * tol, 4e-7 if c.dtype == tl.float32 else 1e-15)
    real, per_width = (widths > 0).to(c.dtype), 1.0 / tl.maximum(widths, TINY)
    a, error, sweeps, known = heights, tl.full([], HUGE, c.dtype), tl.zeros([], tl.int32), tl.zeros([], tl.int32)
    misses, steps, old_change, old_move, nn, nf = c, c, c, c, error, error
    going, drifted, newton = sweeps == 0, sweeps > 0, sweeps > 0
    while going:
        a = heights / tl.maximum(tl.sum(matrix * c[None, :], 1), TINY)
        sums = c * tl.sum(matrix * a[:, None], 0)
        short, previous = real - sums * per_width, error
        error, sweeps = tl.max(tl.abs(short), 0), sweeps + 1
        going = (error > goal) & (sweeps < budget)
        if going:
            if (error < 0.6) & (sweeps <= _ANDERSON_SWEEPS):
                known = tl.where(error < 2 * previous, known, 0)
                miss = short + 0.5 * short * short
                if known > 0:
                    # Two of the five products are known from the step before.
                    change = miss - misses
                    no = tl.where(known > 1, tl.sum(change * old_change, 0), 0.0)
                    oo, of = tl.where(known > 1, nn, 1.0), tl.where(known > 1, no + nf, 0.0)
                    nn, nf = 1.0001 * tl.sum(change * change, 0) + 1e-18, tl.sum(change * miss, 0)
                    scale, move = 1 / (nn * oo - no * no), change + steps
                    steps = miss - move * ((oo * nf - no * of) * scale) - old_move * ((nn * of - no * nf) * scale)
                    steps, old_change, old_move = tl.minimum(tl.maximum(steps, -1.0), 1.0), change, move
                else:
                    steps = miss
                c *= 1 + steps * (1 + 0.5 * steps)
                misses, known = miss, known + 1
            else:
                newton = (error < 0.9) & (sweeps > _ANDERSON_SWEEPS) & ((error < previous) | ~newton)
                if newton:
                    step, passes = _newton_step(matrix, a * a / tl.maximum(heights, TINY), c, sums, widths, error, tol)
                    c, sweeps = c * tl.exp(step), sweeps + passes
                else:
                    c = tl.where(widths > 0, c / tl.maximum(sums * per_width, TINY), 1.0)
                drifted, known = far_out(c) & (sweeps < budget), known * 0
                going = ~drifted
    return a, c, error, sweeps, drifted


@triton.jit
def solve(
    store: tl.tensor,
    a: tl.tensor,
    c: tl.tensor,
    heights: tl.tensor,
    widths: tl.tensor,
    scale: tl.tensor,
    tol: tl.tensor,
    warm: tl.tensor,
    budget: tl.tensor,
) -> Any:
    """Project the logits at the addresses `store`: (exp L, a, c, residual, sweeps).

    With a `scale` above 0, the scalings are first folded into L, which is then multiplied by it. After `warm` sweeps
    the projection starts again from cold: flattened first, if its range is wide, then four times sharper a stage.
    """
    matrix, error = tl.zeros(store.shape, c.dtype), tl.zeros([], c.dtype)
    stages, sweeps = tl.zeros([], tl.int32), tl.zeros([], tl.int32)
    going, restart, limit = sweeps == 0, warm == 0, tl.where(warm == 0, budget, warm)
    while going:
        tl.debug_barrier()
        logits = tl.load(store)
        if scale > 0:
            logits = (logits + tl.log(tl.where(heights > 0, a, 1.0))[:, None] + tl.log(c)[None, :]) * scale
            logits -= tl.maximum(tl.max(logits, 1), -HUGE)[:, None]
            if restart:
                depth = -tl.min(tl.min(tl.where(logits > -INF, logits, 0.0), 1), 0)
                flat = tl.full([], 1, c.dtype)
                while depth * flat > DEPTH:
                    flat, stages = 0.25 * flat, stages + 1
                logits *= flat
            tl.store(store, logits)
            c = tl.zeros_like(c) + 1
        matrix = tl.exp(logits)
        wanted = tl.where(stages > 0, tl.maximum(tol, ROUGH), tol)
        a, c, error, used, drifted = _balance(matrix, c, heights, widths, wanted, limit - sweeps)
        sweeps += used
        restart = (error > tol) & (sweeps >= limit) & (limit < budget)
        sharper = (stages > 0) & ~drifted
        going = drifted | restart | sharper
        scale = tl.where(sharper, 4.0, 1.0).to(c.dtype)
        stages, limit = stages - sharper.to(tl.int32), tl.where(restart, budget, limit)
    return matrix, a, c, error, sweeps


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
    own = scratch + instance * (BOXES * SLOTS)
    _copy_matrix(own, logits + instance * n * slots, n, slots, True, BOXES, SLOTS)
    heights = tl.load(rows + instance * own_sums * n + box, box < n, 0.0)
    widths = tl.load(columns + instance * own_sums * slots + slot, slot < slots, 0.0)
    scale, store = (warm == 0).to(heights.dtype), own + cells(BOXES, SLOTS)
    a, c, wanted = tl.zeros_like(heights) + 1, tl.zeros_like(widths) + 1, tl.full([], tol, heights.dtype)
    matrix, a, c, error, used = solve(store, a, c, heights, widths, scale, wanted, warm, budget)
    tl.debug_barrier()
    if warm > 0:
        tl.store(store, tl.load(store) + tl.log(tl.where(heights > 0, a, 1.0))[:, None] + tl.log(c)[None, :])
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
    scratch, sizes = logits.new_empty(instances, *shape.sizes), (int(marginals.rows.ndim > 1), n, slots)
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
