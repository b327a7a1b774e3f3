"""An order for boxes that come, go and change in cost, brought up to date in every round."""

from typing import NamedTuple

from torch import Tensor

from torchpandora_kernels.arguments import Plan, unpack
from torchpandora_kernels.records import Record

from ...problem.stretch import Stretch
from ..costs import LEAST_COST
from ..state import running, sums
from .base import Context, Expert, Proposal, held, positive_costs
from .fitted.history import History


class Pooled(Record):
    """Sums over all the boxes."""

    appearances: Tensor
    hits: Tensor
    first_appearances: Tensor
    first_hits: Tensor
    paid: Tensor


class RatesTuning(NamedTuple):
    """See `auto`. Without `newcomers`, first appearances lean towards the rate of all the boxes."""

    prior: float
    newcomers: float | None


class Rates(Expert):
    """Rank boxes by hit rate over mean cost.

    A box's k-th appearance weighs k, so the later ones count most, however seldom it is there. A round with no
    feasible selection counts too. The rate leans towards that of all the boxes, by `prior` appearances. A new box has
    the mean cost, and the rate of the boxes' first appearances.
    """

    in_cost_units = ("paid",)
    per_box = {"paid": 0, "seen": 0, "hits": 0}
    seen: Tensor  # [instances, boxes]: appearances
    hits: Tensor  # with those weights
    paid: Tensor  # the same
    pooled: Tensor  # [instances] of `Pooled`

    def __init__(self, context: Context, tuning: RatesTuning) -> None:
        super().__init__()
        like = context.like
        self.prior, self.newcomers = tuning
        self.keep(**{name: sums(like, like.shape[-1]) for name in self.per_box}, pooled=sums(like, len(Pooled.fields)))

    def plan(self, blank: Stretch, history: History) -> Proposal:
        order = self._ranked(blank, *(buffer[:, None] for buffer in self._sums()))
        return held(order[:, 0], None, blank.rounds)

    def update(self, shown: Stretch, history: History) -> Proposal:
        there = shown.costs >= 0
        hit = unpack(shown.survey.useful, shown.values.shape[-1])
        charges = shown.costs.where(there, 0)
        seen = running(self.seen, there)
        hits = running(self.hits, hit * seen[:, 1:])
        paid = running(self.paid, charges * seen[:, 1:])
        new = there & (seen[:, 1:] == 1)
        terms = Pooled.of(appearances=there, hits=hit, first_appearances=new, first_hits=new & hit, paid=charges)
        paths = seen, hits, paid, running(self.pooled, terms.packed.sum(2))
        for buffer, path in zip(self._sums(), paths, strict=True):
            buffer.copy_(path[:, -1])
        return Proposal([Plan(self._ranked(shown, *(path[:, :-1] for path in paths))[:, :, None])])

    def _sums(self) -> tuple[Tensor, ...]:
        return self.seen, self.hits, self.paid, self.pooled

    def _ranked(self, stretch: Stretch, seen: Tensor, hits: Tensor, paid: Tensor, pooled: Tensor) -> Tensor:
        """Orders [instances, rounds, boxes], from the sums before each round."""
        overall = Pooled(pooled[:, :, None])
        usual_rate = (overall.hits + 0.5) / (overall.appearances + 1)
        usual_cost = overall.paid / overall.appearances.clamp(min=1)
        mass = seen * (seen + 1) / 2  # the sum of its weights
        rate = hits.addcmul(seen, usual_rate, value=self.prior) / mass.add(seen, alpha=self.prior)
        imagined = usual_rate if self.newcomers is None else self.newcomers
        rate = rate.where(seen > 0, (overall.first_hits + imagined) / (overall.first_appearances + 1))
        cost = (paid / mass).where(seen > 0, usual_cost).add(usual_cost, alpha=LEAST_COST)
        ratio = rate / cost.where(usual_cost > 0, positive_costs(stretch)[:, None])
        return ratio.argsort(dim=-1, descending=True, stable=True).int()

    def rescale(self, ratio: Tensor) -> None:
        super().rescale(ratio)
        Pooled(self.pooled).paid.mul_(ratio)
