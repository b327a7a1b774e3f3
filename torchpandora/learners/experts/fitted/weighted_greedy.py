"""Greedy on weighted past rounds, each with its own opening costs.

A solver that is quick on easy inputs is slow on those that are left. So what counts is a box's cost on the rounds that
are still searching, and not its mean.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Serving, WeightedRounds
from torchpandora_kernels.constants import FALLBACK, SPENT

from ....backends import operation

_CELLS = 2**22  # that the definition holds at once


def _fit(past: WeightedRounds, serving: Serving) -> Tensor:
    rows, n = past.rows[:, None], past.rows.shape[-1]
    level, weights = torch.ones_like(past.weights[..., None]), past.weights[..., None]
    bonus, order = None, list[Tensor]()
    while True:
        falls = (level - rows).clamp(min=0)
        gains, spent = (weights * falls).sum(2), (weights * level * past.costs[:, None]).sum(2)
        bonus = FALLBACK * gains + serving.novelty if bonus is None else bonus
        scores = ((gains + bonus) / (spent + past.prior)).where(bonus > 0, -1)
        if len(order) == min(serving.depth, n - 1):
            return torch.cat([*order, scores.argsort(dim=-1, descending=True, stable=True)[..., : n - len(order)]], -1)
        order.append(box := scores.argmax(-1, keepdim=True))
        bonus = bonus.scatter(-1, box, 0)
        level = level - serving.share * falls.gather(-1, box[:, :, None].expand(level.shape)) * (level > SPENT)


@operation(stepwise=True)
def weighted_greedy(past: WeightedRounds, serving: Serving) -> Tensor:
    """Orders [instances, fits, boxes]. Next comes the box that lowers the rounds' levels most, for what it costs them.

    A round's level starts at 1, and a box lowers it by a share of the way to its own value. The round pays for a box
    in proportion to its level. In set cover, with a share of 1, that is hits over cost among the unserved rounds.
    """
    step = max(1, _CELLS // past.rows.numel())
    prior = past.prior.expand(*past.weights.shape[:2], -1)
    parts = zip(past.weights.split(step, 1), prior.split(step, 1), strict=True)
    return torch.cat([_fit(past._replace(weights=weights, prior=own), serving) for weights, own in parts], 1).int()


class WeightedTuning(NamedTuple):
    """See `auto`."""

    keep: float
    rarity: float
    prior: float
    novelty: float
    depth: int


def weighted(rows: Tensor, costs: Tensor, weights: Tensor, usual: Tensor, tuning: WeightedTuning) -> WeightedRounds:
    """A round that few boxes serve weighs more. `usual` [instances or 1, fits or 1, boxes] is inf for an absent box."""
    rare = (1 - rows).sum(-1).clamp(min=1) ** -tuning.rarity
    prior = tuning.prior * usual.expand(len(rows), -1, -1)
    return WeightedRounds(*(part.contiguous() for part in (rows, costs, weights * rare[:, None], prior)))


def serving(rank: int, tuning: WeightedTuning) -> Serving:
    return Serving((1 - tuning.keep) / rank, tuning.depth, tuning.novelty)
