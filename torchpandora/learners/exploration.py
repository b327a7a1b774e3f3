"""When a learner with bandit feedback opens every box. No schedule looks at the round that it decides."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from ..problem import host
from ..problem.randomness import Purpose, derive, unit
from ..problem.stretch import Stretch
from .buffers import Part, require, running, sums

SHARE = 0.12  # round t adds about SHARE t^(−1/3) of a usual round's openings, in expectation


def paper_interval(n: int, horizon: int) -> int:
    """The interval of the paper's bandit theorem, (n / (2L + sqrt(ln n)))^(2/3) T^(1/3), with L = n."""
    return max(1, round((n / (2 * n + math.sqrt(math.log(n)))) ** (2 / 3) * horizon ** (1 / 3)))


def _draws(stretch: Stretch, counters: Tensor) -> Tensor:
    return derive(derive(stretch.keys, Purpose.EXPLORATION)[:, None], counters)


class Schedule:
    def weights(self, stretch: Stretch) -> Tensor:
        """[instances, rounds]: 0 in an ordinary round, else the round's weight in the learner's sums."""
        raise NotImplementedError

    def margins(self, shown: Stretch) -> Tensor | None:
        """[instances or 1, rounds]: the spread of the summed weights so far, or the size of a lead that is noise."""
        return None

    def note(self, shown: Stretch, totals: Tensor, reveal: bool) -> None:
        """Take in what the rounds came to, [instances, rounds, TOTALS]."""

    def pause(self, start: int) -> float:
        """The round up to which the weights are settled."""
        return math.inf


@dataclasses.dataclass(frozen=True)
class Intervals(Schedule):
    """One uniformly random round in each interval. With no `length`, it is the paper's for twice the past."""

    n: int
    length: int | None

    def weights(self, stretch: Stretch) -> Tensor:
        rows = []
        for t in stretch.numbers:
            epoch = 0 if self.length else 1 << t.bit_length() >> 1
            length = self.length or paper_interval(self.n, max(1, 2 * epoch))
            first = t - (t - epoch) % length
            size = self.length or min(length, max(1, 2 * epoch) - first)
            rows.append((first, t - first, size, 1 if self.length else size))
        starts, offset, sizes, weight = host.send(np.array(rows), stretch.keys.device).T
        return (((_draws(stretch, starts) >> 1) % sizes == offset) * weight).to(stretch.values.dtype)


@dataclasses.dataclass(frozen=True)
class Coins(Schedule):
    """Round t explores with probability `first` t^(−power), and weighs t^power, which makes sums unbiased."""

    first: float
    power: float

    def weights(self, stretch: Stretch) -> Tensor:
        rounds, device, dtype = stretch.numbers, stretch.keys.device, stretch.values.dtype
        weight = host.send(np.array([(t + 1) ** self.power for t in rounds]), device, dtype)
        numbers = torch.arange(rounds.start, rounds.stop, device=device)
        return weight * (unit(_draws(stretch, numbers), dtype) * weight < self.first)

    def margins(self, shown: Stretch) -> Tensor:
        variance = 1 + self.first * np.array([shown.numbers], float) ** (1 + self.power) / (1 + self.power)
        return host.send(np.sqrt(variance), shown.keys.device, shown.values.dtype)


class Budget(Schedule, Part):
    """Round t explores with probability r t^(−1/3), where r is SHARE times a usual round's share of all the openings.

    So exploring is a small and vanishing part of what is paid, and grows if the plans go wrong. r is set again as the
    rounds grow fourfold, is never below what rounds that open only their selection would give, and weighs in inversely.
    """

    rate: Tensor  # [instances, 1]
    totals: Tensor  # [instances, 3]: since r was set, the spending and the number of ordinary rounds; Σ weight²

    def __init__(self, like: Tensor, rank: int) -> None:
        super().__init__()
        self.least = SHARE * rank / like.shape[-1]
        self.register_buffer("rate", like.new_full((len(like), 1), self.least))
        self.register_buffer("totals", sums(like, 3))

    def rescale(self, ratio: Tensor) -> None:
        self.totals[:, 0] *= ratio

    def check(self) -> None:
        super().check()
        require(self.rate > 0, "it would never explore")

    def pause(self, start: int) -> float:
        return min(max(16, 4 ** ((start.bit_length() + 1) // 2)), (start // 4096 + 1) * 4096)

    def weights(self, stretch: Stretch) -> Tensor:
        rounds, dtype = torch.arange(stretch.start, stretch.numbers.stop, device=self.rate.device), self.rate.dtype
        chance = self.rate * host.send((np.array(stretch.numbers) + 1.0) ** (-1 / 3), rounds.device, dtype)
        return (unit(_draws(stretch, rounds), dtype) < chance) * (SHARE / chance)

    def margins(self, shown: Stretch) -> Tensor:
        return (1 + running(self.totals[:, 2], shown.weight**2)[:, :-1]).sqrt().to(self.rate.dtype)

    def note(self, shown: Stretch, totals: Tensor, reveal: bool) -> None:
        counted = ((shown.weight == 0) | reveal) & totals[..., 0].isfinite()
        terms = torch.stack([totals[..., 3] * counted, counted, shown.weight**2], -1)
        self.totals.copy_(running(self.totals, terms)[:, -1])
        if shown.numbers.stop == self.pause(shown.start):
            usual = self.totals[:, :1] / self.totals[:, 1:2].clamp(min=1)
            self.rate.copy_((SHARE * usual / shown.timeline.edges[-1]).clamp(self.least, SHARE))
            self.totals[:, :2] = 0
