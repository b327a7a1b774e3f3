"""LP-NA, the relaxation of the best fixed set, by its dual. It gives a lower bound, and ranks the boxes."""

import math

import torch
from torch import Tensor

from ..batch import Batch, sum_in_order
from ..greedy_order import mean_charges
from ..solution import Solution
from .fractional import FractionalSet
from .levels import Pricing, level_minorant

_STEPS = 160
_SHARED_CELLS = 2**16  # of the rounds among which prices are shared


def _by_levels(batch: Batch, start: Solution, costs: Tensor, rounds: Tensor) -> tuple[Tensor, Tensor]:
    """For k from each part. A box is worth buying only as far as its gain is above its price."""
    assert start.size is not None
    unit = sum_in_order(costs)[:, None] / batch.n
    unit = unit.where(unit > 0, 1)
    prices, pricing = costs / unit * rounds, Pricing(unit[..., None], None, None, unit.new_zeros(1))
    fractional = FractionalSet(start.order.argsort(1) < start.size[:, None], prices, batch.dtype)
    constant, gains = level_minorant(batch, pricing, start, fractional, _STEPS)
    return (constant - sum_in_order((gains[..., 0] - prices).clamp(min=0))) * unit[:, 0], fractional.usage[..., 0]


def _by_cost_shares(batch: Batch, prices: Tensor) -> tuple[Tensor, Tensor]:
    """For any matroid: share each box's price [N, boxes] among the rounds, and let each buy its cheapest selection.

    A round's share of a box grows each time that it selects the box. Rounds beyond a sample get no share.
    """
    count = min(batch.rounds, max(1, _SHARED_CELLS // batch.n))
    rounds = batch.sample(count).exactly().read(slice(None))
    uses, best = torch.zeros_like(rounds.values), torch.zeros_like(prices[:, 0])
    for step in range(_STEPS):
        shares = (uses - uses.amax(1, keepdim=True)).exp()
        charged = rounds.values + shares / sum_in_order(shares)[:, None] * prices[:, None]
        selected = rounds.constraint.basis(charged) & rounds.usable[..., None]
        best = best.maximum(sum_in_order(charged.where(selected, 0).flatten(1)))
        uses += selected / math.sqrt(1 + step / 4)
    batch.advance(len(batch))
    if count < batch.rounds:
        best += batch.spread(count, batch.rounds).exactly().total(lambda stretch, _: stretch.survey.cheapest, 48)
    return best, uses.amax(1)


def relax_sets(batch: Batch, start: Solution) -> tuple[Tensor, Tensor]:
    """At most what the solvable rounds cost in all under any set [N], and a score for each box [N, boxes]."""
    costs, rounds = mean_charges(batch.exactly()), batch.total(lambda stretch, _: stretch.usable[..., None], 24)
    if batch.data.constraint.groups:
        return _by_levels(batch, start, costs, rounds)
    return _by_cost_shares(batch, costs * rounds)
