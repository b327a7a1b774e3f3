"""When a learner with bandit feedback opens every box. No schedule looks at the round that it decides."""

import math

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.records import Totals

from ...problem import host
from ...problem.randomness import Purpose, derive, unit
from ...problem.stretch import Stretch
from ..experts.base import Context
from ..renewal import Renewal
from ..state import Stateful, running, sums


def paper_interval(n: int, horizon: int) -> int:
    """The interval of the paper's Theorem 4.1, (n / (2L + sqrt(ln n)))^(2/3) T^(1/3), with L = n."""
    return max(1, round((n / (2 * n + math.sqrt(math.log(n)))) ** (2 / 3) * horizon ** (1 / 3)))


def _powers(stretch: Stretch, power: float) -> Tensor:
    """t^power for each round, with t counted from 1."""
    return host.send((np.array(stretch.numbers) + 1.0) ** power, stretch.keys.device, stretch.values.dtype)


class Schedule(Stateful):
    def weights(self, stretch: Stretch) -> Tensor:
        """[instances, rounds]: 0 in an ordinary round; in one that explores, a constant over its probability."""
        raise NotImplementedError

    def observe(self, shown: Stretch, totals: Totals, revealed: bool) -> None:
        """Take in what the rounds [instances, rounds] came to."""


class Intervals(Schedule):
    """One uniformly random round in each interval. With no `length`, it is the paper's for twice the past."""

    def __init__(self, n: int, length: int | None) -> None:
        super().__init__()
        self.n = n
        self.length = length

    def weights(self, stretch: Stretch) -> Tensor:
        rows = []
        for t in stretch.numbers:
            epoch = 0 if self.length else 1 << t.bit_length() >> 1
            length = self.length or paper_interval(self.n, max(1, 2 * epoch))
            first = t - (t - epoch) % length
            size = self.length or min(length, max(1, 2 * epoch) - first)
            rows.append((first, t - first, size, 1 if self.length else size))
        starts, offset, sizes, weight = host.send(np.array(rows), stretch.keys.device).T
        return (
            ((derive(derive(stretch.keys, Purpose.EXPLORATION)[:, None], starts) >> 1) % sizes == offset) * weight
        ).to(stretch.values.dtype)


class CoinFlips(Schedule):
    """Round t explores with probability `first` t^(−power)."""

    def __init__(self, first: float, power: float) -> None:
        super().__init__()
        self.first = first
        self.power = power

    def weights(self, stretch: Stretch) -> Tensor:
        weight = _powers(stretch, self.power)
        return weight * (unit(stretch.round_keys(Purpose.EXPLORATION), weight.dtype) * weight < self.first)


class ShareOfOpenings(Schedule):
    """Round t explores with probability r t^(−1/3), where r is `share` times a usual round's part of all the openings.

    So exploring is a small and vanishing part of what is paid, however dear one box is, and grows if the plans go
    wrong. What a usual round spends is measured again as the rounds grow fourfold. It counts as at least what the
    cheapest box costs, for each box selected.
    """

    in_cost_units: tuple[str, ...] = ("spent", "usual")
    usual: Tensor  # [instances, 1]: what a usual round spends
    spent: Tensor  # [instances]: on the openings of the ordinary rounds since that was measured
    rounds: Tensor  # and their number

    def __init__(self, context: Context, share: float) -> None:
        super().__init__()
        self.share = share
        self.keep(usual=torch.zeros_like(context.like[:, :1]), spent=sums(context.like), rounds=sums(context.like))

    def pause(self, start: int) -> float:
        return max(16, Renewal(doublings=2, longest=4096).next(0, start))

    def _rate(self, stretch: Stretch) -> Tensor:
        costs = stretch.timeline.weights
        usual = self.usual.maximum(stretch.rank * costs.amin(-1, keepdim=True))
        return self.share * (usual / costs.sum(-1, keepdim=True)).clamp(max=1)

    def _measured(self, usual: Tensor, shown: Stretch) -> None:
        self.usual.copy_(usual)

    def weights(self, stretch: Stretch) -> Tensor:
        chance = self._rate(stretch) * _powers(stretch, -1 / 3)
        return (self.share / chance).where(unit(stretch.round_keys(Purpose.EXPLORATION), chance.dtype) < chance, 0)

    def observe(self, shown: Stretch, totals: Totals, revealed: bool) -> None:
        counted = ((shown.weight == 0) | revealed) & totals.cost.isfinite()
        self.spent.copy_(running(self.spent, totals.spent * counted)[:, -1])
        self.rounds += counted.sum(1)
        if shown.numbers.stop == self.pause(shown.start):
            self._measured((self.spent / self.rounds.clamp(min=1))[:, None], shown)
            self.spent.zero_()
            self.rounds.zero_()
