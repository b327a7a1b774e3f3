"""One instance's rounds, reduced to what a fixed policy's mean cost depends on."""

import dataclasses
import functools
import math

import numpy as np
import torch
from torch import Tensor

from ..problem.constraints import Constraint
from ..problem.sources import Source
from ..stopping.play import openings


def _distinct(rows: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    # Rows compared as bytes sort far faster than rows compared number by number.
    packed = rows.contiguous().numpy().view(np.dtype((np.void, rows.shape[1] * 8))).ravel()
    _, first, inverse = np.unique(packed, return_index=True, return_inverse=True)
    return rows[first], torch.from_numpy(np.bincount(inverse, counts.numpy(), len(first)))


@dataclasses.dataclass(frozen=True)
class Scenarios:
    """The distinct solvable rounds [S, n] in units of the opening cost, and the share of each."""

    values: Tensor
    shares: Tensor
    constraint: Constraint

    @classmethod
    def of(cls, source: Source, instance: int, constraint: Constraint, opening_cost: float) -> "Scenarios":
        (rounds, n), index = source.shape[-2:], torch.tensor([instance], device=source.device)
        pieces = []
        for start in range(0, rounds, step := max(1, 2**22 // n)):
            some = slice(start, start + step)
            values = source.chunk(index, some)[0].cpu().double() / opening_cost
            local = constraint.at(instance, some).map(Tensor.cpu)
            rows = torch.cat([values, local.needed(values[:, :1]).double()], 1)[local.price(values).isfinite()]
            pieces.append(_distinct(rows, rows.new_ones(len(rows))))
        rows, counts = pieces[0] if len(pieces) == 1 else _distinct(*map(torch.cat, zip(*pieces, strict=True)))
        constraint = constraint.map(lambda _: rows[:, -1].long())
        return cls(rows[:, :-1].contiguous(), counts / counts.sum(), constraint)

    @property
    def n(self) -> int:
        return self.values.shape[1]

    @functools.cached_property
    def cheapest(self) -> Tensor:
        return self.constraint.price(self.values)

    @functools.cached_property
    def floor(self) -> float:
        """The mean price of the cheapest selection, which every policy pays."""
        return float(self.mean(self.cheapest))

    @functools.cached_property
    def cover(self) -> bool:
        return bool(((self.values == 0) | self.values.isinf()).all())

    def mean(self, per_scenario: Tensor) -> Tensor:
        """Σ share × `per_scenario` [S, ...]. Unlike torch's sums, NumPy's do not depend on the thread count."""
        return torch.as_tensor(np.einsum("s,s...->...", self.shares.numpy(), per_scenario.numpy()))

    def subset(self, index: Tensor | slice) -> "Scenarios":
        """Some scenarios, with their shares unchanged."""
        return Scenarios(self.values[index], self.shares[index], self.constraint.at(index))

    def prices(self, order: Tensor) -> Tensor:
        """[S, n]: the price after each opening."""
        return self.constraint.prices(self.values, order.expand(self.values.shape))

    def order_cost(self, order: Tensor) -> float:
        return float(self.mean((openings(self.values) + self.prices(order)).amin(-1)))

    def set_prices(self, sets: Tensor) -> Tensor:
        """[S, sets]: the price of each of `sets` [sets, n]."""
        pieces = sets.split(max(1, 2**22 // self.values.numel()))
        return torch.cat([self.constraint.price(self.values[:, None].where(some, math.inf)) for some in pieces], 1)


def all_subsets(n: int) -> Tensor:
    """[2^n, n]: row s holds the bits of s."""
    return (torch.arange(2**n)[:, None] & 2 ** torch.arange(n)) > 0
