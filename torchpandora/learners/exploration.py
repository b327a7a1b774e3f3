"""When a learner with bandit feedback opens every box. Schedules depend on the seed alone, never on values."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from ..problem import host
from ..problem.randomness import Purpose, derive, unit
from ..problem.stretch import Stretch


def paper_interval(n: int, horizon: int) -> int:
    """The interval of the paper's bandit theorem, (n / (2L + sqrt(ln n)))^(2/3) T^(1/3), with L = n."""
    return max(1, round((n / (2 * n + math.sqrt(math.log(n)))) ** (2 / 3) * horizon ** (1 / 3)))


def _draws(stretch: Stretch, counters: Tensor) -> Tensor:
    return derive(derive(stretch.keys, Purpose.EXPLORATION)[:, None], counters)


@dataclasses.dataclass(frozen=True)
class Intervals:
    """One uniformly random round in each interval. With no `length`, it is the paper's for twice the past."""

    n: int
    length: int | None

    def weights(self, stretch: Stretch) -> Tensor:
        """[instances, rounds]: 0 in an ordinary round, else the round's weight in the learner's sums."""
        rows = []
        for t in stretch.numbers:
            epoch = 0 if self.length else 1 << t.bit_length() >> 1
            length = self.length or paper_interval(self.n, max(1, 2 * epoch))
            first = t - (t - epoch) % length
            size = self.length or min(length, max(1, 2 * epoch) - first)
            rows.append((first, t - first, size, 1 if self.length else size))
        starts, offset, sizes, weight = host.send(np.array(rows), stretch.keys.device).T
        return (((_draws(stretch, starts) >> 1) % sizes == offset) * weight).to(stretch.values.dtype)

    def margin(self, rounds: range) -> list[float]:
        return [1.0] * len(rounds)


@dataclasses.dataclass(frozen=True)
class Coins:
    """Round t explores with probability `first` t^(−power), and weighs t^power, which makes sums unbiased."""

    first: float
    power: float

    def weights(self, stretch: Stretch) -> Tensor:
        rounds, device, dtype = stretch.numbers, stretch.keys.device, stretch.values.dtype
        weight = host.send(np.array([(t + 1) ** self.power for t in rounds]), device, dtype)
        numbers = torch.arange(rounds.start, rounds.stop, device=device)
        return weight * (unit(_draws(stretch, numbers), dtype) * weight < self.first)

    def margin(self, rounds: range) -> list[float]:
        """The standard deviation of the summed weights so far: the size of a lead that is only noise."""
        return [math.sqrt(1 + self.first * t ** (1 + self.power) / (1 + self.power)) for t in rounds]
