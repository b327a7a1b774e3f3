"""One instance's distinct rounds on the host, as the integer programs take them."""

import dataclasses
import functools

from torch import Tensor

from ...problem.constraints import Constraint
from ..batch import Batch, sum_in_order
from .distinct import distinct


@dataclasses.dataclass(frozen=True)
class Scenarios:
    """The distinct solvable rounds [S, n] in units of the mean opening cost, and the share of each."""

    values: Tensor
    shares: Tensor
    constraint: Constraint
    charges: Tensor  # [n], or [S, n] if they differ between rounds; 0 for an absent box
    unit: float

    @classmethod
    def of(cls, one: Batch, most: int) -> "Scenarios | None":
        """None if the instance has more than `most` distinct rounds, or no solvable one."""
        few, merged = distinct(one, most)
        rounds = merged.read(slice(None))
        counts = rounds.weight[0].cpu()
        if not (bool(few) and counts.any()):
            return None
        kept = slice(int(counts.count_nonzero()))
        shares, charges = counts[kept] / counts.sum(), rounds.costs.cpu()
        if charges.ndim > 1:
            charges = charges[0, 0] if bool((charges[0, kept] == charges[0, 0]).all()) else charges[0, kept]
        unit = float(sum_in_order((shares[:, None] * charges).view(1, -1))) / one.n if charges.ndim > 1 else None
        unit = (
            float(charges.max() if charges.min() == charges.max() else charges.mean()) if unit is None else unit
        ) or 1
        constraint = rounds.constraint.map(lambda k: k[0, kept].cpu())
        return cls(rounds.values[0, kept].cpu() / unit, shares, constraint, charges / unit, unit)

    @property
    def n(self) -> int:
        return self.values.shape[1]

    @functools.cached_property
    def even(self) -> bool:
        return bool((self.charges == 1).all())

    @functools.cached_property
    def cover(self) -> bool:
        return bool(((self.values == 0) | self.values.isinf()).all())

    @functools.cached_property
    def mean_charges(self) -> Tensor:
        return self.charges if self.charges.ndim == 1 else self._mean(self.charges)

    @functools.cached_property
    def cheapest(self) -> Tensor:
        return self.constraint.price(self.values)

    @functools.cached_property
    def floor(self) -> float:
        """The mean price of the cheapest selection, which every policy pays."""
        return float(self._mean(self.cheapest[:, None]))

    def _mean(self, table: Tensor) -> Tensor:
        return sum_in_order((self.shares[:, None] * table)[None])[0]

    def subset(self, index: Tensor) -> "Scenarios":
        """Some scenarios, with their shares unchanged, at the mean charges of all."""
        return Scenarios(
            self.values[index], self.shares[index], self.constraint.at(index), self.mean_charges, self.unit
        )
