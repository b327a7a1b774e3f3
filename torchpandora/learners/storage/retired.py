"""Experts and rules that only stored learners of earlier editions have. `tables/` holds their constants."""

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Beliefs, Plan
from torchpandora_kernels.constants import ROUGH

from ...problem.stretch import Stretch
from ..damage import require
from ..experts.base import Context, Expert, Observation, Proposal, positive_costs
from ..experts.fitted.greedy import Greedy, GreedyTuning
from ..experts.fitted.history import History
from ..experts.fitted.refitted import Refits
from ..experts.fitted.weitzman import Weitzman, WeitzmanTuning
from ..experts.ftrl import FTRL, FtrlTuning
from ..experts.thompson.hit_rates import HitCounts, block_end, draw_orders
from ..feedback.exploration import CoinFlips, Schedule, ShareOfOpenings


class FirstSampler(Expert):
    """Thompson sampling on Gamma(1 + hits) / (2 + openings), for the cost. It shares the learned stop."""

    learns_from_play = True

    def __init__(self, context: Context, tuning: None = None) -> None:
        super().__init__()
        self.changed_at = context.changed_at
        self.running = HitCounts(context.like)
        self.in_force = HitCounts(context.like)

    def block_end(self, start: int) -> float:
        return block_end(start, self.changed_at, 32)

    def plan(self, stretch: Stretch, history: History) -> Proposal:
        hits = 1 + self.in_force.hits.to(stretch.values.dtype)
        beliefs = Beliefs((hits / ((2 + self.in_force.opened) * positive_costs(stretch)))[:, None], hits, hits[:0])
        return Proposal([Plan(stretch.backend.run(draw_orders, beliefs, stretch))])

    def observe(self, stretch: Stretch, seen: Observation, followed: Tensor) -> None:
        floor = torch.zeros_like(stretch.weight[:, 0])
        self.running.count(stretch, None if seen.revealed else seen.outcome, self.in_force, floor)
        if stretch.numbers.stop == self.block_end(stretch.start):
            self.in_force.become(self.running)


def slow_ftrl(context: Context, tuning: FtrlTuning) -> FTRL:
    """A step size that is given is cut to a third. Its x is only ever ranked, so a rough projection serves."""
    step_size = context.step_size and context.step_size / 3
    return FTRL(context._replace(step_size=step_size, tol=max(context.tol, ROUGH), exact=False), tuning)


def early_greedy(context: Context, tuning: GreedyTuning) -> Greedy:
    """With more boxes it is fitted two or four times as often."""
    factor = 1 if context.n <= 24 else 4 if context.n > 96 and context.timeline.plain else 2
    return Greedy(context, tuning._replace(refits=Refits(factor * tuning.refits.per_doubling)))


def early_weitzman(context: Context, tuning: WeitzmanTuning) -> Weitzman:
    """With more boxes it is fitted twice as often."""
    return Weitzman(context, tuning._replace(refits=Refits((1 + (context.n > 24)) * tuning.refits.per_doubling)))


def by_coin_flips(context: Context, openings: float) -> Schedule:
    """Round t explores with the chance that adds this many `openings` times t^(−1/3)."""
    return CoinFlips(min(0.5, openings / context.n), 1 / 3)


class ShareOfSpending(ShareOfOpenings):
    """It keeps r itself, which is never below what a selection of boxes of the mean cost would give."""

    in_cost_units = ("spent",)
    rate: Tensor  # [instances, 1]

    def __init__(self, context: Context, share: float) -> None:
        super().__init__(context, share)
        self.least = share * context.constraint.rank / context.n
        self.keep(rate=self.usual + self.least)
        del self.usual

    def _rate(self, stretch: Stretch) -> Tensor:
        return self.rate

    def _measured(self, usual: Tensor, shown: Stretch) -> None:
        self.rate.copy_((self.share * (usual / shown.timeline.edges[-1])).clamp(self.least, self.share))

    def check(self) -> None:
        super().check()
        require(self.rate > 0, "it would never explore")


def by_share_of_spending(context: Context, share: float) -> Schedule:
    return ShareOfSpending(context, share)
