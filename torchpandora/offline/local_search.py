"""Improving an order by moving one box at a time."""

import torch
from torch import Tensor

from .covers import Covers
from .scenarios import Scenarios

# Cells of [scenarios, boxes] that the search may evaluate. A count, so that results do not depend on speed.
_WORK = 1e7


def improve(scenarios: Scenarios | Covers, order: Tensor) -> Tensor:
    """Move each box in turn to its best place, until none moves or the work is spent."""
    place, settled = 0, 0
    for _ in range(int(min(_WORK // scenarios.work, 20 * scenarios.n))):
        box, rest = order[place : place + 1], torch.cat([order[:place], order[place + 1 :]])
        costs = scenarios.insertion_costs(rest, box)
        best = int(costs.argmin())
        settled = 0 if costs[best] < costs[place] - 1e-12 else settled + 1
        if not settled:
            order = torch.cat([rest[:best], box, rest[best:]])
        if settled >= scenarios.n:
            break
        place = (place + 1) % scenarios.n
    return order
