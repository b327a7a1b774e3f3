"""One box: a fractional knapsack, in closed form."""

import math

import torch
from torch import Tensor

from .result import Relaxation, nearly_one


def relax_one_box(x: Tensor, values: Tensor) -> Relaxation:
    """g(x) = λ − Σ x_it (λ − t − c_i)₊, where the cells with t + c_i <= λ first hold mass 1.

    x is [N, boxes, positions] and values [N, boxes].
    """
    n, whole = x.shape[-1], nearly_one(x.dtype)
    best = values.amin(-1)
    # Measured from the best value, large values keep their differences; a box n above it is never used.
    excess = (values - best[:, None]).nan_to_num(n, n).clamp(max=n)
    delay = excess.ceil().long()
    positions = torch.arange(1, n + 1, device=x.device)

    # Cell (i, t) lies in the unit band of levels that ends at t + ceil(c_i). Find the band, then the cell.
    shifted = positions - delay[..., None]
    cells = x.gather(-1, (shifted - 1).clamp(min=0)).where(shifted >= 1, 0)
    bands = cells.sum(-2)
    band = (bands.cumsum(-1) < whole).sum(-1, keepdim=True).clamp(max=n - 1)
    below = bands.where(positions <= band, 0).sum(-1, keepdim=True)
    levels, order = (band + 1 - delay + excess).sort(dim=-1, stable=True)
    mass = cells.gather(-1, band[:, None].expand(-1, n, 1))[..., 0].gather(-1, order)
    # Rounding can leave the whole mass just under 1; the last level, at most n, then stands.
    held = below + mass.cumsum(-1)
    level = levels.gather(-1, (held < whole).sum(-1, keepdim=True).clamp(max=n - 1))
    last = torch.zeros_like(mass).scatter(-1, order, mass.minimum(1 - held + mass).clamp(min=0))
    usage = last + cells.where(positions <= band[..., None], 0).sum(-1)

    solvable = best.isfinite()
    gain = ((level - excess)[..., None] - positions).clamp(min=0).where(solvable[:, None, None], 0)
    value = best + (level[:, 0] - (x * gain).sum(-1).sum(-1))
    return Relaxation(value.where(solvable, math.inf), -gain, torch.zeros_like(value), usage * solvable[:, None])
