"""The cumulative-mass order: deterministic, with no guarantee, and usually the best on real data."""

import math

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan, Timeline

from ..problem.timeline import in_order


def cumulative(x: Tensor, keys: Tensor | None, timeline: Timeline) -> Plan:
    """In each slot place the unplaced boxes with the largest X_is, until it is full.

    In the last slot every X is 1, so the slot before it decides. The loop is over the boxes or the slots, whichever
    are fewer.
    """
    n, slots = timeline.shape
    ranks = torch.arange(n, device=x.device)
    mass = (-timeline.tilt * ranks.to(x.dtype)).expand(x.shape[:-1])
    order = _box_by_box(x, mass, timeline) if n <= slots else _slot_by_slot(x, mass, timeline)
    return Plan(order.int()[..., None, :])


def _box_by_box(x: Tensor, mass: Tensor, timeline: Timeline) -> Tensor:
    n, slots = timeline.shape
    masses = torch.cat([mass[..., None], x[..., :-1]], -1).cumsum(-1)  # column s is X before slot s
    starts, used, order = timeline.starts[: slots - 1].contiguous(), torch.zeros_like(mass[..., :1]), []
    for _ in range(n):
        following = torch.searchsorted(starts, used, right=True)[..., None].expand(*mass.shape, 1)
        order.append(box := masses.gather(-1, following).argmax(-2))
        masses.scatter_(-2, box[..., None].expand(*box.shape, slots), -math.inf)
        used = used + in_order(timeline.costs, box)
    return torch.cat(order, -1)


def _slot_by_slot(x: Tensor, mass: Tensor, timeline: Timeline) -> Tensor:
    n, slots = timeline.shape
    ranks = torch.arange(n, device=x.device)
    turn, used = torch.zeros_like(mass, dtype=torch.int64), torch.zeros_like(mass[..., :1])
    for slot, end in enumerate((*timeline.edges[1:-1], math.inf)):
        ranked, boxes = (mass + x[..., slot] * (slot < slots - 1)).sort(dim=-1, descending=True, stable=True)
        costs = in_order(timeline.costs, boxes)
        taken = (torch.cat([used, costs[..., :-1]], -1).cumsum(-1) < end) & ranked.isfinite()
        turn = turn.scatter(-1, boxes, (slot * n + ranks).where(taken, turn.gather(-1, boxes)))
        mass, used = ranked.scatter(-1, boxes, ranked.where(~taken, -math.inf)), used + (costs * taken).sum(-1, True)
    return turn.argsort(-1)
