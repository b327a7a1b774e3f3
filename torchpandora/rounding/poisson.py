"""Poisson rounding with the balanced stop (Bansal, Huang and Zhu, FOCS 2025)."""

import math

import torch
from torch import Tensor

from ..problem.randomness import uniform
from .plan import Plan


def arrival_times(x: Tensor, draws: Tensor) -> Tensor:
    """The first event of each box's Poisson process of rate X_i(τ/2) / (τ/2), from uniform draws [..., S, n].

    X_i is linear between positions and 1 past n. With s = τ/2 = a e^y in the segment (a, a+1], half the
    integrated rate has grown by a x_{a+1} (e^y − 1 − y) + X_a y since a; two Newton steps invert that to 1e-4.
    """
    n = x.shape[-1]
    starts = torch.arange(n, device=x.device, dtype=x.dtype)
    spans = (1 / starts).log1p().where(starts > 0, 0)
    mass = torch.nn.functional.pad(x.cumsum(-1)[..., :-1], (1, 0))
    rate = torch.nn.functional.pad((mass * spans + x * (1 - starts * spans)).cumsum(-1), (1, 0))

    target = (-0.5 * draws.log()).mT.contiguous()
    segment = torch.searchsorted(rate, target) - 1
    inside = segment.clamp(max=n - 1)
    rest, cell, before = target - rate.gather(-1, segment), x.gather(-1, inside), mass.gather(-1, inside)
    curve = cell * segment
    y = (2 * rest / (before + (before**2 + 2 * curve * rest).sqrt()).clamp(min=1e-30)).clamp(max=0.7)
    for _ in range(2):
        miss = curve * (y.expm1() - y) + before * y - rest
        y = (y - miss / (curve * y.expm1() + before).clamp(min=1e-30)).clamp(0, 0.7)
    time = segment * y.where(segment < n, rest).exp()
    return 2 * time.where(segment > 0, rest / cell.clamp(min=1e-30)).mT


def poisson(x: Tensor, keys: Tensor) -> Plan:
    """Open in order of arrival, and stop once the next arrival is at 1 + price or later."""
    times, order = arrival_times(x, uniform(keys, x.shape[-1], x.dtype)).sort(dim=-1, stable=True)
    return Plan(order, torch.nn.functional.pad(times[..., 1:] - 1, (0, 1), value=math.inf))
