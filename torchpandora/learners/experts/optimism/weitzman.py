"""Weitzman's rule with optimism (Agarwal, Ghuge and Nagarajan; Liu et al. 2025)."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Outcome, Plan
from torchpandora_kernels.constants import OWN

from ....problem.stretch import Stretch
from ....stopping.play import of_the_next
from ..base import Context, Expert, Observation, Proposal, held, positive_costs
from ..fitted.history import History
from ..thompson.hit_rates import block_end
from .histogram import Histogram, Optimism


class OptimisticTuning(NamedTuple):
    """See `auto`."""

    optimism: Optimism
    blocks: int
    longest: int


class OptimisticWeitzman(Expert):
    """Open by rising optimistic index, and stop when the price is within the next one.

    A box that is little known has a low index, so it explores by itself. The indices are held for a block of rounds.
    """

    def __init__(self, context: Context, tuning: OptimisticTuning) -> None:
        super().__init__()
        self.tuning = tuning
        self.changed_at = context.changed_at
        self.learns_from_play = context.bandit
        self.seen = Histogram(context.like, context.timeline.weights, tuning.optimism)

    def _block_end(self, start: int) -> int:
        return block_end(start, self.changed_at, self.tuning.blocks, self.tuning.longest)

    def block_end(self, start: int) -> float:
        return self._block_end(start) if self.learns_from_play else math.inf

    def _rule(self, stretch: Stretch) -> tuple[Tensor, Tensor]:
        """The order and its limits, [instances, boxes]."""
        indices = self.seen.indices
        order = indices.heights.argsort(dim=-1, stable=True)
        return order.int(), of_the_next(indices.limits(stretch.rank), order)

    def plan(self, blank: Stretch, history: History) -> Proposal:
        return held(*self._rule(blank), blank.rounds)

    def update(self, shown: Stretch, history: History) -> Proposal:
        if self.learns_from_play:
            return self.plan(shown, history)
        rules, sizes = [], []
        for some in shown.cut(self._block_end):
            rules.append(self._rule(shown))
            sizes.append(some.stop - some.start)
            self._learn(shown.part(some), None)
        order, limits = (torch.stack(parts, 1)[:, :, None] for parts in zip(*rules, strict=True))
        return Proposal([Plan(order, limits, OWN, rows=np.repeat(np.arange(len(sizes)), sizes))])

    def observe(self, stretch: Stretch, seen: Observation, followed: Tensor) -> None:
        self._learn(stretch, None if seen.revealed else seen.outcome)

    def _learn(self, block: Stretch, outcome: Outcome | None) -> None:
        self.seen.count(block, outcome)
        if (end := block.numbers.stop) == self._block_end(block.start):
            self.seen.fit(block, positive_costs(block), end - self.changed_at)
