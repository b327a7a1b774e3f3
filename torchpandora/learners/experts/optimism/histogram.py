"""Each box's values in bins, and the optimistic index that they give.

Opening a box shows its whole value, so its distribution can be learned from the times that it was opened. A bin keeps
the count and the sum of its values, which makes the index exact but for the one bin that it falls in.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Bins, Hope, Indices, Outcome
from torchpandora_kernels.constants import BINS, FINENESS

from ....backends import operation
from ....problem.stretch import Stretch
from ....stopping.play import absent_last
from ...state import BoxChange, Stateful, sum_at


def bin_of(height: Tensor) -> Tensor:
    """The bin of a finite value that is this far above the anchor. Each is √2 times as wide as the one before."""
    return (2 * (1 + FINENESS * height.clamp(min=0)).log2()).clamp(max=BINS - 1).long()


@operation(stepwise=True)
def count_values(bins: Bins, values: Tensor, order: Tensor, opened: Tensor, paid: Tensor) -> Bins:
    """Add to `bins`, in place, the first `opened` [instances, rounds] boxes of each order, and read no other.

    A round for which inf was `paid` adds nothing.
    """
    within = torch.arange(order.shape[-1], device=order.device) < opened.where(paid < math.inf, 0)[..., None]
    seen = torch.zeros_like(within).scatter(-1, order.long(), within)
    found = seen & (values < math.inf)
    heights = (values - bins.anchor[:, None, None]).where(found, 0)
    places = bin_of(heights)
    for r in range(values.shape[1]):
        bins.tries.add_(seen[:, r])
        bins.counts.scatter_add_(1, places[:, r, None], found[:, r, None].to(values.dtype))
        bins.sums.scatter_add_(1, places[:, r, None], heights[:, r, None])
    return bins


@operation()
def fit_indices(bins: Bins, costs: Tensor, most: Tensor, hope: Hope) -> Tensor:
    """Fade each box to at `most` [instances] tries, in place. Return its index [instances, boxes] above the anchor.

    Let F(σ) be the sum of (σ − value)₊ over a box's m tries, and over w imagined ones that are like the mean box's.
    Its index is the σ at which F + κ √(σ F) = (m + w) × cost. F is the largest of the lines C σ − S, one for the count
    C and the sum S up to each bin, so σ is the least of their roots. It is inf if no value was ever finite.
    """
    fade = (most[:, None] / bins.tries).where(bins.tries > most[:, None], 1)
    bins.tries.mul_(fade)
    both = torch.stack([bins.counts.mul_(fade[:, None]), bins.sums.mul_(fade[:, None])]).cumsum(2)
    tried = (bins.tries > 0).sum(-1, keepdim=True).clamp(min=1)
    shares = hope.imagined / (tried * bins.tries).where(bins.tries > 0, math.inf)
    count, total = both + (both * shares[:, None]).sum(-1, keepdim=True)
    target = ((bins.tries + hope.imagined) * costs)[:, None]
    # F as a share of the target solves a quadratic.
    doubt = hope.kappa**2 / count
    skew = doubt * total.clamp(min=0) / target
    share = 2 / (2 + skew + (skew * (4 + skew) + 4 * doubt).sqrt())
    return ((share * target + total) / count).where(count > 0, math.inf).amin(1)


def _binned_again(counts: Tensor, sums: Tensor) -> tuple[Tensor, Tensor]:
    """Each bin's values go whole to the bin of their mean."""
    places = bin_of((sums / counts).where(counts > 0, 0))
    return sum_at(counts, places), sum_at(sums, places)


@operation(for_gpus=True)
def move_anchor(bins: Bins) -> Bins:
    """To the mean of the first bin that completes the lowest 1/256 of the values, so that no outlier sets it."""
    counts, sums = bins.counts.sum(-1), bins.sums.sum(-1)
    first = (256 * counts.cumsum(1) < counts.sum(1, keepdim=True)).sum(1, keepdim=True)
    shift = (sums / counts).gather(1, first)[:, 0].nan_to_num(0).maximum(-bins.anchor)
    moved = _binned_again(bins.counts, bins.sums - shift[:, None, None] * bins.counts)
    return Bins(*moved, bins.tries, bins.anchor + shift)


