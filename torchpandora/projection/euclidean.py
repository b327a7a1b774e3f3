"""The Euclidean projection, for projected gradient descent."""

import torch
from torch import Tensor

from ..problem import host

_PASSES_PER_CHECK = 8


def project_euclidean(y: Tensor, tol: float, budget: int) -> tuple[Tensor, Tensor, Tensor]:
    """[N, n, n] -> (x, residual, sweeps), where x = (y − a_i − b_t)₊.

    Columns and rows take Newton steps on their shifts in turn, over-relaxed once they are close.
    """
    live = torch.arange(len(y), device=y.device)
    x, residual, sweeps = torch.empty_like(y), y.new_empty(len(y)), torch.empty_like(live)
    for check in range(max(1, budget // _PASSES_PER_CHECK)):
        for _ in range(_PASSES_PER_CHECK):
            for dim in (-1, -2):
                miss = y.clamp(min=0).sum(dim, keepdim=True) - 1
                y = y - miss * (1 + 0.6 * (miss.abs() < 0.1)) / (y > 0).sum(dim, keepdim=True).clamp(min=1)
        kept = y.clamp(min=0)
        error = torch.maximum((kept.sum(-1) - 1).abs(), (kept.sum(-2) - 1).abs()).amax(-1)
        x[live], residual[live] = kept, error
        sweeps.index_fill_(0, live, _PASSES_PER_CHECK * (check + 1))
        left = host.which(error > tol)
        if len(left) == 0:
            break
        live, y = live[left], y[left]
    return x, residual, sweeps
