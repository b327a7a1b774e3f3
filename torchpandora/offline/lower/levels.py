"""Lower bounds from a level for each round. Whatever the level λ, a round with one box to select costs at least

    λ − Σ_i (λ − c_i − t_i)₊        where t_i is when box i is opened.

With k_p boxes from each part p there is a level for each part, and λ becomes Σ_p k_p λ_p. The sum over the boxes is
their *gain*. It is linear in the order or the set, so its largest value can be bounded for all rounds at once.
"""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.constants import BLOCK_ROUNDS, LEVEL_RANGE
from torchpandora_kernels.hindsight import Demands, Levels, LevelStep, by_column, in_blocks

from ...backends import operation
from ...problem.stretch import Stretch
from ..batch import Batch, Pages, sum_in_order, sum_of_rounds
from ..solution import Solution, benchmark_cost
from .fractional import FractionalOrder, FractionalSet

_RATE = 0.5
_BYTES = 96  # for a cell, while its page is prepared in float64


def kept_bytes(batch: Batch) -> float:
    """For a cell: the rounds as they were read and as `Demands`, and a round's levels."""
    return 2 * batch.itemsize + batch.dtype.itemsize * (1 + 3 * len(batch.data.constraint.groups)) / batch.n


@operation()
def step_levels(demands: Demands, levels: Levels, x: Tensor, step: LevelStep, gains: Tensor) -> Tensor:
    """Move each level towards where the mass of x [N, boxes, slots] below it meets its quota. Then add to `gains`.

    The cell of box i and slot s is below λ if c_i + τ_s < λ, and gains the difference times the round's weight.
    """
    parts = demands.parts.long()

    def below() -> tuple[Tensor, Tensor]:
        """How far each box's value is below its level, and how many of its cells are."""
        room = levels.latest[:, :, parts] - demands.values
        return room, torch.searchsorted(demands.times, room.contiguous())

    if step.rate > 0:
        held = torch.nn.functional.pad(x.cumsum(-1), (1, 0))[:, None].expand(-1, demands.values.shape[1], -1, -1)
        mass = torch.zeros_like(levels.latest).index_add_(2, parts, held.gather(-1, below()[1]))
        filled = (mass / demands.quotas).clamp(1 / LEVEL_RANGE, LEVEL_RANGE)
        levels.latest.mul_((filled.log() * -step.rate).exp())
        levels.mean.add_((levels.latest - levels.mean) * step.share)
    room, reached = below()
    weight = demands.weight.double().expand(room.shape)

    def beyond(terms: Tensor) -> Tensor:
        """For each slot, the sum over a block's rounds in which the box reaches it."""
        counted = terms.new_zeros(*room.shape[:3], len(demands.times) + 1).scatter_add_(-1, reached, terms)
        return counted[..., 1:].flip(-1).cumsum(-1).flip(-1)

    blocks = beyond(weight * room.clamp(min=0)) - beyond(weight) * demands.times
    return gains.copy_(sum_in_order(blocks, gains))


class Pricing(NamedTuple):
    """How the rounds of instances [N] are put to a certificate. All is in float64."""

    unit: Tensor  # [N, 1, 1]
    charges: Tensor | None  # [N, 1, boxes], if a box that is selected also pays what it costs above this
    delays: Tensor | None  # [N, 1, boxes], if a box is done this long after its slot's time
    times: Tensor  # [slots]

    def values(self, stretch: Stretch) -> Tensor:
        """A copy, in the unit."""
        values = stretch.values.to(torch.float64, copy=True)
        if self.charges is not None:
            values += (stretch.costs - self.charges).clamp(min=0)
        return values.div_(self.unit)


def _above_the_cheapest(values: Tensor, stretch: Stretch, far: float) -> tuple[Tensor, Tensor]:
    """Values measured from the dearest of their part in a cheapest selection, and what that takes off each round."""
    quotas, usable = stretch.quotas, stretch.usable[..., None]
    assert quotas is not None
    if quotas.one_box:
        cheapest = values.amin(-1, keepdim=True).where(usable, 0)
        return values.sub_(cheapest), cheapest[..., 0]
    selected, parts = values.where(stretch.constraint.basis(values), 0), quotas.parts.clamp(min=0).long()
    dearest = torch.zeros_like(values).scatter_reduce(-1, parts.expand(values.shape), selected, "amax")[..., parts]
    # A box far below the others is in every good selection, so a floor under its value loses nothing.
    above = (values - dearest).clamp(min=-far).where(usable & (quotas.parts >= 0), math.inf)
    return above, (selected - above.clamp(max=0)).where(usable, 0).cumsum(-1)[..., -1]