class Optimism(NamedTuple):
    """See `auto`."""

    kappa: float
    imagined: float
    memory: int
    at_zero: float = 0.0
    kept: float = 0.0
    afresh: float = 1.0


class Change(NamedTuple):
    """What a block of rounds has shown of each instance."""

    in_boxes: Tensor  # some are far better or worse than they were
    in_floor: Tensor  # it has moved by far more than a usual price is above it
    floor: Tensor


class Histogram(Stateful):
    """The state of `count_values`, and the indices that were last fitted to it."""

    per_box = dict.fromkeys(("counts", "sums", "tries", "heights"), 0)
    in_cost_units = ("sums", "anchor", "heights")
    may_be_negative = ("sums", "heights")
    may_be_infinite = ("heights",)
    counts: Tensor  # see `Bins`
    sums: Tensor
    anchor: Tensor
    heights: Tensor  # see `Indices`
    has_forgotten: Tensor  # [instances]: at the last fit

    def __init__(self, like: Tensor, costs: Tensor, tuning: Optimism) -> None:
        super().__init__()
        instances, n = like.shape
        self.tuning = tuning
        self.keep(counts=like.new_zeros(instances, BINS, n), sums=like.new_zeros(instances, BINS, n))
        self.keep(tries=torch.zeros_like(like), anchor=like.new_zeros(instances), heights=like + costs)
        self.keep(has_forgotten=like.new_zeros(instances, dtype=torch.bool))
        self.keep(False, memory=like.new_full((1,), tuning.memory))

    @property
    def indices(self) -> Indices:
        return Indices(self.heights, self.anchor[:, None])

    def count(self, stretch: Stretch, outcome: Outcome | None) -> None:
        """The boxes that were opened in the solved rounds. With no `outcome`, all that were there."""
        if outcome is None:
            boxes = torch.arange(self.tries.shape[-1], dtype=torch.int32, device=self.tries.device)
            order = absent_last(boxes.expand(stretch.values.shape), stretch.available)
            opened = (stretch.costs >= 0).sum(-1).to(self.tries.dtype).expand(stretch.weight.shape)
            paid = stretch.survey.cheapest
        else:
            totals = outcome.totals[:, :, 0]
            order, opened, paid = outcome.order, totals.opened, totals.cost
        stretch.backend.run(count_values, self.as_tuple(Bins), stretch.values, order, opened, paid)

    def fit(self, stretch: Stretch, costs: Tensor, age: int, change: Change | None = None) -> None:
        """Renew the indices, `age` rounds after boxes were last added or removed. Optimism grows slowly with that."""
        if age in (1, 4, 16, 64, 256) or age % 1024 == 0:
            self.counts, self.sums, _, self.anchor = stretch.backend.run(move_anchor, self.as_tuple(Bins))
        tuning, costs = self.tuning, costs.expand(self.tries.shape)
        most = self.memory.expand(len(costs))
        if change is not None:
            # The block after a change differs from the past again, but it is all that tells of the present.
            self.has_forgotten = change.in_floor | (change.in_boxes > self.has_forgotten)
            most = most.masked_fill(self.has_forgotten, tuning.kept).masked_fill_(change.in_floor, 0)
        hope = Hope(tuning.kappa * math.sqrt(math.log(2 + age)), tuning.imagined)
        heights = stretch.backend.run(fit_indices, self.as_tuple(Bins), costs, most, hope)
        if change is not None:
            self.anchor = change.floor.where(change.in_floor, self.anchor)
            heights = (tuning.afresh * costs).where(change.in_floor[:, None], heights)
        if tuning.at_zero:
            hoped = (self.tries + 1) * costs / (tuning.at_zero * math.sqrt(age))
            heights = heights.minimum(hoped - self.anchor[:, None])
        self.heights = heights

    def rescale(self, ratio: Tensor) -> None:
        super().rescale(ratio)
        self.counts, self.sums = _binned_again(self.counts, self.sums)

    def inherit(self, old: Any, change: BoxChange) -> None:
        """A new box is hoped to hold the least value seen."""
        super().inherit(old, change)
        self.heights[:, len(change.kept) :] = change.after.weights[:, len(change.kept) :]
