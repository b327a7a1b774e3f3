"""The past rounds whose features are most like a round's own."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .buffers import Change, Part, require

WINDOW = 1024  # the past rounds that are searched, which bounds the work of a round
NEAREST = 64
_PIECE = 256


def _squashed(features: Tensor, like: Tensor) -> Tensor:
    return (features.sign() * features.abs().log1p()).where(~features.isnan(), torch.nan).to(like.dtype)


def _rows(table: Tensor, index: Tensor) -> Tensor:
    """[instances, entries, width] at `index` [instances, ...]."""
    flat = index.flatten(1)[..., None].expand(-1, -1, table.shape[-1])
    return table.gather(1, flat).view(*index.shape, -1)


class Neighbourhood(Part):
    """The last WINDOW rounds: their features, and a row of the owner's for each.

    Distance is L1 on sign(f) ln(1 + |f|), standardised on the rounds so far, with a missing feature at the mean.
    """

    growing = ("features", "rows", "usable")
    signed, endless = ("features", "rows", "moments"), ("features", "rows")
    features: Tensor
    rows: Tensor
    usable: Tensor
    moments: Tensor  # [instances, 2, d]: the mean, and the inverse of the standard deviation

    def __init__(self, like: Tensor, d: int, beyond: int = 0, fill: float = 0) -> None:
        """A row has a number for each box, which is `fill` before it is added, and then `beyond` others."""
        super().__init__()
        self.beyond, self.fill, width = beyond, fill, like.shape[-1] + beyond
        self.register_buffer("features", like.new_zeros(len(like), 0, d))
        self.register_buffer("rows", like.new_zeros(len(like), 0, width))
        self.register_buffer("usable", like.new_zeros(len(like), 0, dtype=torch.bool))
        self.register_buffer("moments", like.new_zeros(len(like), 2, d))

    def inherit(self, old: Any, change: Change) -> None:
        super().inherit(old, change)
        self.rows = torch.cat(
            [change.columns(old.rows, self.fill), old.rows[..., old.rows.shape[-1] - self.beyond :]], -1
        )

    def check(self) -> None:
        super().check()
        require(self.usable.shape[1] <= WINDOW and ~self.rows.isnan(), "its past rounds are too many, or NaN")

    def cells(self, rounds: int) -> int:
        """How many numbers it holds for one instance, after that many rounds."""
        return min(rounds, WINDOW) * (self.features.shape[-1] + self.rows.shape[-1])

    def _until_standardised(self, start: int) -> int:
        """How many rounds from `start` share their moments: until those kept double, or the window turns over."""
        kept = self.usable.shape[1]
        return (1 << kept.bit_length()) - kept if kept < WINDOW else WINDOW - start % WINDOW

    def _append(self, *parts: Tensor) -> None:
        for name, part in zip(self.growing, parts, strict=True):
            setattr(self, name, torch.cat([getattr(self, name), part], 1)[:, -WINDOW:].contiguous())

    def _standardise(self) -> None:
        mean = self.features.nanmean(1, keepdim=True)
        spread = (self.features - mean).square().nanmean(1, keepdim=True).sqrt()
        self.moments = torch.cat([mean, (1 / spread).where(spread > 1e-5 * mean.abs(), 0)], 1).nan_to_num(0, 0, 0)

    def keep(self, features: Tensor, rows: Tensor, usable: Tensor) -> None:
        self._append(_squashed(features, rows), rows, usable)

    def add(self, features: Tensor, rows: Tensor, usable: Tensor, start: int) -> None:
        """Keep one of the `pieces`, and standardise again if that is due."""
        due = features.shape[1] == self._until_standardised(start)
        self.keep(features, rows, usable)
        if due:
            self._standardise()

    def absorb(self, other: "Neighbourhood") -> None:
        """Take all of another's rounds, and standardise again."""
        self._append(*(getattr(other, name) for name in self.growing))
        self._standardise()
        for name in self.growing:
            setattr(other, name, getattr(other, name)[:, :0].clone())

    def pieces(self, start: int, rounds: int) -> Iterator[slice]:
        """Split the rounds for `near` and `add`, which the caller applies to each piece in turn."""
        done = 0
        while done < rounds:
            size = min(_PIECE, rounds - done, self._until_standardised(start + done))
            yield slice(done, done + size)
            done += size

    def _standard(self, squashed: Tensor) -> Tensor:
        return ((squashed - self.moments[:, :1]) * self.moments[:, 1:]).nan_to_num(0).clamp(-10, 10)

    def near(self, features: Tensor, rows: Tensor | None = None, usable: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Each round's nearest rows [instances, rounds, nearest, width] and their weights, 1 / (1 + rank / 3)².

        With `rows` and `usable` for these rounds, each also sees those before it. Equal distances share a rank.
        """
        own, (instances, rounds, _), kept = _squashed(features, self.rows), features.shape, self.usable.shape[1]
        past, table, known = self.features, self.rows, self.usable
        if rows is not None and usable is not None:
            past, table, known = (torch.cat(pair, 1) for pair in ((past, own), (table, rows), (known, usable)))
        elif not kept:
            return own.new_zeros(instances, rounds, 1, table.shape[-1]), own.new_zeros(instances, rounds, 1)
        distance = torch.cdist(self._standard(own), self._standard(past), p=1).where(known[:, None], torch.inf)
        first: Tensor | int = 0
        if rows is not None:
            # Each round gets the same view of its own past, however the rounds are split.
            width = min(WINDOW, 1 << kept.bit_length())
            padded = torch.nn.functional.pad(distance, (width - kept, 0), value=torch.inf)
            distance = padded.unfold(2, width, 1).diagonal(0, 1, 2).mT
            first = torch.arange(kept - width, kept - width + rounds, device=own.device)[:, None]
        least, index = distance.flip(-1).topk(min(NEAREST, distance.shape[-1]), largest=False)
        rank = (torch.searchsorted(least, least) + torch.searchsorted(least, least, right=True) - 1) / 2
        weights = ((1 + rank / 3) ** -2).to(own.dtype).where(least.isfinite(), 0)
        return _rows(table, (first + distance.shape[-1] - 1 - index).clamp(min=0)), weights
