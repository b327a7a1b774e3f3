"""The most that any order can gain from a table of gains. It is an assignment of boxes to slots."""

import math

import torch
from torch import Tensor

from torchpandora_kernels.constants import NEGLIGIBLE, TINY
from torchpandora_kernels.hindsight import Cooling

from ...backends import Backend, operation
from ..batch import sum_in_order

_STAGES, _SWEEPS = 16, 16
_COLDEST = 1 / 256  # of the cost that is at stake, for each box


@operation()
def bound_assignment(gains: Tensor, sizes: Tensor, widths: Tensor, warmest: Tensor, cooling: Cooling) -> Tensor:
    """[N]: at least the largest <gains, x>, over x [boxes, slots] with Σ_s x_is = 1 and Σ_i sizes_i x_is = widths_s.

    Any prices u for the slots give the bound Σ_s u_s widths_s + Σ_i max_s (gains_is − sizes_i u_s). Sinkhorn's scalings
    are good prices at a low temperature, which is reached in stages from `warmest` [N]. All is in float64.
    """
    prices, temperature = torch.zeros_like(gains[:, 0]), warmest[:, None]
    least = torch.full_like(warmest, math.inf)
    for stage in range(cooling.stages + 1):
        net = gains / sizes[..., None] - prices[:, None]
        best = net.amax(-1, keepdim=True)
        least = least.minimum(sum_in_order(prices * widths) + sum_in_order(best[..., 0] * sizes))
        logits = (net - best) / temperature[..., None]
        matrix, scales = logits.clamp(min=NEGLIGIBLE).exp() * (logits > NEGLIGIBLE), torch.ones_like(prices)
        for _ in range(cooling.sweeps if stage < cooling.stages else 0):
            shares = sizes / (matrix * scales[:, None]).sum(-1)
            sums = sum_in_order(matrix * shares[..., None])
            scales = (scales / (sums * scales / widths).clamp(min=TINY)).where(sums > 0, 1 / TINY)
        prices, temperature = prices - scales.log() * temperature, temperature * cooling.factor
    return least


def most_gained(gains: Tensor, sizes: Tensor, widths: Tensor, stake: Tensor, backend: Backend) -> Tensor:
    """`bound_assignment`, to a small share of `stake` [N]."""
    cooling = Cooling((_COLDEST / gains.shape[1]) ** (1 / (_STAGES - 1)), _STAGES, _SWEEPS)
    return backend.run(bound_assignment, gains, sizes, widths, stake.clamp(min=TINY), cooling)
