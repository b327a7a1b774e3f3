"""Kernel α-point rounding for k of n (Bansal, Batra, Farhadi and Tetali, SODA 2021)."""

import torch
from torch import Tensor

from ..problem.randomness import uniform
from .plan import Plan

BETA = 2.043


def kernel(x: Tensor, keys: Tensor) -> Plan:
    """Box i takes the first t at which Σ_{t'<=t} β X_it' / t' reaches a uniform α_i. Ties break at random."""
    n = x.shape[-1]
    alpha, ties = uniform(keys, 2 * n, x.dtype).split(n, -1)
    spread = (BETA * x.cumsum(-1) / torch.arange(1, n + 1, device=x.device)).cumsum(-1)
    slot = torch.searchsorted(spread, alpha.mT.contiguous()).mT
    # Past n the sum grows as β (H_t − H_n), and H_t is ln(t + 1/2) up to a constant and O(1/t²).
    late = ((n + 0.5) * ((alpha - spread[..., None, :, -1]) / BETA).exp() - 0.5).floor().long()
    return Plan((slot.where(slot < n, late) * 2**23 + (ties * 2**23).long()).argsort(dim=-1, stable=True))
