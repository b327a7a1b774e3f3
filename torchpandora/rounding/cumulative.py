"""The cumulative-mass order: deterministic, with no guarantee, and usually the best on real data."""

import math

import torch
from torch import Tensor

from .plan import Plan


def cumulative(x: Tensor, keys: Tensor | None = None) -> Plan:
    """At each t place the unplaced box with the largest X_it."""
    # The tilt sends boxes that differ by rounding error alone in order of their number.
    mass = (-1e-7 * torch.arange(x.shape[-1], device=x.device, dtype=x.dtype)).expand(x.shape[:-1])
    order = []
    for column in x.unbind(-1):
        mass = mass + column
        order.append(mass.argmax(-1, keepdim=True))
        mass = mass.scatter(-1, order[-1], -math.inf)
    return Plan(torch.cat(order, -1)[..., None, :])
