"""Plain Sinkhorn sweeps, which scale the columns and the rows in turn."""

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Marginals
from torchpandora_kernels.constants import TINY

from ..backends import operation


def exp_flushed(log_x: Tensor) -> Tensor:
    """exp, with 0 in place of numbers whose products would be denormal, which slow a CPU badly."""
    floor = -32.0 if log_x.dtype == torch.float32 else -120.0
    return log_x.clamp(min=floor).exp() * (log_x > floor)


@operation()
def sweep(log_x: Tensor, marginals: Marginals, count: int) -> tuple[Tensor, Tensor]:
    """`count` >= 2 sweeps on [N, n, m]: log x with columns normalised last, and ln(row sums / their goals).

    The first is in the log domain, which keeps every row and column alive; the rest use products, which cost less.
    """
    heights, widths = marginals.rows[..., None], marginals.columns[..., None, :]
    log_x = (log_x.log_softmax(-2) + widths.log()).log_softmax(-1) + heights.log()
    kernel = exp_flushed(log_x)
    following = torch.ones_like(kernel[..., :1])
    for _ in range(count - 1):
        rows, columns = following, widths / (kernel * following).sum(-2, keepdim=True).clamp(min=TINY)
        following = heights / (kernel * columns).sum(-1, keepdim=True).clamp(min=TINY)
    return log_x + (rows.log() + columns.log()), (rows / following).log()[..., 0]
