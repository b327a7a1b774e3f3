"""Orders that follow the latest rounds, for data that drifts or switches."""

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Fading, Plan
from torchpandora_kernels.constants import FORGOTTEN

from ...backends import Trial, operation
from ...problem.stretch import Stretch, unpack
from ..history import History
from ..proposer import Candidate, Context, Entry, Proposal, Proposer, member, policy, retired


def _trial(scores: Tensor, order: Tensor, stretch: Stretch, fading: Fading) -> tuple[object, ...]:
    small = stretch.miniature(2)
    fresh = Recency(small.values[:, 0], fading)
    return fresh.scores, fresh.order, small, fading


@operation(stepwise=True, trial=Trial(_trial, calls=2))
def follow_recent(scores: Tensor, order: Tensor, stretch: Stretch, fading: Fading) -> Tensor:
    """Each round's order [instances, rounds, boxes]. `order`, and `scores` by place in it, are updated in place."""
    orders = order.new_empty(stretch.values.shape)
    for r in range(stretch.rounds):
        orders[:, r] = order
        useful = unpack(stretch.survey.useful[:, r], order.shape[-1]).gather(-1, order.long())
        surplus = (useful.cumsum(-1) - stretch.needs[:, r, None]).clamp(min=0).to(scores.dtype)
        raised = fading.fade * scores + fading.keep**surplus * useful / stretch.timeline.costs[order]
        raised, places = raised.where(raised > FORGOTTEN, 0).sort(dim=-1, descending=True, stable=True)
        order.copy_(order.gather(-1, places).where(stretch.usable[:, r, None], order))
        scores.copy_(raised.where(stretch.usable[:, r, None], scores))
    return orders


class Recency(Proposer):
    """Sort by a score that fades by `fade` a round and gains 1 / cost for each useful box that a search would take.

    Useful boxes further down gain `keep` times that, `keep`², and so on. With both 0 this is move-to-front.
    """

    order: Tensor
    scores: Tensor

    def __init__(self, like: Tensor, fading: Fading) -> None:
        super().__init__()
        self.fading = fading
        boxes = torch.arange(like.shape[-1], dtype=torch.int32, device=like.device)
        self.register_buffer("order", boxes.repeat(len(like), 1))
        self.register_buffer("scores", like.new_zeros(like.shape))

    def propose(self, stretch: Stretch, history: History) -> Proposal:
        orders = stretch.backend.run(follow_recent, self.scores, self.order, stretch, self.fading)
        return Proposal([Plan(orders[:, :, None])])


@member("recent", 30)
def _recent(c: Context) -> Entry:
    return Entry(Recency(c.like, Fading(0.98, 0.5)), [Candidate("recent", doubt=c.likely)])


@policy("move-to-front")
@member("move-to-front", 60, retired)
def _move_to_front(c: Context) -> Entry:
    return Entry(Recency(c.like, Fading(0.0, 0.0)), [Candidate("move-to-front", doubt=c.unlikely)])
