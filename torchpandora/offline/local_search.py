"""Good orders: greedy, then moving one box at a time."""

import math

import torch
from torch import Tensor

from ..stopping.play import openings
from .scenarios import Scenarios

# Cells of [scenarios, boxes] that the search may evaluate. A count, so that results do not depend on speed.
_WORK = 1e7


def greedy_order(scenarios: Scenarios) -> Tensor:
    """Next comes the box that is in a near-cheapest selection in the most weight of unserved rounds."""
    values, constraint = scenarios.values, scenarios.constraint
    useful = (values <= values.where(constraint.basis(values), 0).amax(-1, keepdim=True) + 1).double()
    missing = constraint.needed(scenarios.shares).double()
    scores, order = scenarios.mean(useful * (1 / missing[:, None] + 1e-9)), []
    for _ in range(scenarios.n):
        box = int(scores.argmax())
        hit = (useful[:, box] * missing > 0).nonzero()[:, 0]
        change = (1 / (missing[hit] - 1)).nan_to_num(posinf=0) - 1 / missing[hit]
        scores += scenarios.subset(hit).mean(useful[hit] * change[:, None])
        missing[hit] -= 1
        scores[box] = -math.inf
        order.append(box)
    return torch.tensor(order)


def _insertion_costs(scenarios: Scenarios, rest: Tensor, box: Tensor) -> Tensor:
    """The cost of each place for `box` among `rest`: a search stops before it, or with it among those opened."""
    steps = openings(scenarios.values)
    without = (steps + scenarios.prices(torch.cat([rest, box]))).cummin(-1).values[:, :-1]
    including = (steps + scenarios.prices(torch.cat([box, rest]))).flip(-1).cummin(-1).values.flip(-1)
    return scenarios.mean(including.minimum(torch.nn.functional.pad(without, (1, 0), value=math.inf)))


def improve(scenarios: Scenarios, order: Tensor) -> Tensor:
    """Move each box in turn to its best place, until none moves or the work is spent."""
    each = scenarios.values.numel() * (1 if scenarios.constraint.uniform else scenarios.n)
    place, settled = 0, 0
    for _ in range(int(min(_WORK // each, 20 * scenarios.n))):
        box, rest = order[place : place + 1], torch.cat([order[:place], order[place + 1 :]])
        costs = _insertion_costs(scenarios, rest, box)
        best = int(costs.argmin())
        settled = 0 if costs[best] < costs[place] - 1e-12 else settled + 1
        if not settled:
            order = torch.cat([rest[:best], box, rest[best:]])
        if settled >= scenarios.n:
            break
        place = (place + 1) % scenarios.n
    return order
