"""Poisson rounding with the balanced stop (Bansal, Huang and Zhu, FOCS 2025)."""

import math

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan, Timeline
from torchpandora_kernels.constants import BEND, BEND_LIMIT, OWN, SPAN

from ..problem.randomness import uniform


def arrival_times(x: Tensor, draws: Tensor, timeline: Timeline) -> Tensor:
    """The first event of each box's Poisson process of rate X_i(τ/2) / (τ/2), from uniform draws [..., S, n].

    X_i is linear within a slot and 1 past the last. With τ/2 = a e^y in the slot (a, a + w], half the integrated
    rate has grown by x (a / w) (e^y − 1 − y) + X(a) y since a; two Newton steps invert that to 1e-4.
    """
    slots = x.shape[-1]
    mass = torch.nn.functional.pad(x.cumsum(-1)[..., :-1], (1, 0))
    rate = torch.nn.functional.pad((mass * timeline.slots[SPAN] + x * timeline.slots[BEND]).cumsum(-1), (1, 0))

    target = (-0.5 * draws.log()).mT.contiguous()
    slot = torch.searchsorted(rate, target) - 1
    inside = slot.clamp(max=slots - 1)
    rest, before = target - rate.gather(-1, slot), mass.gather(-1, inside)
    start = timeline.starts[inside].where(slot < slots, timeline.edges[-1])
    density = x.gather(-1, inside) / timeline.widths[inside]
    curve = density * start
    y = (2 * rest / (before + (before**2 + 2 * curve * rest).sqrt()).clamp(min=1e-30)).clamp(max=BEND_LIMIT)
    for _ in range(2):
        miss = curve * (y.expm1() - y) + before * y - rest
        y = (y - miss / (curve * y.expm1() + before).clamp(min=1e-30)).clamp(0, BEND_LIMIT)
    time = start * y.where(slot < slots, rest).exp()
    return 2 * time.where(slot > 0, rest / density.clamp(min=1e-30)).mT


def poisson(x: Tensor, keys: Tensor, timeline: Timeline) -> Plan:
    """Open in order of arrival, and stop once the next arrival is at the least cost + the price, or later."""
    times, order = arrival_times(x, uniform(keys, x.shape[-2], x.dtype), timeline).sort(dim=-1, stable=True)
    return Plan(order, torch.nn.functional.pad(times[..., 1:] - timeline.least, (0, 1), value=math.inf), OWN)
