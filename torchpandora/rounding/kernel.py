"""Kernel α-point rounding for k of n (Bansal, Batra, Farhadi and Tetali, SODA 2021)."""

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan, Timeline

from ..problem import host
from ..problem.randomness import uniform

BETA = 2.043


def kernel(x: Tensor, keys: Tensor, timeline: Timeline) -> Plan:
    """Box i takes the first t at which Σ_{t'<=t} β X_it' / t' reaches a uniform α_i. Ties break at random.

    t counts in the least cost. Within a slot, the sum is taken to grow evenly.
    """
    (n, slots), edges = timeline.shape, torch.tensor(timeline.edges, dtype=torch.float64, device="cpu") / timeline.least
    table = np.stack([edges[:-1], edges.diff(), (edges + 1).digamma().diff()])
    starts, widths, harmonic = host.send(table, x.device, x.dtype)
    alpha, ties = uniform(keys, 2 * n, x.dtype).split(n, -1)
    rise = BETA * ((x.cumsum(-1) - x) * harmonic + x * (1 - starts * harmonic / widths))
    spread, alpha = rise.cumsum(-1), alpha.mT.contiguous()
    slot = torch.searchsorted(spread, alpha)
    inside = slot.clamp(max=slots - 1)
    share = (1 - (spread.gather(-1, inside) - alpha) / rise.gather(-1, inside).clamp(min=1e-30)).clamp(0, 0.999)
    # Past the end the sum grows as β (H_t − H_end), and H_t is ln(t + 1/2) up to a constant and O(1/t²).
    late = (timeline.edges[-1] / timeline.least + 0.5) * ((alpha - spread[..., -1:]) / BETA).exp() - 0.5
    time = (starts[inside] + (share * widths[inside]).floor()).where(slot < slots, late).long().mT
    return Plan((time * 2**23 + (ties * 2**23).long()).argsort(dim=-1, stable=True))
