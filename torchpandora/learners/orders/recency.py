"""Orders that follow the latest rounds, for data that drifts or switches."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Fading, Plan, Timeline
from torchpandora_kernels.constants import FORGOTTEN

from ...backends import Trial, operation
from ...problem.stretch import Stretch, unpack
from ...problem.timeline import in_order
from ..buffers import Change
from ..history import History
from ..proposer import Candidate, Context, Entry, Proposal, Proposer, member, policy, retired


def _trial(scores: Tensor, order: Tensor, stretch: Stretch, fading: Fading) -> tuple[object, ...]:
    small = stretch.miniature(2)
    boxes = torch.arange(order.shape[1], dtype=torch.int32, device=order.device)
    return (1 / (2 + boxes).to(scores.dtype)).repeat(2, 1), boxes.repeat(2, 1), small, fading


@operation(stepwise=True, trial=Trial(_trial, state=lambda scores, order, *_: (scores, order)))
def follow_recent(scores: Tensor, order: Tensor, stretch: Stretch, fading: Fading) -> Tensor:
    """Each round's order [instances, rounds, boxes]. `order`, and `scores` by place in it, are updated in place."""
    orders = order.new_empty(stretch.values.shape)
    for r in range(stretch.rounds):
        orders[:, r] = order
        useful = unpack(stretch.survey.useful[:, r], order.shape[-1]).gather(-1, order.long())
        surplus = (useful.cumsum(-1) - stretch.needs[:, r, None]).clamp(min=0).to(scores.dtype)
        raised = fading.fade * scores + fading.keep**surplus * useful / in_order(stretch.timeline.costs, order)
        raised, places = raised.where(raised > FORGOTTEN, 0).sort(dim=-1, descending=True, stable=True)
        order.copy_(order.gather(-1, places).where(stretch.usable[:, r, None], order))
        scores.copy_(raised.where(stretch.usable[:, r, None], scores))
    return orders


class Recency(Proposer):
    """Sort by a score that fades by `fade` a round and gains 1 / cost for each useful box that a search would take.

    Useful boxes further down gain `keep` times that, `keep`², and so on. With both 0 this is move-to-front.
    """

    orders = ("order",)
    order: Tensor
    scores: Tensor

    def __init__(self, c: Context, fading: Fading, with_costs: Fading | None = None) -> None:
        super().__init__()
        self.fading, self.with_costs = fading, with_costs or fading
        self.register_buffer("order", c.cheapest_first())
        self.register_buffer("scores", torch.zeros_like(c.like))

    def inherit(self, old: Any, change: Change) -> None:
        self.order, places = change.order(old.order)
        self.scores = torch.nn.functional.pad(old.scores.gather(-1, places), (0, change.added))

    def adapt(self, before: Timeline, c: Context) -> None:
        """Scores are for the cost. Among boxes that have none, the cheapest go first."""
        costs = in_order(c.timeline.costs, self.order)
        scores, places = self.scores * in_order(before.costs, self.order) / costs, costs.argsort(dim=-1, stable=True)
        self.scores, ranked = scores.gather(-1, places).sort(dim=-1, descending=True, stable=True)
        self.order = self.order.gather(-1, places.gather(-1, ranked))

    def steady(self, blank: Stretch) -> float:
        return math.inf

    def propose(self, stretch: Stretch, history: History) -> Proposal:
        fading = self.fading if stretch.timeline.even else self.with_costs
        orders = stretch.backend.run(follow_recent, self.scores, self.order, stretch, fading)
        return Proposal([Plan(orders[:, :, None])])


@member("recent", 30)
def _recent(c: Context) -> Entry:
    return Entry(Recency(c, Fading(0.98, 0.5)), [Candidate("recent", doubt=c.likely * (1 + c.by_prior))])


@member("latest", 32, lambda c: c.edition > 1 and not c.bandit)
def _latest(c: Context) -> Entry:
    return Entry(Recency(c, Fading(0.9, 0.5)), [Candidate("latest", doubt=1.5 * c.likely)])


@policy("move-to-front")
@member("move-to-front", 60, retired)
def _move_to_front(c: Context) -> Entry:
    # With unequal costs, a dear box that keeps hitting must not hide the cheap ones behind it.
    return Entry(Recency(c, Fading(0.0, 0.0), Fading(0.5, 1.0)), [Candidate("move-to-front", doubt=c.unlikely)])
