"""One charge for each box, which a certificate needs where opening costs vary or are far apart.

Any charges will do. A search pays at least the charges of the boxes that it opens, plus what the selected boxes cost
above theirs, less the round's *shortfall*: the sum of what its boxes cost below their charges.
"""

import dataclasses
import math

import torch
from torch import Tensor

from ...problem.costs import LEAST_SHARE
from ...problem.extras import Chunk, Extras
from ...problem.stretch import Stretch
from ..batch import Batch, charges_of
from ..greedy_order import mean_charges
from ..solution import Solution, benchmark_cost

_SAMPLE = 1024  # the rounds from which quantiles are taken
_DEAR = 8  # times the median box's charge
_BYTES = 96


def _quantiles(batch: Batch, levels: tuple[float, ...]) -> Tensor:
    """[levels, N, boxes]: of what each box costs in the solvable rounds of a sample."""
    sample, found = batch.exactly().sample(_SAMPLE), []
    for some in sample.groups(_BYTES):
        stretch = sample.at(some).read(slice(None))
        ranked = stretch.costs.where(stretch.usable[..., None], math.inf).sort(1).values
        last = (stretch.usable.sum(1) - 1).clamp(min=0)[:, None, None].expand(-1, 1, batch.n)
        found.append(torch.stack([ranked.gather(1, (last * level).long())[:, 0] for level in levels]))
    return torch.cat(found, 1).nan_to_num(posinf=0)


def _without_dear(charges: Tensor) -> Tensor:
    """A box far dearer than the median is charged as the dearest of the others is."""
    middle = (2 * charges.shape[1] - 1 - charges.count_nonzero(1)[:, None]) // 2
    modest = charges <= _DEAR * charges.sort(1).values.gather(1, middle)
    return charges.minimum((charges * modest).amax(1, keepdim=True))


def _positive(charges: Tensor) -> Tensor:
    """The projection needs charges above 0."""
    return charges.maximum(LEAST_SHARE * charges.amax(1, keepdim=True)).where(charges.any(1, keepdim=True), 1)


def charges_to_try(batch: Batch) -> list[Tensor]:
    """Each is [N, boxes] in float64.

    The median suits a few unusual rounds, and a low quantile costs that always vary.
    """
    varies = batch.data.extras.varies
    plain = _quantiles(batch, (1 / 2, 1 / (2 * batch.n), 0)) if varies else mean_charges(batch)[None]
    return [_positive(own) for charges in plain for own in (charges, _without_dear(charges))]


def _shortfall(charges: Tensor, costs: Tensor) -> Tensor:
    """[N, rounds or 1], for costs [boxes] or [N, rounds, boxes]."""
    return (charges[:, None] - costs).clamp(min=0).cumsum(-1)[..., -1]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Charged(Batch):
    """A batch with `charges` [N, boxes]. A round with a shortfall above `tolerated` [N] is read as unsolvable.

    Such a round is set aside, so that it can take no more from the bound than its own share.
    """

    charges: Tensor
    tolerated: Tensor

    @classmethod
    def of(cls, batch: Batch, charges: Tensor, tolerated: Tensor) -> "Charged":
        fields = {field.name: getattr(batch, field.name) for field in dataclasses.fields(Batch)}
        return cls(**fields, charges=charges, tolerated=tolerated)

    def at(self, index: Tensor | slice) -> "Charged":
        return self.of(super().at(index), self.charges[index], self.tolerated[index])

    def _chunk(self, some: slice) -> Chunk:
        chunk = super()._chunk(some)
        if not self.data.extras.varies:
            return chunk
        costs = charges_of(chunk.to(self.charges), self.data.opening_cost or 1.0)
        kept = _shortfall(self.charges, costs) <= self.tolerated[:, None]
        return chunk._replace(values=chunk.values.where(kept[..., None], math.inf))

    def totals(self, start: Solution) -> Tensor:
        """[N, 2], over the rounds that are kept: their shortfall, and what `start` pays at these charges."""

        def terms(stretch: Stretch, some: slice) -> Tensor:
            charges = self.charges[some, None]
            values = stretch.values + (stretch.costs - charges).clamp(min=0)
            charged = dataclasses.replace(stretch, values=values, extras=Extras(charges.expand_as(values).contiguous()))
            paid = benchmark_cost(charged, start.at(some))
            return torch.stack([_shortfall(self.charges[some], stretch.costs).expand_as(paid), paid], -1)

        return self.exactly().total(terms, _BYTES)
