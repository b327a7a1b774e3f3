"""All the past of the rounds whose features are equal, which a window of the latest rounds forgets if they are rare."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....problem import host
from ....problem.randomness import derive_one
from ....problem.stretch import Stretch
from ...state import Stateful, sum_at
from .neighbourhood import squashed


class FamilyTuning(NamedTuple):
    """See `auto`."""

    most: int
    prior: float
    usual: float
    dominance: float
    few: int


def hashed(features: Tensor) -> Tensor:
    """A 64-bit hash [instances, rounds] of each round's squashed features."""
    plain = features.float().nan_to_num(torch.inf).add_(0).contiguous()  # one NaN, and one zero
    return (plain.view(torch.int32) * host.send(_factors(features.shape[-1]), features.device)).sum(-1)


@functools.lru_cache(maxsize=16)
def _factors(d: int) -> np.ndarray:
    return np.array([derive_one(column, 0) | 1 for column in range(d)], np.int64)


def _hashes(stretch: Stretch) -> Tensor:
    return hashed(squashed(stretch))


def hashes_of(stretch: Stretch) -> Tensor:
    return stretch.shared(_hashes)


class Families(Stateful):
    """Each family's rounds, openings, hits and costs. It knows a family by the hash of its features.

    When there are too many, the smallest are forgotten, and among those of one size the oldest.
    """

    growing = ("hashes", "counts", "record")
    per_box = {"record": 0}
    may_be_negative = ("hashes",)
    hashes: Tensor  # [instances, families]; rising, once they are pooled
    counts: Tensor  # [instances, families, 2]: of rounds, and of openings
    record: Tensor  # [instances, families, 2, boxes]: hits, and what was paid

    def __init__(self, like: Tensor, tuning: FamilyTuning) -> None:
        super().__init__()
        instances, n = like.shape
        self.tuning = tuning
        self.keep(hashes=like.new_zeros(instances, 0, dtype=torch.int64), counts=like.new_zeros(instances, 0, 2))
        self.keep(record=like.new_zeros(instances, 0, 2, n))

    @property
    def is_empty(self) -> bool:
        return not self.hashes.shape[1]

    def append(self, hashes: Tensor, solved: Tensor, seen: Tensor, hits: Tensor, costs: Tensor) -> None:
        """Add rounds [instances, rounds], each as a family of its own. Only boxes `seen` in one `solved` count."""
        seen = seen & solved[..., None]
        counts = torch.stack([solved, seen.sum(-1)], -1).to(self.counts.dtype)
        self._extend(hashes, counts, torch.stack([hits & seen, costs.where(seen, 0)], 2))

    def _extend(self, *rows: Tensor) -> None:
        for name, new in zip(self.growing, rows, strict=True):
            setattr(self, name, torch.cat([old, new], 1) if (old := getattr(self, name)).shape[1] else new.contiguous())

    def absorb(self, other: "Families") -> None:
        """Take all of another's rounds, and pool them."""
        self._extend(other.hashes, other.counts, other.record)
        other.hashes, other.counts, other.record = other.hashes[:, :0], other.counts[:, :0], other.record[:, :0]
        self.pool()

    def pool(self) -> None:
        """Make one family of those with equal features."""
        ranked = self.hashes.sort(1).values
        places = torch.searchsorted(ranked, self.hashes)
        counts, record = (
            sum_at(own.flatten(2), places[..., None]).view(own.shape) for own in (self.counts, self.record)
        )
        if ranked.shape[1] > self.tuning.most:
            rows = torch.arange(places.shape[1], device=places.device)
            latest = torch.zeros_like(places).scatter_reduce_(1, places, rows.expand_as(places), "amax")
            standing = latest.add_(counts[..., 0].long(), alpha=len(rows)).argsort(dim=1, descending=True, stable=True)
            kept = standing[:, : self.tuning.most].sort(1).values
            ranked, counts, record = (_rows(own, kept) for own in (ranked, counts, record))
        self.hashes, self.counts, self.record = ranked, counts, record

    def rates(self, hashes: Tensor, hit_rates: Tensor, usual: Tensor, plain: Tensor) -> tuple[Tensor, Tensor]:
        """Hits over cost [instances, rounds, boxes] in each round's family, and that family's rounds [..., 1].

        They lean towards each box's `hit_rates` and `usual` cost over all rounds, and towards the cost of the family's
        mean opening. A family that makes up nearly all the past gets the `plain` rates, which ignore the features.
        """
        hashes, tuning = hashes.contiguous(), self.tuning
        places = torch.searchsorted(self.hashes, hashes).clamp(max=self.hashes.shape[1] - 1)
        rounds, openings = _rows(self.counts, places).split(1, -1)
        hits, paid = _rows(self.record, places).unbind(2)
        imagined = (paid.sum(-1, keepdim=True) / openings).add(usual[:, None], alpha=tuning.usual)
        rates = hits.add(hit_rates[:, None], alpha=tuning.prior) / paid.add(imagined, alpha=tuning.prior)
        share = (rounds / self.counts[..., 0].sum(-1)[:, None, None]) ** tuning.dominance
        return rates * (plain / rates) ** share, rounds * (_rows(self.hashes, places) == hashes)[..., None]

    def rescale(self, ratio: Tensor) -> None:
        if not self.is_empty:
            self.record = self.record * torch.stack([torch.ones_like(ratio), ratio], -1)[:, None, :, None]


def _rows(table: Tensor, places: Tensor) -> Tensor:
    """The rows of `table` [instances, rows, ...] at the `places` [instances, some]."""
    rest = table.shape[2:]
    return table.gather(1, places.view(*places.shape, *[1] * len(rest)).expand(-1, -1, *rest))
