"""Stops whose limits depend on the prices met so far: ski rental, and a user's rule."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan
from torchpandora_kernels.constants import OWN, SKI_RENTAL

from ..problem import host
from ..problem.randomness import Purpose
from ..problem.stretch import Stretch
from .play import absent_last


def needs_prices(rule: str | Callable[[Tensor], Tensor]) -> bool:
    return callable(rule) or rule == "ski-rental"


def by_ski_rental(order: Tensor, keys: Tensor, stretch: Stretch) -> Plan:
    """The plan of orders [instances, rounds or 1, samples or 1, boxes], with keys [instances, rounds]."""
    return Plan(absent_last(order, stretch.extras.available), stop=SKI_RENTAL, keys=keys)


def stopped_by_prices(rule: str | Callable[[Tensor], Tensor], order: Tensor, stretch: Stretch) -> Plan:
    """The plan of orders [instances, rounds, samples or 1, boxes]. Limit j depends on the first j boxes alone."""
    if not callable(rule):
        return by_ski_rental(order, stretch.round_keys(Purpose.STOPPING), stretch)
    order = absent_last(order, stretch.extras.available).expand(-1, -1, stretch.samples, -1)
    return Plan(order, _stepwise(rule, stretch.constraint.prices(stretch.values[:, :, None], order.long())), OWN)


def _stepwise(rule: Callable[[Tensor], Tensor], prices: Tensor) -> Tensor:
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
