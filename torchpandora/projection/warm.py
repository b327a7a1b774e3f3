"""A projection that starts from the column shifts of an earlier one."""

import math

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Marginals
from torchpandora_kernels.constants import DEEPEST

from ..backends import Backend, operation
from ..problem.checks import wide
from .solver import project_near

_REACH = 128.0  # a shift, or a change of one, that float32 carries well
_EMPTY = {torch.float32: -80.0, torch.float64: -700.0}  # a cell below this is 0, before it is denormal


@operation()
def shift_logits(logits: Tensor, shifts: Tensor) -> Tensor:
    """Add the `shifts` to the columns, and bring each row's largest to 0. No finite cell is left below DEEPEST."""
    shifted = (logits - logits.amax(-1, keepdim=True)).add_(shifts[:, None])
    return shifted.sub_(shifted.amax(-1, keepdim=True)).clamp_(min=DEEPEST).masked_fill_(logits == -math.inf, -math.inf)


def project_from(
    logits: Tensor, shifts: Tensor, marginals: Marginals, masked: bool, tol: float, budget: int, backend: Backend
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """x, residual, sweeps and the new shifts [N, m], for logits [N, n, m] that are `masked` if some are −inf.

    The residual is inf where the shifts had to move so far that x cannot be trusted.
    """
    exact = logits if float(shifts.abs().max()) <= _REACH else logits.to(wide(logits.device))
    near = backend.run(shift_logits, exact, shifts).to(logits.dtype)
    log_x, residual, sweeps = backend.run(project_near, near, marginals, tol, budget, backend)
    if masked:  # means over the cells that are there only come near the change, which is enough for a start
        moved = log_x - near
        change = (moved - moved.nanmean(-1, keepdim=True)).nanmean(-2)
        far = moved.nan_to_num(0).abs().amax((-2, -1)) > 2 * _REACH
    else:
        change = log_x[:, 0] - near[:, 0]
        far = change.amax(-1) - change.amin(-1) > 2 * _REACH
    shifts = shifts + change.nan_to_num(0, 0, 0)
    empty = _EMPTY[logits.dtype]
    x = torch.threshold_(log_x.clamp_(min=empty).exp_(), 2 * math.exp(empty), 0)
    return x, residual.masked_fill(far, math.inf), sweeps, shifts - shifts.mean(-1, keepdim=True)
