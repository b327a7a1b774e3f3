"""Sinkhorn projection with Newton steps, one instance to a program. Twin of `torchpandora.projection.solver`.

The matrix is log x, [boxes, positions], padded with an identity block. There is no `tl.dot`, so TF32 cannot
touch the result.
"""

from typing import Any

import torch
import triton
import triton.language as tl

from .launch import block_for, on_device, options_for, pad_logits


@triton.jit
def flushed_exp(logits: tl.tensor) -> Any:
    return tl.where(logits > -80.0, tl.exp(tl.maximum(logits, -80.0)), 0.0)


@triton.jit
def _newton_step(x: tl.tensor, sums: tl.tensor, error: tl.tensor, tol: tl.tensor, BLOCK: tl.constexpr) -> Any:
    """The damped step in the log of the row scalings, by preconditioned conjugate gradients; and its passes."""
    damping = tl.maximum(0.1 * error, 2e-6 if x.dtype == tl.float32 else 1e-14)
    goal = tl.maximum(0.1 * error, 0.5 * tol)
    inverse = 1.0 / (tl.maximum(sums - tl.sum(x * x, 1), 0.0) + damping)
    residual = 1.0 - sums
    search = residual * inverse
    step = tl.zeros_like(sums)
    norm = tl.sum(residual * search, 0)
    passes = tl.full([], 1, tl.int32)
    going = norm > 0
    while going:
        image = (sums + damping) * search - tl.sum(x * tl.sum(x * search[:, None], 0)[None, :], 1)
        curvature = tl.sum(image * search, 0)
        length = tl.where(curvature > 0, norm / tl.maximum(curvature, 1e-36), 0.0)
        step += length * search
        residual -= length * image
        following = tl.sum(residual * residual * inverse, 0)
        search = residual * inverse + following / norm * search
        norm = following
        passes += 1
        going = (curvature > 0) & (tl.max(tl.abs(residual), 0) > goal) & (passes <= 2 * BLOCK)
    spread = tl.maximum(tl.max(step, 0) - tl.min(step, 0), 1.0)
    return step * ((1.0 + tl.log(spread)) / spread), passes


@triton.jit
def balance(logits: tl.tensor, tol: tl.tensor, budget: tl.tensor, BLOCK: tl.constexpr) -> Any:
    """Rescale until rows sum to 1 and columns are within `tol`: (log x, residual, sweeps)."""
    goal = tol / (1.0 + tol) - tl.minimum(0.5 * tol, 4e-7 if logits.dtype == tl.float32 else 1e-15)
    logits -= tl.max(logits, 1)[:, None]
    logits -= tl.log(tl.sum(flushed_exp(logits), 1))[:, None]
    error = tl.full([], 1e30, logits.dtype)
    sweeps = tl.zeros([], tl.int32)
    newton = sweeps > 0
    going = sweeps == 0
    # Every sweep is folded into the logits at once: on a GPU an exponential costs less than a second matrix.
    while going:
        x = flushed_exp(logits)
        columns = tl.maximum(tl.sum(x, 0), 1e-30)
        x = x * (1.0 / columns)[None, :]
        sums = tl.maximum(tl.sum(x, 1), 1e-30)
        previous = error
        error = tl.max(tl.abs(sums - 1.0), 0)
        sweeps += 1
        going = (error > goal) & (sweeps < budget)
        rate = error / previous
        newton = tl.where(newton, rate < 1, (rate > 0.4) & (error * rate * rate * rate > goal)) & going & (error < 0.9)
        step = -tl.log(sums)
        if newton:
            step, passes = _newton_step(x, sums, error, tol, BLOCK)
            sweeps += passes
        logits += step[:, None] - tl.log(columns)[None, :]
    return logits, error / tl.maximum(1.0 - error, 0.5), sweeps


@triton.jit
def anneal(logits: tl.tensor, tol: tl.tensor, budget: tl.tensor, BLOCK: tl.constexpr) -> Any:
    """Project from cold. Logits of wide range are solved flattened first, then four times sharper a stage."""
    logits -= tl.max(logits, 1)[:, None]
    depth = -tl.min(tl.min(tl.where(logits > float("-inf"), logits, 0.0), 1), 0)
    stages = tl.zeros([], tl.int32)
    while depth > 30.0:
        depth *= 0.25
        logits *= 0.25
        stages += 1
    residual = tl.zeros([], logits.dtype)
    sweeps = tl.zeros([], tl.int32)
    while stages >= 0:
        logits, residual, used = balance(
            logits, tl.where(stages > 0, tl.maximum(tol, 0.03), tol), budget - sweeps, BLOCK
        )
        logits *= tl.where(stages > 0, 4.0, 1.0)
        sweeps += used
        stages -= 1
    return logits, residual, sweeps


@triton.jit
def cells(instance: tl.tensor, BLOCK: tl.constexpr) -> Any:
    """Offsets of an instance's matrix in a padded buffer in which boxes are adjacent.

    The first load decides which thread holds which cell. Aligned and this way round, each thread holds a few
    boxes at a few positions, so the vectors over boxes take a few registers rather than a matrix's worth.
    """
    index = tl.arange(0, BLOCK)
    return instance * (BLOCK * BLOCK) + index[:, None] + index[None, :] * BLOCK


@triton.jit(do_not_specialize=["budget"])
def project_kernel(
    logits: tl.tensor,
    x: tl.tensor,
    residual: tl.tensor,
    sweeps: tl.tensor,
    tol: tl.tensor,
    budget: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    instance = tl.program_id(0).to(tl.int64)
    log_x, error, used = anneal(tl.load(logits + cells(instance, BLOCK)), tol, budget, BLOCK)
    tl.store(x + cells(instance, BLOCK), flushed_exp(log_x))
    tl.store(residual + instance, error)
    tl.store(sweeps + instance, used.to(tl.int64))


def project(logits: torch.Tensor, tol: float, budget: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """[instances, n, n] logits, n <= 128 -> x, residual, sweeps. The projection is the same either way round."""
    instances, n, _ = logits.shape
    block, x = block_for(n), pad_logits(logits)
    out = torch.empty_like(x), logits.new_empty(instances), logits.new_empty(instances, dtype=torch.int64)
    with on_device(logits):
        project_kernel[(instances,)](x, *out, tol, budget, block, **options_for(block))
    return out[0][:, :n, :n], out[1], out[2]
