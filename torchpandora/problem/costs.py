"""Opening costs that are known beforehand: one number, or one for each box."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ..arguments import positive

Fixed = float | tuple[float, ...]
# Planning needs costs above 0, and within a range that float32 can project.
FREE_SHARE, LEAST_SHARE = 1 / 8, 1e-5


def check_fixed(costs: Any, whole_set: bool = True) -> Fixed:
    """A positive number, or costs of at least 0. Equal costs become the number, and so play as it does.

    Of a `whole_set` of boxes, not all may be free.
    """
    costs = costs if whole_set or isinstance(costs, list | tuple) else [costs]
    if not isinstance(costs, list | tuple):
        return positive(costs.item() if getattr(costs, "ndim", None) == 0 else costs, "opening_cost")
    for box, cost in enumerate(costs):
        if isinstance(cost, bool) or not isinstance(cost, numbers.Real) or not 0 <= float(cost) < math.inf:
            raise ValueError(f"opening_cost[{box}] must be a finite number of at least 0, not {cost!r}")
    if whole_set and not any(costs):
        raise ValueError("opening_cost must be above 0 for at least one box; if all are free, open them all")
    return float(costs[0]) if len(set(costs)) == 1 else tuple(map(float, costs))


def unit_of(costs: Fixed) -> float:
    """The mean cost, in units of which learners and benchmarks work."""
    return math.fsum(costs) / len(costs) if isinstance(costs, tuple) else costs


def in_units(costs: Sequence[float]) -> np.ndarray:
    return np.array(costs) / unit_of(tuple(costs))


def for_planning(costs: Tensor, there: Tensor) -> Tensor:
    """Positive costs [..., boxes]. Together, the free boxes `there` count for an eighth of the cheapest other."""
    cheapest = costs.where(costs > 0, math.inf).amin(-1, keepdim=True)
    free = FREE_SHARE * cheapest / ((costs == 0) & there).sum(-1, keepdim=True).clamp(min=1)
    return costs.maximum(free.maximum(LEAST_SHARE * costs.mean(-1, keepdim=True)))


def tamed(costs: Tensor, dear: float) -> Tensor:
    """Costs [..., boxes], in which a box above `dear` times the median counts for at most all those that are not.

    The median is the lower one of the positive costs. So a few dear boxes cannot set the scale for the rest.
    """
    if dear == math.inf:
        return costs
    middle = (2 * costs.shape[-1] - 1 - costs.count_nonzero(-1)[..., None]) // 2
    modest = costs <= dear * costs.sort(-1).values.gather(-1, middle)
    return costs.where(modest, costs.minimum((costs * modest).sum(-1, keepdim=True)))
