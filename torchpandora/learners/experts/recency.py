"""Orders that follow the latest rounds, for data that drifts or switches."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Fading, Plan, Timeline, unpack
from torchpandora_kernels.constants import FORGOTTEN

from ...backends import operation
from ...problem.stretch import Stretch
from ...problem.timeline import in_order
from ..state import BoxChange
from .base import Context, Expert, Proposal, held
from .fitted.history import History


@operation(stepwise=True)
def follow_recent(scores: Tensor, order: Tensor, stretch: Stretch, fading: Fading) -> Tensor:
    """Each round's order [instances, rounds, boxes]. `order`, and `scores` by place in it, are updated in place."""
    orders = order.new_empty(stretch.values.shape)
    for r in range(stretch.rounds):
        orders[:, r] = order
        useful = unpack(stretch.survey.useful[:, r], order.shape[-1]).gather(-1, order.long())
        surplus = (useful.cumsum(-1) - stretch.needs[:, r, None]).clamp(min=0).to(scores.dtype)
        gains = fading.keep**surplus * (useful & (surplus <= fading.depth))
        raised = fading.fade * scores + gains / in_order(stretch.timeline.weights, order)
        raised, places = raised.where(raised > FORGOTTEN, 0).sort(dim=-1, descending=True, stable=True)
        order.copy_(order.gather(-1, places).where(stretch.usable[:, r, None], order))
        scores.copy_(raised.where(stretch.usable[:, r, None], scores))
    return orders


class RecencyTuning(NamedTuple):
    fading: Fading
    with_costs: Fading | None = None  # in its place, where the boxes differ in cost


class Recency(Expert):
    """Sort by a score that fades by `fade` a round and gains 1 / cost for each useful box that a search would take.

    Useful boxes further down gain `keep` times that, `keep`², and so on to its `depth`. With both 0 this is
    move-to-front.
    """

    permutations = ("order",)

    def __init__(self, context: Context, tuning: RecencyTuning) -> None:
        super().__init__()
        self.fading = tuning.fading
        self.with_costs = tuning.with_costs or tuning.fading
        self.keep(order=context.cheapest_first(), scores=torch.zeros_like(context.like))

    def inherit(self, old: Any, change: BoxChange) -> None:
        self.order, places = change.order(old.order)
        self.scores = torch.nn.functional.pad(old.scores.gather(-1, places), (0, change.added))

    def adapt(self, before: Timeline, context: Context) -> None:
        """Scores are for the cost. Among boxes that have none, the cheapest go first."""
        costs = in_order(context.timeline.weights, self.order)
        scores = self.scores * in_order(before.weights, self.order) / costs
        places = costs.argsort(dim=-1, stable=True)
        self.scores, ranked = scores.gather(-1, places).sort(dim=-1, descending=True, stable=True)
        self.order = self.order.gather(-1, places.gather(-1, ranked))

    def plan(self, blank: Stretch, history: History) -> Proposal:
        return held(self.order, None, blank.rounds)

    def update(self, shown: Stretch, history: History) -> Proposal:
        fading = self.fading if shown.timeline.even else self.with_costs
        orders = shown.backend.run(follow_recent, self.scores, self.order, shown, fading)
        return Proposal([Plan(orders[:, :, None])])
