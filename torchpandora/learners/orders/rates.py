"""Hits for the cost, with both brought up to date in every round: for boxes that come, go and change in cost."""

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan

from ...problem.stretch import Stretch, unpack
from ..buffers import running, sums
from ..history import History
from ..ledger import FLOOR
from ..proposer import Candidate, Context, Entry, Proposal, Proposer, member

_PRIOR = 0.5  # in appearances


class Rates(Proposer):
    """Sort by the share of its appearances in which a box was useful, over its mean cost.

    A box's k-th appearance weighs k, so the later ones count most, however seldom it is there. A round with no
    feasible selection counts too. The share leans towards that of all the boxes. A new box has the mean cost, and
    the share of the boxes' first appearances.
    """

    priced, by_box = ("paid",), (("paid", 0), ("seen", 0), ("hits", 0))
    paid: Tensor  # [instances, boxes], with those weights
    seen: Tensor  # [instances, boxes]: appearances
    hits: Tensor  # [instances, boxes], with the weights
    pooled: Tensor  # [instances, 5]: appearances, their hits, first appearances, their hits; all the costs

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        for name in ("paid", "seen", "hits"):
            self.register_buffer(name, sums(like, like.shape[-1]))
        self.register_buffer("pooled", sums(like, 5))

    def rescale(self, ratio: Tensor) -> None:
        super().rescale(ratio)
        self.pooled[:, 4] *= ratio

    def propose(self, stretch: Stretch, history: History) -> Proposal:
        there, hit = (
            (stretch.charges >= 0) & (not stretch.peek),
            unpack(stretch.survey.useful, stretch.values.shape[-1]),
        )
        seen, charges = running(self.seen, there), stretch.charges.where(there, 0)
        hits, paid = running(self.hits, hit * seen[:, 1:]), running(self.paid, charges * seen[:, 1:])
        new = there & (seen[:, 1:] == 1)
        pooled = running(self.pooled, torch.stack([there, hit, new, new & hit, charges], 2).sum(-1))
        if not stretch.peek:
            for buffer, path in ((self.seen, seen), (self.hits, hits), (self.paid, paid), (self.pooled, pooled)):
                buffer.copy_(path[:, -1])

        tried, found, firsts, found_first, spent = pooled[:, :-1, :, None].unbind(2)
        seen, usual, typical = seen[:, :-1], (found + 0.5) / (tried + 1), spent / tried.clamp(min=1)
        met, mass = seen > 0, seen * (seen + 1) / 2  # the sum of its weights
        share = hits[:, :-1].addcmul(seen, usual, value=_PRIOR) / mass.add(seen, alpha=_PRIOR)
        share = share.where(met, (found_first + usual) / (firsts + 1))
        costs = (paid[:, :-1] / mass).where(met, typical).add(typical, alpha=FLOOR)
        ratio = share / costs.where(typical > 0, stretch.planned[:, None])
        return Proposal([Plan(ratio.argsort(dim=-1, descending=True, stable=True).int()[:, :, None])])

    def cells(self, blank: Stretch) -> int:
        return 28 * blank.values.shape[-1]


@member("rate", 75, lambda c: c.varies and not c.bandit)
def _rate(c: Context) -> Entry:
    # The others plan with costs that are estimated far less often, so this one starts in the lead.
    return Entry(Rates(c.like), [Candidate("rate", doubt=-4 * c.likely)])
