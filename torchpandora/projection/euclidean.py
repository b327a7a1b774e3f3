"""The Euclidean projection, for projected gradient descent."""

import torch
from torch import Tensor

from ..backends import operation
from ..problem import host


def _simplex_shift(y: Tensor) -> Tensor:
    """The a with Σ (y − a)₊ = 1 along the last dimension."""
    counts = torch.arange(1, y.shape[-1] + 1, device=y.device)
    return ((y.sort(descending=True).values.cumsum(-1) - 1) / counts).amax(-1, keepdim=True)


@operation(stepwise=True)
def project_euclidean(y: Tensor, tol: float, budget: int) -> tuple[Tensor, Tensor, Tensor]:
    """[N, n, n] -> (x, residual, sweeps), where x = (y − a_i − b_t)₊.

    Rows and columns are solved exactly in turn, with momentum on b that restarts when it points uphill.
    """
    live = torch.arange(len(y), device=y.device)
    x, residual, sweeps = torch.empty_like(y), y.new_empty(len(y)), torch.empty_like(live)
    b, ahead, run = torch.zeros_like(y[:, :1]), torch.zeros_like(y[:, :1]), torch.zeros_like(y[:, :1, :1])
    for sweep in range(1, budget + 1):
        rest = y - _simplex_shift(y - ahead)
        kept = (rest - ahead).clamp(min=0)
        misses = kept.sum(-2, keepdim=True) - 1
        new = _simplex_shift(rest.mT).mT
        run = (run + 1) * ((misses * (new - b)).sum(-1, keepdim=True) > 0)
        b, ahead = new, new + (new - b) * run / (run + 3)
        if sweep % 4 == 0 or sweep == budget:
            error = misses.abs().amax((-2, -1))
            x[live], residual[live] = kept, error
            sweeps.index_fill_(0, live, sweep)
            if len(left := host.which(error > tol)) == 0:
                break
            live, y, b, ahead, run = (part[left] for part in (live, y, b, ahead, run))
    return x, residual, sweeps
