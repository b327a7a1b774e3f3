"""Counting each box's hits among the times that it was opened, and drawing orders from the posterior."""

import math

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Beliefs, Counts, Forgetting, Indices, Outcome, Prior, Ranking, StopState
from torchpandora_kernels.constants import CERTAIN, LOG_STEPS

from ....backends import operation
from ....problem.checks import wide
from ....problem.randomness import Purpose, normal
from ....problem.stretch import Stretch
from ....stopping.play import opened_boxes
from ...damage import require
from ...state import Stateful, copy_all


@operation()
def draw_orders(beliefs: Beliefs, stretch: Stretch) -> Tensor:
    """Orders by falling Gamma draws, which are made by the Wilson-Hilferty transform."""
    shapes = beliefs.gamma_shape[:, None, None]
    noise = normal(stretch.sample_keys(Purpose.ORDER), shapes.shape[-1], shapes.dtype)
    rates = beliefs.mean[:, :, None] * (1 - 1 / (9 * shapes) + noise / (3 * shapes.sqrt())) ** 3
    return by_rate(rates, beliefs.later)


def by_rate(rates: Tensor, later: Tensor) -> Tensor:
    """Orders by falling `rates` [instances, rounds, samples, boxes]. See `Beliefs` for `later`."""
    if len(later):
        rates = (rates * later[:, None, None]).scatter(-1, rates.argmax(-1, keepdim=True), math.inf)
    return rates.argsort(dim=-1, descending=True, stable=True).int()


@operation()
def count_hits(counts: Counts, stretch: Stretch, outcome: Outcome | None, before: Counts, floor: Tensor) -> Counts:
    """Add the solved rounds to `counts`, in place, reading only the values that the `outcome` opened, if there is one.

    A hit is being selected with a value no further above the `floor` [instances] than was typical `before`.
    """
    opened = torch.ones_like(stretch.values, dtype=torch.bool) if outcome is None else opened_boxes(outcome)
    seen = stretch.values.where(opened, math.inf)
    solved = stretch.constraint.price(seen).isfinite()[..., None]
    selected = stretch.constraint.basis(seen) & solved
    # Whole numbers add up the same however the rounds are split into stretches.
    size = (LOG_STEPS * (seen - floor[:, None, None]).clamp(min=0).where(selected, 0).log1p()).long()
    hit = selected & (size * before.selected.sum(-1)[:, None, None] <= before.log_values.sum(-1)[:, None, None])
    for total, terms in zip(counts, Counts(opened & solved, hit, selected, size), strict=True):
        total += terms.sum(1)
    return counts


def block_end(start: int, changed_at: int, blocks: int, longest: int = 1024) -> int:
    """The round at which counts next take effect. A block is at most the past over `blocks`, and `longest`.

    Blocks are short again after a change of boxes.
    """
    age = start - changed_at
    size = min(longest, 1 << max(0, age.bit_length() - blocks.bit_length()))
    return changed_at + (age // size + 1) * size


def hit_beliefs(counts: Counts, costs: Tensor, prior: Prior) -> tuple[Tensor, Tensor]:
    """Each box's mean hit rate, and the shape of a Gamma distribution that varies as the rate's posterior does."""
    hits = counts.hits.to(costs.dtype) + prior.hits
    total = counts.opened.to(costs.dtype) + (prior.hits + 1)
    return hits / total, prior.sharpness * hits * (total + 1) / (total - hits)


def holds_values(counts: Counts) -> Tensor:
    """[instances, 1]: whether any value above the floor was selected, which in set cover none ever is."""
    return counts.log_values.sum(-1, keepdim=True) > 0


@operation(for_gpus=True)
def rank_boxes(counts: Counts, costs: Tensor, expected: Tensor, prior: Prior, indices: Indices, rank: int) -> Ranking:
    """By hits over `costs`. Where the boxes hold values, they go by their `indices`, with no noise.

    No limit is below what its box is `expected` to cost.
    """
    rates, shape = hit_beliefs(counts, costs, prior)
    valued, heights = holds_values(counts), indices.heights
    heights = heights - heights.amin(-1, keepdim=True).clamp(max=0)
    limits = indices.limits(rank).where(valued, 0).maximum(expected)
    return Ranking(heights.reciprocal().where(valued, rates / costs), shape.masked_fill(valued, CERTAIN), limits)


@operation(for_gpus=True)
def forget_hits(
    counts: Counts, before: Counts, stop: StopState, stop_before: StopState, tuning: Forgetting
) -> tuple[Tensor, Tensor]:
    """Fade, in place, the counts from `before` the latest block. If that block contradicts them, keep only a trace.

    Return whether it did, and whether the floor has moved by far more than a usual price is above it: both [instances].
    """
    old = torch.stack(before)
    fresh = torch.stack(counts) - old
    past, block = (Counts(*both.to(wide(old.device))) for both in (old, fresh))
    expected = block.opened * (past.hits + 0.5) / (past.opened + 1)
    # On the scale of roots, a count varies by about a half.
    noise = (1 + block.opened / (past.opened + 1)).sqrt() / 2
    surprising = (block.hits.sqrt() - expected.sqrt()).abs() > tuning.surprise * noise
    large = torch.maximum(block.hits, expected) > tuning.factor * torch.minimum(block.hits, expected)
    changed = (surprising & large).any(-1, keepdim=True)
    faded = fresh + (old * (tuning.most(changed) / past.opened).clamp(max=1)).round().long()
    copy_all(counts, faded.unbind())
    stop.costs.masked_fill_(changed, 0)  # the old stop may end a search before the box that is now good
    return changed[:, 0], (stop.floor - stop_before.floor).abs() > 2 * stop_before.level.exp()


class HitCounts(Stateful):
    """The state of `count_hits`."""

    per_box = dict.fromkeys(Counts._fields, 0)

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.keep(**{name: torch.zeros_like(like, dtype=torch.int64) for name in Counts._fields})

    def count(self, stretch: Stretch, outcome: Outcome | None, before: "HitCounts", floor: Tensor) -> None:
        stretch.backend.run(count_hits, self.as_tuple(Counts), stretch, outcome, before.as_tuple(Counts), floor)

    def check(self) -> None:
        super().check()
        require(self.hits <= self.opened, "a box has more hits than openings")
