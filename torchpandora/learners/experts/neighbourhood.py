"""The past rounds whose features are most like a round's own."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...checkpoints.damage import require
from ..state.buffers import Stateful

_PIECE = 256  # rounds whose distances are held at once


class NeighboursTuning(NamedTuple):
    """See `auto`."""

    window: int
    nearest: int
    half_rank: float
    flat: float
    depth: int
    keep: float
    cap: float


class Cases(NamedTuple):
    """Rounds [instances, rounds, ...], as a neighbourhood keeps them."""

    features: Tensor
    rows: Tensor  # a number of the owner's for each box
    prices: Tensor
    usable: Tensor


class Near(NamedTuple):
    """Each round's neighbours, [instances, rounds, nearest, ...]."""

    rows: Tensor
    prices: Tensor
    weights: Tensor


def squashed(features: Tensor, like: Tensor) -> Tensor:
    """sign(f) ln(1 + |f|), which keeps features of any scale within reach of each other."""
    return (features.sign() * features.abs().log1p()).where(~features.isnan(), torch.nan).to(like.dtype)


class Neighbourhood(Stateful):
    """The latest rounds, searched by L1 distance on squashed features, standardised on the rounds so far.

    A missing feature counts as the mean. A new box has `fill` in the rows from before it came.
    """

    growing = Cases._fields
    in_cost_units: tuple[str, ...] = ("prices",)
    may_be_negative = ("features", "rows", "mean")
    may_be_infinite = ("features", "rows")
    mean: Tensor  # [instances, 1, d]
    precision: Tensor  # the inverse of the standard deviation

    def __init__(self, like: Tensor, d: int, fill: float, tuning: NeighboursTuning) -> None:
        super().__init__()
        instances, n = like.shape
        self.tuning = tuning
        self.per_box = {"rows": fill}
        self.keep(features=like.new_zeros(instances, 0, d), rows=like.new_zeros(instances, 0, n))
        self.keep(prices=like.new_zeros(instances, 0), usable=like.new_zeros(instances, 0, dtype=torch.bool))
        self.keep(mean=like.new_zeros(instances, 1, d), precision=like.new_zeros(instances, 1, d))

    def append(self, cases: Cases) -> None:
        for name, old, new in zip(self.growing, self.as_tuple(Cases), cases, strict=True):
            setattr(self, name, torch.cat([old, new], 1)[:, -self.tuning.window :].contiguous())

    def standardise(self) -> None:
        mean = self.features.nanmean(1, keepdim=True)
        spread = (self.features - mean).square().nanmean(1, keepdim=True).sqrt()
        self.mean = mean.nan_to_num(0)
        self.precision = (1 / spread).where(spread > 1e-5 * mean.abs(), 0).nan_to_num(0, 0)

    def absorb(self, other: "Neighbourhood") -> None:
        """Take all of another's rounds, and standardise again."""
        self.append(other.as_tuple(Cases))
        self.standardise()
        for name in self.growing:
            setattr(other, name, getattr(other, name)[:, :0].clone())

    def pieces(self, start: int, rounds: int) -> Iterator[slice]:
        """Split the rounds for `near` and `append`, which the caller applies to each piece in turn.

        It standardises again between pieces: when the rounds kept have doubled, or the window has turned over.
        """
        done, window = 0, self.tuning.window
        while done < rounds:
            kept = self.usable.shape[1]
            due = (1 << kept.bit_length()) - kept if kept < window else window - (start + done) % window
            size = min(_PIECE, rounds - done, due)
            yield slice(done, done + size)
            done += size
            if size == due:
                self.standardise()

    def _standard(self, features: Tensor) -> Tensor:
        return ((features - self.mean) * self.precision).nan_to_num(0).clamp(-10, 10)

    def near(self, features: Tensor, own: Cases | None = None) -> Near:
        """The neighbours of rounds with these squashed features. Given their `own` cases, each sees those before it.

        Equal distances share a rank.
        """
        past, rounds, kept = self.as_tuple(Cases), features.shape[1], self.usable.shape[1]
        if own is not None:
            past = Cases(*(torch.cat(pair, 1) for pair in zip(past, own, strict=True)))
        elif not kept:
            past = Cases(*(part.new_zeros(len(part), 1, *part.shape[2:]) for part in past))
        distance = torch.cdist(self._standard(features), self._standard(past.features), p=1)
        distance = distance.where(past.usable[:, None], torch.inf)
        first: Tensor | int = 0
        if own is not None:
            # Each round gets the same view of its own past, however the rounds are split.
            width = min(self.tuning.window, 1 << kept.bit_length())
            padded = torch.nn.functional.pad(distance, (width - kept, 0), value=torch.inf)
            distance = padded.unfold(2, width, 1).diagonal(0, 1, 2).mT
            first = torch.arange(kept - width, kept - width + rounds, device=features.device)[:, None]
        least, latest = distance.flip(-1).topk(min(self.tuning.nearest, distance.shape[-1]), largest=False)
        rank = (torch.searchsorted(least, least) + torch.searchsorted(least, least, right=True) - 1) / 2
        weights = ((1 + rank / self.tuning.half_rank) ** -2).to(features.dtype).where(least.isfinite(), 0)
        index = (first + distance.shape[-1] - 1 - latest).clamp(min=0).flatten(1)
        rows = past.rows.gather(1, index[..., None].expand(-1, -1, past.rows.shape[-1]))
        return Near(rows.view(*weights.shape, -1), past.prices.gather(1, index).view(weights.shape), weights)

    def cells_held(self, rounds: int) -> int:
        return 2 * min(rounds, self.tuning.window) * (self.features.shape[-1] + self.rows.shape[-1] + 2)

    def cells_per_round(self, n: int) -> int:
        return 5 * self.tuning.window + 4 * self.tuning.nearest * n

    def check(self) -> None:
        super().check()
        require(self.usable.shape[1] <= self.tuning.window, "it holds too many past rounds")
        require(~self.rows.isnan(), "a past round is NaN")
