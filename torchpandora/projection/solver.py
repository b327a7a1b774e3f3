"""The entropic projection: Sinkhorn sweeps, with Newton steps for the instances that sweeps leave behind.

Everything is in terms of log x, so a cell that underflows is not forgotten. Each instance leaves the batch on
its own residual.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import host
from ..problem.checks import wide

_SWEEPS_PER_CHECK = 5
_WARM_CHECKS = 30
Sweep = Callable[[Tensor, int], tuple[Tensor, Tensor]]


class Projected(NamedTuple):
    log_x: Tensor
    residual: Tensor
    sweeps: Tensor  # a Newton step counts as one


def exp_flushed(log_x: Tensor) -> Tensor:
    """exp, with 0 in place of numbers whose products would be denormal, which slow a CPU badly."""
    floor = -32.0 if log_x.dtype == torch.float32 else -120.0
    return log_x.clamp(min=floor).exp() * (log_x > floor)


def laplacian(x: Tensor) -> Tensor:
    """The Jacobian of x's row sums in the log of the row scalings, when columns are kept normalised."""
    x = x.to(wide(x.device))
    return torch.diag_embed(x.sum(-1)) - (x / x.sum(-2, keepdim=True)) @ x.mT


def _newton_step(x: Tensor, error: Tensor) -> Tensor:
    """A damped step in the log of the row scalings.

    The Hessian changes by at most e^δ along a step of range δ, so long steps are shortened to 1 + ln δ.
    """
    jacobian = laplacian(x)
    damping = (0.1 * error).clamp(min=10 * torch.finfo(x.dtype).eps).to(jacobian.dtype)
    factor = torch.linalg.cholesky_ex(jacobian + torch.diag_embed(damping[:, None].expand(x.shape[:2]))).L
    half = torch.linalg.solve_triangular(factor, 1 - x.sum(-1, keepdim=True).to(factor.dtype), upper=False)
    step = torch.linalg.solve_triangular(factor.mT, half, upper=True).to(x.dtype).nan_to_num(0, 0, 0)
    spread = (step.amax(-2, keepdim=True) - step.amin(-2, keepdim=True)).clamp(min=1)
    return step * ((1 + spread.log()) / spread)


def sweep(log_x: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`count` sweeps on [N, n, n]: log x with columns normalised last, and the log of its row sums.

    The first is in the log domain, which keeps every row and column alive; the rest use products, which cost less.
    """
    log_x = log_x.log_softmax(-2).log_softmax(-1)
    kernel = exp_flushed(log_x)
    following = torch.ones_like(kernel[..., :1])
    for _ in range(count - 1):
        rows, columns = following, 1 / (kernel * following).sum(-2, keepdim=True).clamp(min=1e-13)
        following = 1 / (kernel * columns).sum(-1, keepdim=True).clamp(min=1e-13)
    return log_x + (rows.log() + columns.log()), (rows / following).log()[..., 0]


def _balance(log_x: Tensor, tol: float, checks: int, sweep: Sweep) -> Projected:
    """Rescale until rows sum to 1 and columns are within `tol`."""
    # The closing row step moves a column sum by at most error / (1 − error); the rest is room for rounding.
    goal = tol / (1 + tol) - min(tol / 2, 4 * torch.finfo(log_x.dtype).eps)
    live = torch.arange(len(log_x), device=log_x.device)
    out = Projected(torch.empty_like(log_x), log_x.new_empty(len(log_x)), torch.empty_like(live))
    for check in range(checks):
        log_x, log_sums = sweep(log_x, _SWEEPS_PER_CHECK)
        error = log_sums.expm1().abs().amax(-1)
        out.log_x[live] = log_x - log_sums[..., None]
        out.residual[live] = error / (1 - error).clamp(min=0.5)
        out.sweeps.index_fill_(0, live, (_SWEEPS_PER_CHECK + 1) * (check + 1) - 1)
        if len(left := host.which(error > goal)) == 0:
            break
        live, log_x = live[left], log_x[left]
        log_x = log_x + _newton_step(exp_flushed(log_x), error[left])
    return out


def project_cold(logits: Tensor, tol: float, budget: int, sweep: Sweep = sweep) -> Projected:
    """Project [N, n, n] logits. Those of wide range are solved flattened first, then 4 times sharper a stage."""
    checks = max(1, budget // (_SWEEPS_PER_CHECK + 1))
    log_x = logits - logits.amax(-1, keepdim=True)
    depth = -log_x.nan_to_num(0, 0, 0).amin((-2, -1))
    stages = ((depth / 30).clamp(min=1).log() / math.log(4)).ceil()
    log_x, sweeps = log_x * (0.25**stages)[:, None, None], torch.zeros_like(stages, dtype=torch.int64)
    while len(left := host.which(stages > 0)):
        rough = _balance(log_x[left], max(tol, 0.03), min(checks, _WARM_CHECKS), sweep)
        log_x[left], stages = 4 * rough.log_x, stages - 1
        sweeps[left] += rough.sweeps
    out = _balance(log_x, tol, checks, sweep)
    return out._replace(sweeps=out.sweeps + sweeps)


def project_warm(logits: Tensor, tol: float, budget: int, sweep: Sweep = sweep) -> Projected:
    """Project logits that are a small change from a projected log x."""
    out = _balance(logits, tol, _WARM_CHECKS, sweep)
    if len(left := host.which(~(out.residual <= tol))):
        again = project_cold(logits[left], tol, budget, sweep)
        out.log_x[left], out.residual[left] = again.log_x, again.residual
        out.sweeps[left] += again.sweeps
    return out
