"""What a learner has learned, summed up as one plan or as its fractional order."""

import dataclasses

import torch
from torch import Tensor

from ..problem.extras import Extras
from .experts.base import Fractional
from .protocol import blank
from .strategy import Strategy

_ROWS_AT_ONCE = 256  # of features, in all the instances together


def typical_plan(strategy: Strategy) -> tuple[Tensor, Tensor]:
    """The order and the limits [instances, boxes], in the user's units. See `Learner.plan`."""
    order, limits = _typical(strategy, None)
    return order[:, 0], limits[:, 0]


def plans_for(strategy: Strategy, features: Tensor) -> tuple[Tensor, Tensor]:
    """The same [instances, rows, boxes], if the next round had each row of `features` [instances, rows, d]."""
    step = max(1, _ROWS_AT_ONCE // len(features))
    orders, limits = zip(*(_typical(strategy, some) for some in features.split(step, 1)), strict=True)
    return torch.cat(orders, 1), torch.cat(limits, 1)


def _typical(strategy: Strategy, features: Tensor | None) -> tuple[Tensor, Tensor]:
    stretch = blank(strategy, samples=5, rounds=1 if features is None else features.shape[1])
    costs = None if strategy.estimator is None else stretch.expected[:, None].expand(stretch.values.shape).contiguous()
    order, limits = strategy.ensemble.typical(dataclasses.replace(stretch, extras=Extras(costs, None, features)))
    stretch.faults.report(strategy.first_instance)
    return order, (limits.flatten(1) * strategy.costs.unit).view(order.shape)


def fractional_order(strategy: Strategy) -> Tensor | None:
    """x [instances, boxes, slots], if it keeps one."""
    first, stretch = next(iter(strategy.ensemble.experts.values())), blank(strategy)
    x = first.fractional_order(stretch) if isinstance(first, Fractional) else None
    stretch.faults.report(strategy.first_instance)
    return x
