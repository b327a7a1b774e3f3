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
from ..problem.costs import Fixed, unit_of
from ..problem.extras import Chunk
from ..problem.intake import Data
from ..problem.stretch import Stretch
from ..relaxations.dispatch import GAP, ITERATIONS, relax_rounds

_PIECES = 4  # the kernel's threads share the scenarios; a fixed split keeps the sums the same


def _distinct(rows: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    # Rows compared as bytes sort far faster than rows compared number by number.
    packed = rows.contiguous().numpy().view(np.dtype((np.void, rows.shape[1] * 8))).ravel()
    _, first, inverse = np.unique(packed, return_index=True, return_inverse=True)
    return rows[first], torch.from_numpy(np.bincount(inverse, counts.numpy(), len(first)))


def charges_of(chunk: Chunk, opening_cost: Fixed) -> Tensor:
    """What opening each box costs, and 0 where it is absent: [boxes], or like the values."""
    values, (costs, available, *_) = chunk.values, chunk.extras
    costs = values.new_tensor(opening_cost).expand(values.shape[-1]) if costs is None else costs.to(values.dtype)
    return costs if available is None else costs * available


@dataclasses.dataclass(frozen=True)
class Scenarios:
    """The distinct solvable rounds [S, n] in units of the mean opening cost, and the share of each."""

    values: Tensor
    shares: Tensor
    constraint: Constraint
    charges: Tensor  # [n], or [S, n] if they differ between rounds; 0 for an absent box

    @classmethod
    def of(cls, data: Data, instance: int) -> tuple["Scenarios", float]:
        """The scenarios, and their unit."""
        n, fixed, varies, pieces = data.source.shape[-1], data.opening_cost or 1.0, data.extras.varies, []
        for chunk in data.pieces(instance):
            values, local, charges = chunk.values, chunk.constraint, charges_of(chunk, fixed)
            parts = values, charges.expand(values.shape)[..., : n * varies], local.needed(values[..., :1]).double()
            rows = torch.cat(parts, -1)[local.price(values).isfinite()]
            pieces.append(_distinct(rows, rows.new_ones(len(rows))))
        rows, counts = pieces[0] if len(pieces) == 1 else _distinct(*map(torch.cat, zip(*pieces, strict=True)))
        shares, unit = counts / counts.sum(), unit_of(fixed)
        if varies and len(rows):
            charges = rows[:, n:-1]
            unit = float(np.einsum("s,si->", shares.numpy(), charges.numpy())) / n or 1.0
            charges = charges[0] if bool((charges == charges[0]).all()) else charges
        constraint = data.constraint.map(lambda _: rows[:, -1].long())
        return cls(rows[:, :n] / unit, shares, constraint, charges / unit), unit

    @functools.cached_property
    def even(self) -> bool:
        return bool((self.charges == 1).all())

    @functools.cached_property
    def mean_charges(self) -> Tensor:
        return self.charges if self.charges.ndim == 1 else self.mean(self.charges)

    def paid(self, order: Tensor) -> Tensor:
        """[n] or [S, n]: the cost of the openings, after each."""
        return self.charges[..., order].cumsum(-1)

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
        charges = self.charges if self.charges.ndim == 1 else self.charges[index]
        return Scenarios(self.values[index], self.shares[index], self.constraint.at(index), charges)

    def prices(self, order: Tensor) -> Tensor:
        """[S, n]: the price after each opening."""
        return self.constraint.prices(self.values, order.expand(self.values.shape))

    def order_cost(self, order: Tensor) -> float:
        return float(self.mean((self.paid(order) + self.prices(order)).amin(-1)))

    def greedy_order(self) -> Tensor:
        """Next comes the box in a near-cheapest selection in the most weight of unserved rounds, for its cost."""
        values, constraint = self.values, self.constraint
        useful = (values <= values.where(constraint.basis(values), 0).amax(-1, keepdim=True) + 1).double()
        missing = constraint.needed(self.shares).double()
        scores, order = self.mean(useful * (1 / missing[:, None] + 1e-9)), []
        costs = self.mean_charges.clamp(min=1e-9)
        while missing.any():
            order.append(box := int((scores / costs).argmax()))
            hit = (useful[:, box] * missing > 0).nonzero()[:, 0]
            change = (1 / (missing[hit] - 1)).nan_to_num(posinf=0) - 1 / missing[hit]
            scores += self.subset(hit).mean(useful[hit] * change[:, None])
            missing[hit] -= 1
            scores[box] = -math.inf
        return torch.cat(
            [torch.tensor(order), (scores / costs).argsort(descending=True, stable=True)[: self.n - len(order)]]
        )

    def insertion_costs(self, rest: Tensor, box: Tensor) -> Tensor:
        """The cost of each place for `box` among `rest`: a search stops before it, or with it among those opened."""
        last, first = torch.cat([rest, box]), torch.cat([box, rest])
        without = (self.paid(last) + self.prices(last)).cummin(-1).values[:, :-1]
        including = (self.paid(first) + self.prices(first)).flip(-1).cummin(-1).values.flip(-1)
        return self.mean(including.minimum(torch.nn.functional.pad(without, (1, 0), value=math.inf)))

    def least_cost(self) -> float:
        """Of opening in each round just the selection that is then cheapest."""
        return float(self.mean(self.constraint.price(self.values + self.charges)))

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

    def set_charges(self, sets: Tensor) -> Tensor:
        """[S or 1, sets]: the cost of opening each of `sets` [sets, n]."""
        return torch.from_numpy(np.einsum("si,ki->sk", self.charges.view(-1, self.n).numpy(), sets.double().numpy()))

    def set_prices(self, sets: Tensor) -> Tensor:
        """[S, sets]: the price of each of `sets` [sets, n]."""
        pieces = sets.split(max(1, 2**22 // self.values.numel()))
        return torch.cat([self.constraint.price(self.values[:, None].where(some, math.inf)) for some in pieces], 1)


def all_subsets(n: int) -> Tensor:
    """[2^n, n]: row s holds the bits of s."""
    return (torch.arange(2**n)[:, None] & 2 ** torch.arange(n)) > 0
