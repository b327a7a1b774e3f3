"""One box: a fractional knapsack, in closed form."""

import math

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Timeline

from .result import Relaxation, nearly_one


def fill(levels: Tensor, mass: Tensor, below: Tensor | float) -> tuple[Tensor, Tensor]:
    """Take cells [N, cells] by rising level until the mass is 1: the last level [N, 1], and the mass taken of each."""
    levels, order = levels.sort(dim=-1, stable=True)
    mass = mass.gather(-1, order)
    held = below + mass.cumsum(-1)
    # Rounding can leave the whole mass just under 1; the last level then stands.
    last = (held < nearly_one(mass.dtype)).sum(-1, keepdim=True).clamp(max=mass.shape[-1] - 1)
    return levels.gather(-1, last), torch.zeros_like(mass).scatter(
        -1, order, mass.minimum(1 - held + mass).clamp(min=0)
    )


def _fill_positions(x: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
    """λ and each box's usage without a sort of n² cells: (i, t) lies in the unit band that ends at t + ceil(c_i)."""
    n, delay = x.shape[-1], excess.ceil().long()
    positions = torch.arange(1, n + 1, device=x.device)
    shifted = positions - delay[..., None]
    cells = x.gather(-1, (shifted - 1).clamp(min=0)).where(shifted >= 1, 0)
    bands = cells.sum(-2)
    band = (bands.cumsum(-1) < nearly_one(x.dtype)).sum(-1, keepdim=True).clamp(max=n - 1)
    below = bands.where(positions <= band, 0).sum(-1, keepdim=True)
    level, last = fill(band + 1 - delay + excess, cells.gather(-1, band[:, None].expand(-1, n, 1))[..., 0], below)
    return level, last + cells.where(positions <= band[..., None], 0).sum(-1)


def relax_one_box(x: Tensor, values: Tensor, timeline: Timeline) -> Relaxation:
    """g(x) = λ − Σ x_is (λ − τ_s − c_i)₊, where the cells with τ_s + c_i <= λ first hold mass 1.

    x is [N, boxes, slots] and values [N, boxes]. τ_s is the time of slot s, and c_i includes the box's delay.
    """
    values, far = values if timeline.plain else values + timeline.delays, timeline.edges[-1]
    best = values.amin(-1)
    # Measured from the best value, large values keep their differences; a box far above it is never used.
    excess = (values - best[:, None]).nan_to_num(far, far).clamp(max=far)
    if timeline.plain:
        level, usage = _fill_positions(x, excess)
    else:
        level, taken = fill((excess[..., None] + timeline.times).flatten(1), x.flatten(1), 0)
        level, usage = level.minimum(timeline.times[-1]), taken.view(x.shape).sum(-1)
    solvable = best.isfinite()
    gain = ((level - excess)[..., None] - timeline.times).clamp(min=0).where(solvable[:, None, None], 0)
    value = best + (level[:, 0] - (x * gain).sum(-1).sum(-1))
    return Relaxation(value.where(solvable, math.inf), -gain, torch.zeros_like(value), usage * solvable[:, None])
