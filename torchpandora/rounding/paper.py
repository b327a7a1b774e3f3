"""The paper's three roundings. Each goes on until every box has a place, and a box's place is its first."""

import math

import torch
from torch import Tensor

from ..problem.randomness import uniform
from .plan import Plan


def one_box(x: Tensor, keys: Tensor) -> Plan:
    """At step t draw twice from X_·t / t. Past step n that is uniform, so the rest follow in random order."""
    n = x.shape[-1]
    draws = uniform(keys, 3 * n, x.dtype)
    ladder = x.cumsum(-1).cumsum(-2).mT.contiguous()
    targets = draws[..., : 2 * n].unflatten(-1, (n, 2)).movedim(-3, -2).flatten(-2) * ladder[..., -1:]
    boxes = torch.searchsorted(ladder, targets.contiguous()).clamp(max=n - 1)
    boxes = boxes.unflatten(-1, (-1, 2)).movedim(-2, -3).flatten(-2)
    turns = torch.arange(-2 * n, 0, device=x.device, dtype=x.dtype).expand(boxes.shape)
    return Plan(draws[..., 2 * n :].scatter_reduce(-1, boxes, turns, "amin").argsort(dim=-1, stable=True))


def _by_first_success(x: Tensor, chance: Tensor, keys: Tensor) -> Plan:
    """Each box takes the first phase in which its coin of `chance` [..., boxes, phases] succeeds.

    Inside a phase, boxes go by their mean position under x.
    """
    n = x.shape[-1]
    opened = 1 - (1 - chance.clamp(max=1)).cumprod(-1)
    phase = torch.searchsorted(opened, uniform(keys, n, x.dtype).mT.contiguous()).mT
    # Rounded, so that boxes which differ by noise alone go by their number.
    mean = (1024 * (x * torch.arange(n, device=x.device)).sum(-1)).round().long()
    return Plan((phase * (2048 * n) + mean[..., None, :]).argsort(dim=-1, stable=True))


def k_boxes(x: Tensor, keys: Tensor) -> Plan:
    """In phase l open each box with probability min(8 X_i,2^l, 1)."""
    n = x.shape[-1]
    ends = [min(2**phase, n) for phase in range(1, max(1, math.ceil(math.log2(n))) + 1)]
    pieces = [x[..., start:end].sum(-1) for start, end in zip([0, *ends], ends, strict=False)]
    return _by_first_success(x, 8 * torch.stack(pieces, -1).cumsum(-1), keys)


def matroid_basis(x: Tensor, keys: Tensor, rank: int) -> Plan:
    """At step t open each box with probability min(64 max(1, ln k) X_it / t, 1)."""
    n = x.shape[-1]
    steps = torch.arange(1, n + 1, device=x.device)
    return _by_first_success(x, 64 * max(1, math.log(rank)) * x.cumsum(-1) / steps, keys)
