"""The past rounds whose features are most like a round's own."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ....backends import Backend, operation
from ....problem.stretch import Stretch
from ...damage import require
from ...state import Stateful
from ..fitted.weighted_greedy import WeightedTuning
from .linear import LinearTuning

_PIECE = 256  # rounds whose distances a CPU holds at once. Each costs more in a longer piece, which saves launches


class NeighboursTuning(NamedTuple):
    """See `auto`."""

    window: int
    nearest: int
    half_rank: float
    flat: float
    depth: int
    keep: float
    cap: float
    with_costs: WeightedTuning
    linear: LinearTuning
    relevance: float
    first: int


class Cases(NamedTuple):
    """Rounds [instances, rounds, ...], as a neighbourhood keeps them."""

    features: Tensor
    rows: Tensor  # a number of the owner's for each box
    prices: Tensor
    usable: Tensor
    costs: Tensor | None = None  # of each box, where they are kept

    def part(self, some: slice) -> "Cases":
        return Cases(*(field[:, some] for field in self if field is not None))


class Near(NamedTuple):
    """Each round's neighbours."""

    past: Cases  # all the rounds that were searched
    standard: Tensor  # [instances, rounds, d]: the rounds' own features, standardised
    places: Tensor  # [instances, rounds, nearest]: in `past`
    distances: Tensor  # the same shape
    weights: Tensor  # the same shape
    shares: Tensor | None  # [instances, rounds, past rounds], where costs are kept: see `Neighbourhood._shares`

    def pick(self, table: Tensor, nearest: int | None = None) -> Tensor:
        """The neighbours' rows [instances, rounds, nearest, width] of a table [instances, past rounds, width]."""
        places = self.places[..., :nearest, None]
        return table[:, None].expand(-1, places.shape[1], -1, -1).gather(2, places.expand(-1, -1, -1, table.shape[-1]))


def _squash(stretch: Stretch) -> Tensor:
    features = stretch.extras.features
    assert features is not None
    return features.abs().log1p().copysign(features).to(stretch.values.dtype)


def squashed(stretch: Stretch) -> Tensor:
    """sign(f) ln(1 + |f|), which keeps features of any scale within reach of each other."""
    return stretch.shared(_squash)


@operation(for_gpus=True)
def distances(queries: Tensor, past: Tensor, usable: Tensor) -> Tensor:
    """L1, from `queries` [instances, rounds, d] to `past` [instances, kept, d]; inf to one that is not `usable`."""
    return torch.cdist(queries, past, p=1).where(usable[:, None], torch.inf)


def _views(padded: Tensor, width: int) -> Tensor:
    """For round r of [instances, rounds, columns], the `width` columns from column r on."""
    return padded.unfold(2, width, 1).diagonal(0, 1, 2).mT