def _demands(
    stretch: Stretch, pricing: Pricing, far: float, of_set: bool, dtype: torch.dtype
) -> tuple[Demands, Tensor]:
    """The rounds as `step_levels` takes them, and what was taken off each [N, rounds].

    A search ends no sooner than the mean time of the k boxes that it selects. So for an order, each of those boxes is
    charged its time over k: the values are multiplied by k, and the round's weight is 1 / k.
    """
    above, taken_off = _above_the_cheapest(pricing.values(stretch), stretch, far)
    quotas, weight, needs = stretch.quotas, stretch.usable[..., None].double(), stretch.needs[..., None].double()
    assert quotas is not None
    if not (of_set or quotas.one_box):
        above, weight = above.mul_(needs), weight / needs
    if pricing.delays is not None:
        above += pricing.delays
    wanted = needs if quotas.uniform else quotas.k.expand(*weight.shape[:2], -1)
    columns = by_column(above, math.inf, dtype), by_column(wanted, 1, dtype), by_column(weight, 0, dtype)
    return Demands(*columns, quotas.parts.clamp(min=0), pricing.times.to(dtype)), taken_off


def _by_excess(stretch: Stretch, start: Solution) -> tuple[Stretch, Tensor]:
    """Each block sorted by what `start` pays above the cheapest selection, and that [N, rounds, 1].

    Levels stay near it, and a kernel takes neighbouring rounds as far as the highest level reaches.
    """
    excess, (instances, rounds, _) = benchmark_cost(stretch, start) - stretch.survey.cheapest, stretch.values.shape
    within = in_blocks(excess.nan_to_num_(0), math.inf).argsort(dim=-1, stable=True).flatten(1)[:, :rounds]
    numbers = torch.arange(instances * rounds, device=excess.device).view(instances, rounds)
    index = (numbers - numbers[:1] % BLOCK_ROUNDS + within).flatten()

    def arranged(table: Tensor) -> Tensor:
        return table.flatten(0, 1).index_select(0, index).view(table.shape)

    values, extras, constraint = (
        arranged(stretch.values),
        stretch.extras.map(arranged),
        stretch.constraint.map(arranged),
    )
    return dataclasses.replace(stretch, values=values, extras=extras, constraint=constraint), arranged(excess)[
        ..., None
    ]


def level_minorant(
    batch: Batch, pricing: Pricing, start: Solution, fractional: FractionalOrder | FractionalSet, steps: int
) -> tuple[Tensor, Tensor]:
    """(a [N], G [N, boxes, slots]): the rounds cost at least a − <G, x> in all, at any order or set x, in the unit.

    The levels and `fractional` answer each other in turn, in the batch's own type. The mean levels are then used in
    float64, and since any levels give a bound, no rounding before that can spoil it.
    """
    of_set, groups = start.size is not None, len(batch.data.constraint.groups)
    far, levels = batch.n * (batch.rounds if of_set else 1), list[Levels]()
    slices = batch.slices(_BYTES)

    def page(some: slice) -> Demands:
        stretch, excess = _by_excess(batch.read(some), start)
        if len(levels) < len(slices):  # on the first pass
            first = by_column((excess / pricing.unit).clamp(1e-3, far).expand(-1, -1, groups), 1, batch.dtype)
            levels.append(Levels(first, first.clone()))
        return _demands(stretch, pricing, far, of_set, batch.dtype)[0]

    pages = Pages(slices, page, batch.fits(kept_bytes(batch)))
    for step in range(steps):
        gains, pace = torch.zeros_like(fractional.x, dtype=torch.float64), 4 / (step + 4)
        moves = LevelStep(_RATE * math.sqrt(pace), pace)
        for number, demands in enumerate(pages):
            batch.backend.run(step_levels, demands, levels[number], fractional.x, moves, gains)
        fractional.step(gains)
        batch.advance(len(batch) / steps)
    del pages
    constant, gains = None, torch.zeros_like(fractional.x, dtype=torch.float64)
    for stretch, own in zip(batch.stretches(_BYTES), levels, strict=True):
        demands, taken_off = _demands(_by_excess(stretch, start)[0], pricing, far, of_set, torch.float64)
        mean = own.mean.double()
        batch.backend.run(step_levels, demands, Levels(mean, mean), fractional.x.double(), LevelStep(0.0, 0.0), gains)
        reached = (demands.weight * demands.quotas * mean).cumsum(2)[:, :, -1].flatten(1)
        constant = sum_of_rounds(taken_off + reached[:, : stretch.rounds], constant)
    assert constant is not None
    return constant, gains
