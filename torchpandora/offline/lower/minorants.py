"""Lower bounds from the learners' relaxations, for k boxes and matroids.

The relaxation at any x gives a linear minorant of a round's cost, and so does any average of such minorants.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Timeline
from torchpandora_kernels.constants import BLOCK_ROUNDS
from torchpandora_kernels.hindsight import in_blocks

from ...problem.stretch import Stretch
from ...relaxations.dispatch import GAP, ITERATIONS, relax_rounds
from ..batch import Batch, sum_in_order, sum_of_rounds
from .fractional import FractionalOrder
from .levels import Pricing

Minorant = tuple[Tensor, Tensor]  # (a [N], G [N, boxes, slots]): the rounds cost at least a − <G, x> in all
_BYTES = 48


class Effort(NamedTuple):
    rounds: int  # that are relaxed; the others count at their least cost
    steps: int
    iterations: int  # of each round's solver


def effort_for(batch: Batch, slots: int, cover: bool, even: bool) -> Effort:
    """A few times the work of playing the rounds, and more for a short run. Other matroids get seconds."""
    constraint, n, rounds = batch.data.constraint, batch.n, batch.rounds
    if constraint.groups and cover:
        return Effort(rounds, 36, 1)
    if constraint.groups:
        # For any k boxes of equal cost, the bound from levels is usually the better one.
        steps, iterations = (8, 8) if constraint.uniform and even else (12, 16)
        boost = min(4.0, max(1.0, math.sqrt(1e6 / (rounds * n * slots * len(constraint.groups)))))
        return Effort(rounds, round(steps * boost), min(32, round(iterations * boost)))
    # A solver in torch has a large fixed cost.
    each = n * n * slots * (40 if cover else 10) if constraint.span else 100 * n**4 + 2e8 / rounds
    steps = int(min(64, 3e9 / (each * rounds)))
    return Effort(rounds if steps >= 3 else max(1, int(1e9 / each)), max(steps, 3), ITERATIONS)


def averaged(minorant_at: Callable[[Tensor], Minorant], fractional: FractionalOrder, steps: int) -> Minorant:
    """The mean of the minorants that mirror descent meets, in which later ones weigh more."""
    constant, gains = minorant_at(fractional.x.double())
    latest = gains
    for step in range(1, steps):
        fractional.step(latest)
        offset, latest = minorant_at(fractional.x.double())
        share = 3 / (step + 3)
        constant, gains = constant + (offset - constant) * share, gains + (latest - gains) * share
    return constant, gains


def relaxed_minorant(
    batch: Batch, pricing: Pricing, timeline: Timeline, fractional: FractionalOrder, effort: Effort
) -> Minorant:
    """In float64, in the unit of `pricing`."""
    length = min(BLOCK_ROUNDS, batch.rounds)

    def by_block(stretch: Stretch) -> Stretch:
        """Each block as an instance of its own, so that a device has enough of them."""
        values = in_blocks(pricing.values(stretch), math.inf, length).flatten(0, 1)
        weight = in_blocks(stretch.usable.double(), 0, length).flatten(0, 1)
        constraint = stretch.constraint.map(lambda k: in_blocks(k, 1, length).flatten(0, 1))
        return Stretch.unplayed(values, constraint, timeline, batch.backend, weight)

    pages = batch.pages(by_block, _BYTES, 16)

    def minorant_at(x: Tensor) -> Minorant:
        total, gains = None, torch.zeros_like(x)
        for blocks in pages:
            copies = x[:, None].expand(-1, len(blocks.values) // len(x), -1, -1).flatten(0, 1)
            value, slopes, gap = batch.backend.run(relax_rounds, copies, blocks, GAP, effort.iterations)
            total = sum_of_rounds((value - gap).where(blocks.weight > 0, 0).view(len(x), -1), total)
            gains = sum_in_order(-slopes.unflatten(0, (len(x), -1)), gains)
        batch.advance(len(batch) / effort.steps)
        return sum_in_order((gains * x).flatten(1), total), gains

    return averaged(minorant_at, fractional, effort.steps)
