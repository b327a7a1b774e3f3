"""A user's stopping rule."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..problem import host


def stepwise(rule: Callable[[Tensor], Tensor], prices: Tensor) -> Tensor:
    """Limits from `rule`, which is shown a copy of the prices so far and so cannot look ahead."""
    limits = torch.full_like(prices, -math.inf)
    going = torch.ones_like(prices[..., 0], dtype=torch.bool)
    for j in range(prices.shape[-1] - 1):
        stop = rule(prices[..., : j + 1].where(going[..., None], math.inf))
        if not isinstance(stop, Tensor) or stop.dtype != torch.bool or stop.shape != going.shape:
            raise ValueError("a stopping rule must map prices [..., opened] to a boolean tensor [...]")
        limits[..., j] = limits[..., j].masked_fill(stop, math.inf)
        going = going & ~(stop & prices[..., j].isfinite())
        if not host.pending(going):
            break
    return limits
