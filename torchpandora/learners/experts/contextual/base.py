"""Orders that change with what is known of a round beforehand."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan

from ....problem.stretch import Stretch
from ...learned_stop import LearnedStop
from ..base import Context, Expert, positive_costs
from ..fitted.history import History


def _by_score(scores: Tensor, stretch: Stretch) -> Tensor:
    """The cheaper box goes first among equals."""
    by_cost = positive_costs(stretch).argsort(dim=-1, stable=True)[:, None].expand(scores.shape)
    return by_cost.gather(-1, scores.gather(-1, by_cost).argsort(dim=-1, descending=True, stable=True))


class Contextual(Expert):
    """An expert that scores the boxes anew for each round.

    Its orders may be far better or far worse than the others', so it learns a stop of its own.
    """

    per_box: Mapping[str, float] = {"places": 0}
    places: Tensor  # [instances, boxes]: summed over the rounds

    def __init__(self, context: Context) -> None:
        super().__init__()
        self.keep(places=torch.zeros_like(context.like, dtype=torch.int64))
        self.stop = LearnedStop(context.like, context.stop)

    def planned(self, scores: Tensor, blank: Stretch, **evidence: Tensor) -> Plan:
        """The plan that opens boxes by falling `scores` [instances, rounds, boxes]."""
        return Plan(_by_score(scores, blank).int()[:, :, None], **self.stop.plan(blank, **evidence)._asdict())

    def learned(self, scores: Tensor, shown: Stretch, **evidence: Tensor) -> Plan:
        """The same for rounds that are shown, from which its stop and its mean places learn."""
        order = _by_score(scores, shown)
        ranks = torch.arange(order.shape[-1], device=order.device).expand(order.shape)
        self.places += torch.empty_like(order).scatter_(-1, order, ranks).sum(1)
        plan = Plan(order.int()[:, :, None])
        return plan._replace(**self.stop.update(shown, [plan], **evidence)._asdict())

    def typical(self, blank: Stretch, history: History) -> list[Plan]:
        """Boxes by their mean place so far."""
        return [Plan(self.places.argsort(dim=-1, stable=True)[:, None, None], **self.stop.leader(blank)._asdict())]
