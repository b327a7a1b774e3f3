"""Stops whose limits depend on the prices met so far: ski rental, and a user's rule."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan
from torchpandora_kernels.constants import OWN

from ..problem import host
from ..problem.randomness import Purpose, uniform
from ..problem.stretch import Stretch
from ..problem.timeline import in_order
from .play import absent_last, paid_for
from .ski_rental import ski_rental


def needs_prices(rule: str | Callable[[Tensor], Tensor]) -> bool:
    return callable(rule) or rule == "ski-rental"


def stopped_by_prices(rule: str | Callable[[Tensor], Tensor], order: Tensor, stretch: Stretch) -> Plan:
    """The plan of orders [instances, rounds, samples or 1, boxes]. Limit j depends on the first j boxes alone."""
    order = absent_last(order, stretch.extras.available).expand(-1, -1, stretch.samples, -1)
    prices = stretch.constraint.prices(stretch.values[:, :, None], order.long())
    if callable(rule):
        return Plan(order, _stepwise(rule, prices), OWN)
    draws = uniform(stretch.sample_keys(Purpose.STOPPING), prices.shape[-1], prices.dtype)
    return Plan(
        order, ski_rental(prices, draws, paid_for(order, stretch.charges), in_order(stretch.foreseen, order)), OWN
    )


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
