"""One instance's rounds, reduced to what a fixed policy's mean cost depends on."""

import dataclasses
import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Timeline

from ..backends import Backend
from ..problem.constraints import Constraint
from ..problem.sources import Source
from ..problem.stretch import Stretch
from ..relaxations.dispatch import GAP, ITERATIONS, relax_rounds
from ..stopping.play import openings

_PIECES = 4  # the kernel's threads share the scenarios; a fixed split keeps the sums the same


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

    @property
    def work(self) -> int:
        """Of one pass over the rounds, in cells."""
        return self.values.numel() * (1 if self.constraint.uniform else self.n)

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

    def greedy_order(self) -> Tensor:
        """Next comes the box that is in a near-cheapest selection in the most weight of unserved rounds."""
        values, constraint = self.values, self.constraint
        useful = (values <= values.where(constraint.basis(values), 0).amax(-1, keepdim=True) + 1).double()
        missing = constraint.needed(self.shares).double()
        scores, order = self.mean(useful * (1 / missing[:, None] + 1e-9)), []
        while missing.any():
            order.append(box := int(scores.argmax()))
            hit = (useful[:, box] * missing > 0).nonzero()[:, 0]
            change = (1 / (missing[hit] - 1)).nan_to_num(posinf=0) - 1 / missing[hit]
            scores += self.subset(hit).mean(useful[hit] * change[:, None])
            missing[hit] -= 1
            scores[box] = -math.inf
        return torch.cat([torch.tensor(order), scores.argsort(descending=True, stable=True)[: self.n - len(order)]])

    def insertion_costs(self, rest: Tensor, box: Tensor) -> Tensor:
        """The cost of each place for `box` among `rest`: a search stops before it, or with it among those opened."""
        steps = openings(self.values)
        without = (steps + self.prices(torch.cat([rest, box]))).cummin(-1).values[:, :-1]
        including = (steps + self.prices(torch.cat([box, rest]))).flip(-1).cummin(-1).values.flip(-1)
        return self.mean(including.minimum(torch.nn.functional.pad(without, (1, 0), value=math.inf)))

    def least_cost(self) -> float:
        """Of the cheapest selections, and the openings that they take."""
        return float(self.mean(self.cheapest + self.constraint.needed(self.shares)))

    def minorant(self, x: Tensor, timeline: Timeline) -> tuple[float, Tensor]:
        """(a, G) with Σ share g(y) >= a + <G, y> for every y on the timeline, tight near x."""
        count = len(self.values)
        index = torch.arange(-(-count // _PIECES) * _PIECES).view(_PIECES, -1)
        shares, index = self.shares[index % count] * (index < count), index % count
        rounds = Stretch.unplayed(self.values[index], self.constraint.at(index), timeline, Backend("numba"), shares)
        value, slope, gap = rounds.backend.run(relax_rounds, x.expand(_PIECES, -1, -1), rounds, GAP, ITERATIONS)
        return float((shares * (value - gap)).numpy().sum() - (slope * x).numpy().sum()), slope.sum(0)

    def affordable(self, slots: int, most: int) -> tuple["Scenarios", float, int]:
        """The scenarios to relax, the `least_cost` of the others, and how many minorants take a few seconds."""
        n, count = self.n, len(self.values)
        if self.constraint.one_box:
            each = n * slots / 16 + 20 * n
        elif self.constraint.groups:
            each = n * slots * (1 if self.cover else 30) * len(self.constraint.groups)
        elif self.constraint.span:
            each = n * n * slots * (40 if self.cover else 10)
        else:
            each = 100 * n**4 + 2e8 / count  # a solver in torch has a large fixed cost
        steps = int(min(most, 3e9 / (each * count + 2 * n * slots**2)))
        count, heaviest = (
            count if steps >= 3 else max(1, int(1e9 / each)),
            self.shares.argsort(descending=True, stable=True),
        )
        others = self.subset(heaviest[count:]).least_cost() if count < len(heaviest) else 0.0
        return self.subset(heaviest[:count]), others, max(steps, 3)

    def set_prices(self, sets: Tensor) -> Tensor:
        """[S, sets]: the price of each of `sets` [sets, n]."""
        pieces = sets.split(max(1, 2**22 // self.values.numel()))
        return torch.cat([self.constraint.price(self.values[:, None].where(some, math.inf)) for some in pieces], 1)


def all_subsets(n: int) -> Tensor:
    """[2^n, n]: row s holds the bits of s."""
    return (torch.arange(2**n)[:, None] & 2 ** torch.arange(n)) > 0