class Neighbourhood(Stateful):
    """The latest rounds, searched by L1 distance on squashed features, standardised on the rounds so far.

    A missing feature counts as the mean. A new box has `fill` in the rows from before it came.
    """

    growing: tuple[str, ...] = Cases._fields[:-1]
    in_cost_units: tuple[str, ...] = ("prices",)
    may_be_negative = ("features", "rows", "mean")
    may_be_infinite = ("features", "rows")
    mean: Tensor  # [instances, 1, d]
    precision: Tensor  # the inverse of the standard deviation
    summed: Tensor  # [1 + nearest]: the weight of the ranks before each

    def __init__(self, like: Tensor, d: int, fill: float, tuning: NeighboursTuning) -> None:
        super().__init__()
        instances, n = like.shape
        self.tuning = tuning
        self.per_box = {"rows": fill}
        self.keep(features=like.new_zeros(instances, 0, d), rows=like.new_zeros(instances, 0, n))
        self.keep(prices=like.new_zeros(instances, 0), usable=like.new_zeros(instances, 0, dtype=torch.bool))
        ranks = torch.arange(tuning.nearest, device=like.device, dtype=like.dtype)
        summed = (self._by_rank(ranks) + tuning.flat / tuning.nearest).cumsum(0)
        self.keep(False, summed=torch.nn.functional.pad(summed, (1, 0)))
        self.keep(mean=like.new_zeros(instances, 1, d), precision=like.new_zeros(instances, 1, d))

    @property
    def cases(self) -> Cases:
        return Cases(*(getattr(self, name) for name in self.growing))

    @property
    def keeps_costs(self) -> bool:
        return "costs" in self.growing

    def keep_costs(self, fixed: Tensor) -> None:
        """From now on. The rounds so far had the `fixed` costs, [1, boxes]."""
        self.keep(costs=fixed[:, None].expand(self.rows.shape).clone())
        self.growing += ("costs",)
        self.in_cost_units += ("costs",)
        self.per_box = {**self.per_box, "costs": 0}

    def append(self, cases: Cases) -> None:
        for name in self.growing:
            joined = torch.cat([getattr(self, name), getattr(cases, name)], 1)
            setattr(self, name, joined[:, -self.tuning.window :].contiguous())

    def standardise(self) -> None:
        known = (self.features == self.features).sum(1, keepdim=True).clamp(min=1)
        self.mean = self.features.nansum(1, keepdim=True) / known
        spread = ((self.features - self.mean).square().nansum(1, keepdim=True) / known).sqrt()
        self.precision = spread.reciprocal().masked_fill_(spread <= 1e-5 * self.mean.abs(), 0)

    def absorb(self, other: "Neighbourhood") -> None:
        """Take all of another's rounds."""
        self.append(other.cases)
        for name in self.growing:
            setattr(other, name, getattr(other, name)[:, :0])

    def pieces(self, stretch: Stretch) -> Iterator[tuple[slice, bool]]:
        """Split the rounds for `near` and `append`, which the caller applies to each piece in turn.

        With each comes whether to standardise after it: when the rounds kept have doubled, or the window turned over.
        """
        done, window, start, rounds = 0, self.tuning.window, stretch.start, stretch.rounds
        longest = _PIECE if stretch.backend.sized_for_cpu(stretch.values.device) else window
        while done < rounds:
            kept = self.usable.shape[1]
            due = self._doubled() - kept if kept < window else window - (start + done) % window
            size = min(longest, rounds - done, due)
            yield slice(done, done + size), size == due
            done += size

    def _doubled(self) -> int:
        """The next power of 2 above the rounds kept."""
        return max(1 << self.usable.shape[1].bit_length(), self.tuning.first * self.keeps_costs)

    def standard(self, features: Tensor) -> Tensor:
        return ((features - self.mean) * self.precision).nan_to_num(0).clamp(-10, 10)

    def near(self, features: Tensor, backend: Backend, own: Cases | None = None) -> Near:
        """The neighbours of rounds with these squashed features. Given their `own` cases, each sees those before it.

        Equal distances share a rank, or where costs are kept, their ranks' weights.
        """
        past, rounds, kept = self.cases, features.shape[1], self.usable.shape[1]
        if own is not None:
            past = Cases(*(torch.cat([getattr(past, name), getattr(own, name)], 1) for name in self.growing))
        elif not kept:
            past = Cases(*(part.new_zeros(len(part), 1, *part.shape[2:]) for part in past if part is not None))
        standard = self.standard(past.features)
        query = self.standard(features) if own is None else standard[:, kept:]
        distance = backend.run(distances, query, standard, past.usable)
        width = distance.shape[-1] if own is None else min(self.tuning.window, self._doubled())
        if own is not None:
            # Each round gets the same view of its own past, however the rounds are split.
            padded = torch.nn.functional.pad(distance, (width - kept, 0), value=torch.inf)
            distance = _views(padded, width)
        least, back = distance.flip(-1).topk(min(self.tuning.nearest, width), largest=False)
        in_view, ties = width - 1 - back, [torch.searchsorted(least, least, right=right) for right in (False, True)]
        places, shares = in_view, None
        if self.keeps_costs:
            weights, shares = self._shares(distance, least, in_view, *ties)
        else:
            weights = self._by_rank((torch.add(*ties) - 1) / 2).to(features.dtype) * (least < torch.inf)
        if own is not None:  # back from each round's view to the places of the past rounds
            starts = torch.arange(kept - width, kept - width + rounds, device=features.device)
            places = (in_view + starts[:, None]).clamp(min=0)
            if shares is not None:
                _views(padded.zero_(), width).copy_(shares)
                shares = padded[..., width - kept :]
        return Near(past, query, places, least, weights, shares)

    def _by_rank(self, rank: Tensor) -> Tensor:
        return (1 + rank / self.tuning.half_rank) ** -2

    def _shares(
        self, distance: Tensor, least: Tensor, places: Tensor, first: Tensor, last: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The neighbours' weights, and every past round's. A neighbour ties with those of the ranks first to last − 1.

        Rounds that tie share the weights of their ranks evenly, with those beyond the farthest neighbour too. So equal
        features weigh the same, however many rounds have them. The nearest round weighs 1.
        """
        farthest = distance == least[..., -1:]
        tied = torch.where(last == least.shape[-1], farthest.sum(-1, keepdim=True), last - first)
        weights = (self.summed[last] - self.summed[first]) / tied
        weights = (weights / weights[..., :1]).masked_fill_(least.isinf(), 0)
        return weights, (farthest * weights[..., -1:]).scatter_(-1, places, weights)

    def check(self) -> None:
        super().check()
        require(self.usable.shape[1] <= self.tuning.window, "it holds too many past rounds")
        require(~self.rows.isnan(), "a past round is NaN")
