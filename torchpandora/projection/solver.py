"""The entropic projection: Sinkhorn sweeps, with Newton steps for the instances that sweeps leave behind.

Everything is in terms of log x, so a cell that underflows is not forgotten. Each instance leaves the batch on
its own residual, which is the largest error of a row or column sum as a share of what the sum should be.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Marginals
from torchpandora_kernels.constants import DEPTH, ROUGH

from ..backends import Backend, operation
from ..problem import host
from ..problem.checks import wide
from .sweeps import exp_flushed, sweep

_SWEEPS_PER_CHECK = 5
_WARM_CHECKS = 30


class Projected(NamedTuple):
    log_x: Tensor
    residual: Tensor
    sweeps: Tensor  # a Newton step counts as one


def unit_marginals(like: Tensor) -> Marginals:
    """Those of a doubly stochastic matrix [..., n, n]."""
    ones = like.new_ones(like.shape[-1])
    return Marginals(ones, ones)


def _solve_definite(matrix: Tensor, vector: Tensor) -> Tensor:
    factor = torch.linalg.cholesky_ex(matrix).L
    return torch.linalg.solve_triangular(
        factor.mT, torch.linalg.solve_triangular(factor, vector, upper=False), upper=True
    )


def _newton_step(x: Tensor, rows: Tensor, error: Tensor) -> Tensor:
    """A damped step in the log of the row scalings, whose Jacobian is diag(row sums) − x diag(1 / column sums) x'.

    The Hessian changes by at most e^δ along a step of range δ, so long steps are shortened to 1 + ln δ.
    """
    damping = (0.1 * error).clamp(min=10 * torch.finfo(x.dtype).eps)[:, None] * rows
    exact = x.to(wide(x.device))
    diagonal, columns, miss = exact.sum(-1) + damping, exact.sum(-2), (rows - exact.sum(-1))[..., None]
    if x.shape[-2] <= x.shape[-1]:
        step = _solve_definite(torch.diag_embed(diagonal) - (exact / columns[:, None]) @ exact.mT, miss)
    else:  # Woodbury's identity leaves a system in the columns, which are fewer
        scaled = exact / diagonal[..., None]
        inner = _solve_definite(torch.diag_embed(columns) - scaled.mT @ exact, scaled.mT @ miss)
        step = miss / diagonal[..., None] + scaled @ inner
    step = step.to(x.dtype).nan_to_num(0, 0, 0)
    spread = (step.amax(-2, keepdim=True) - step.amin(-2, keepdim=True)).clamp(min=1)
    return step * ((1 + spread.log()) / spread)


def _balance(log_x: Tensor, marginals: Marginals, tol: float, checks: int, backend: Backend) -> Projected:
    """Rescale until rows have their sums and columns are within `tol`."""
    # The closing row step moves a column sum by at most error / (1 − error); the rest is room for rounding.
    goal = tol / (1 + tol) - min(tol / 2, 4 * torch.finfo(log_x.dtype).eps)
    live = torch.arange(len(log_x), device=log_x.device)
    out = Projected(torch.empty_like(log_x), log_x.new_empty(len(log_x)), torch.empty_like(live))
    for check in range(checks):
        log_x, log_sums = backend.run(sweep, log_x, marginals, _SWEEPS_PER_CHECK)
        error = log_sums.expm1().abs().amax(-1)
        out.log_x[live] = log_x - log_sums[..., None]
        out.residual[live] = error / (1 - error).clamp(min=0.5)
        out.sweeps.index_fill_(0, live, (_SWEEPS_PER_CHECK + 1) * (check + 1) - 1)
        if len(left := host.which(error > goal)) == 0:
            break
        live, log_x, marginals = live[left], log_x[left], marginals.at(left)
        log_x = log_x + _newton_step(exp_flushed(log_x), marginals.rows, error[left])
    return out


def project_cold(logits: Tensor, marginals: Marginals, tol: float, budget: int, backend: Backend) -> Projected:
    """Project [N, n, m] logits. Those of wide range are solved flattened first, then 4 times sharper a stage."""
    checks = max(1, budget // (_SWEEPS_PER_CHECK + 1))
    log_x = logits - logits.amax(-1, keepdim=True)
    depth = -log_x.nan_to_num(0, 0, 0).amin((-2, -1))
    stages = ((depth / DEPTH).clamp(min=1).log() / math.log(4)).ceil()
    log_x, sweeps = log_x * (0.25**stages)[:, None, None], torch.zeros_like(stages, dtype=torch.int64)
    while len(left := host.which(stages > 0)):
        rough = _balance(log_x[left], marginals.at(left), max(tol, ROUGH), min(checks, _WARM_CHECKS), backend)
        log_x[left], stages = 4 * rough.log_x, stages - 1
        sweeps[left] += rough.sweeps
    out = _balance(log_x, marginals, tol, checks, backend)
    return out._replace(sweeps=out.sweeps + sweeps)


def project_warm(logits: Tensor, marginals: Marginals, tol: float, budget: int, backend: Backend) -> Projected:
    """Project logits that are a small change from a projected log x."""
    out = _balance(logits, marginals, tol, min(_WARM_CHECKS, max(1, budget // (_SWEEPS_PER_CHECK + 1))), backend)
    if len(left := host.which(~(out.residual <= tol))):
        again = project_cold(logits[left], marginals.at(left), tol, budget, backend)
        out.log_x[left], out.residual[left] = again.log_x, again.residual
        out.sweeps[left] += again.sweeps
    return out


@operation(stepwise=True)
def project(
    logits: Tensor, marginals: Marginals, tol: float, budget: int, backend: Backend
) -> tuple[Tensor, Tensor, Tensor]:
    """[N, n, m] logits, N >= 1 -> x, residual, sweeps, from cold."""
    log_x, residual, sweeps = project_cold(logits, marginals, tol, budget, backend)
    return log_x.exp(), residual, sweeps


@operation(stepwise=True)
def project_near(
    logits: Tensor, marginals: Marginals, tol: float, budget: int, backend: Backend
) -> tuple[Tensor, Tensor, Tensor]:
    """`project_warm`, which gives ln x, residual, sweeps."""
    return project_warm(logits, marginals, tol, budget, backend)
