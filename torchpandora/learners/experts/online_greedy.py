"""The online greedy algorithm (Streeter and Golovin, NeurIPS 2008)."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan

from ...problem.randomness import Purpose
from ...problem.stretch import Stretch
from ..state import BoxChange, running, sums
from .base import Context, Expert, Proposal, positive_costs
from .fitted.history import History


class OnlineGreedyTuning(NamedTuple):
    """See `auto`."""

    depth: int
    rate: float
    cap: float


class OnlineGreedy(Expert):
    """One Hedge over the boxes for each position. A box that is drawn twice keeps its first place.

    A position rewards each box by what it would have added to the boxes drawn before it, over its cost. The boxes that
    no position draws follow by their rewards at the first.
    """

    rewards: Tensor  # [instances, positions, boxes], summed
    energy: Tensor  # [instances, positions]: the summed squares of each round's largest reward, which set Hedge's rate

    def __init__(self, context: Context, tuning: OnlineGreedyTuning) -> None:
        super().__init__()
        self.tuning = tuning
        depth = min(context.n, max(tuning.depth, 4 * context.constraint.rank))
        self.keep(rewards=sums(context.like, depth, context.n), energy=sums(context.like, depth))

    def inherit(self, old: Any, change: BoxChange) -> None:
        """Shrinking the past leaves each Hedge's draws as they were, and lets new boxes catch up."""
        depth, shrink = min(self.energy.shape[1], old.energy.shape[1]), 16 if change.added else 1
        self.rewards[:, :depth] = change.columns(old.rewards[:, :depth], 0) / shrink
        self.energy[:, :depth] = old.energy[:, :depth] / shrink**2

    def plan(self, blank: Stretch, history: History) -> Proposal:
        return self._drawn(blank, learning=False)

    def update(self, shown: Stretch, history: History) -> Proposal:
        return self._drawn(shown, learning=True)

    def _drawn(self, stretch: Stretch, learning: bool) -> Proposal:
        """A position's rewards depend on the earlier positions alone, so each takes all the rounds at once."""
        depth, n = self.rewards.shape[1:]
        draws = stretch.draws(Purpose.ORDER, depth).to(self.energy.dtype)
        costs = positive_costs(stretch)
        worth = (stretch.weight * stretch.usable)[..., None] * (costs.mean(-1, keepdim=True) / costs)[:, None]
        rows = stretch.shortfalls.div(self.tuning.cap * n).clamp(max=1)
        level = torch.ones_like(rows[..., :1])
        places = draws.new_full((*draws.shape[:3], n), depth)
        for position in range(depth):
            falls = (level - rows).clamp(min=0) * (places[:, :, 0] >= position)
            gains = falls * worth
            rewards = running(self.rewards[:, position], gains)
            energy = running(self.energy[:, position], gains.amax(-1) ** 2)
            if learning:
                self.rewards[:, position], self.energy[:, position] = rewards[:, -1], energy[:, -1]
            if not position:
                places[:] = (depth + 1 / (1 + rewards[:, :-1]))[:, :, None]
            rate = (self.tuning.rate * math.log(n) / energy[:, :-1, None].clamp(min=1e-30)).sqrt()
            chances = (rate * rewards[:, :-1]).softmax(-1).cumsum(-1)
            boxes = torch.searchsorted(chances, draws[..., position].contiguous()).clamp(max=n - 1)[..., None]
            places.scatter_(-1, boxes, places.gather(-1, boxes).clamp(max=position))
            level = level - falls.gather(-1, boxes[:, :, 0]) / stretch.needs[..., None].clamp(min=1)
        return Proposal([Plan(places.argsort(dim=-1, stable=True).int())])
