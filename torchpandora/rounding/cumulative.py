"""The cumulative-mass order: deterministic, with no guarantee, and usually the best on real data."""

import math

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan, Timeline

from ..problem.timeline import in_order


def cumulative(x: Tensor, keys: Tensor | None, timeline: Timeline) -> Plan:
    """In each slot place the unplaced boxes with the largest X_is, until it is full.

    In the last slot every X is 1, so the slot before it decides.
    """
    n, slots = timeline.shape
    ranks = torch.arange(n, device=x.device)
    mass = (-timeline.tilt * ranks.to(x.dtype)).expand(x.shape[:-1])
    if timeline.plain:
        order = []
        for column in x.unbind(-1):
            mass = mass + column
            order.append(mass.argmax(-1, keepdim=True))
            mass = mass.scatter(-1, order[-1], -math.inf)
        return Plan(torch.cat(order, -1).int()[..., None, :])
    turn, used = torch.zeros_like(mass, dtype=torch.int64), torch.zeros_like(mass[..., :1])
    for slot, end in enumerate((*timeline.edges[1:-1], math.inf)):
        ranked, boxes = (mass + x[..., slot] * (slot < slots - 1)).sort(dim=-1, descending=True, stable=True)
        costs = in_order(timeline.costs, boxes)
        taken = (torch.cat([used, costs[..., :-1]], -1).cumsum(-1) < end) & ranked.isfinite()
        turn = turn.scatter(-1, boxes, (slot * n + ranks).where(taken, turn.gather(-1, boxes)))
        mass, used = ranked.scatter(-1, boxes, ranked.where(~taken, -math.inf)), used + (costs * taken).sum(-1, True)
    return Plan(turn.argsort(-1).int()[..., None, :])
