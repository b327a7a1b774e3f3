"""Greedy on the history (Feige, Lovász and Tetali 2004; for k boxes, Azar and Gamzu 2011)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Greed, Window, unpack
from torchpandora_kernels.constants import FREQUENCY, SPENT, TILT

from ....backends import operation
from ....problem.stretch import Stretch
from ...state import running
from ..base import Context, positive_costs
from .refitted import Refits, Refitted
from .weighted_greedy import WeightedTuning, serving, weighted, weighted_greedy


class GreedyTuning(NamedTuple):
    """See `Greedy`."""

    keep: float
    novelty: float
    refits: Refits
    depth: int
    with_costs: WeightedTuning


def _fit(useful: Tensor, needs: Tensor, costs: Tensor, depth: int, greed: Greed) -> Tensor:
    """The order [instances, boxes] for `useful` [instances, rows, boxes], which is 0 or 1."""
    n = useful.shape[-1]
    missing = needs.to(useful.dtype).clamp(min=1)
    first = (useful.sum(-1).clamp(min=1) / missing) ** -greed.keep
    bonus = greed.novelty / (1 + useful.sum(1)) if greed.novelty else FREQUENCY * (1 + useful.sum(1))
    tilt = bonus / costs - greed.tilt * torch.arange(n, device=useful.device, dtype=useful.dtype)
    order: list[Tensor] = []
    while True:
        weight = (1 / missing.clamp(min=1)).where(missing > 0, greed.keep ** (1 - missing).clamp(min=1))
        weight = first * weight.where((missing > 0) | (weight > SPENT), 0)
        scores = (useful * weight[..., None]).sum(1) / costs + tilt
        if len(order) == min(depth, n - 1):
            return torch.cat([*order, scores.argsort(dim=-1, descending=True, stable=True)[:, : n - len(order)]], -1)
        order.append(box := scores.argmax(-1, keepdim=True))
        tilt = tilt.scatter(-1, box, -torch.inf)
        missing = missing - useful.gather(-1, box[:, None].expand(-1, useful.shape[1], 1))[..., 0]


@operation(stepwise=True)
def fit_greedy(window: Window, greed: Greed) -> Tensor:
    """Orders [instances, fits, boxes]. See `Greedy`."""
    orders = []
    for filled, size in zip(window.filled.T, window.sizes, strict=True):
        counted = torch.arange(size, device=filled.device) < filled[:, None]
        useful = (unpack(window.rows[:, :size], window.costs.shape[1]) & counted[..., None]).to(window.costs.dtype)
        orders.append(_fit(useful, window.needs[:, :size], window.costs, window.depth, greed))
    return torch.stack(orders, 1).int()


def greedy_with_costs(window: Window, stretch: Stretch, tuning: WeightedTuning) -> Tensor:
    """Orders [instances, fits, boxes] for a window with charges. A box's usual cost is its mean in that window."""
    size, dtype = max(window.sizes), window.costs.dtype
    rows = (~unpack(window.rows[:, :size], window.costs.shape[1])).to(dtype)
    counted = torch.arange(size, device=rows.device) < window.filled[..., None]
    charges, filled = window.charges[:, :size], window.filled[..., None].long()
    paid = running(positive_costs(stretch).expand(len(rows), -1), charges).gather(
        1, filled.expand(-1, -1, rows.shape[-1])
    )
    past = weighted(rows, charges, counted, (paid / (1 + filled)).to(dtype), tuning)
    return stretch.backend.run(weighted_greedy, past, serving(stretch.constraint.rank, tuning))


class Greedy(Refitted):
    """Greedy set cover of the past rounds: next comes the box that is useful in the most weight of them, for its cost.

    A round that still needs m boxes weighs 1/m. Once served it keeps the share `keep` for each further hit,
    and one with many useful boxes starts lighter. With keep = 0 this is the classical greedy. Above 0 it
    estimates what would be left if each useful box had failed with that chance, which overfits far less.

    Each box also scores `novelty` / (1 + the rounds in which it was useful). Once the past is served, a round
    that is still going is of a new kind, and a box that has mostly repeated others is the least likely to
    serve it. Without `novelty`, ties go to the box that is useful more often.

    Where costs vary it is `weighted_greedy` on the rounds' own costs, tuned as `with_costs` says.
    """

    remembers = ("useful",)

    def __init__(self, context: Context, tuning: GreedyTuning) -> None:
        super().__init__(context, tuning.refits, tuning.depth)
        self.with_costs = tuning.with_costs
        # The last box's tilt stays below what one useful round adds.
        self.greed = Greed(tuning.keep, tuning.novelty, min(TILT, FREQUENCY / context.n))

    def fit(self, window: Window, stretch: Stretch) -> tuple[Tensor, None]:
        if not len(window.charges):
            return stretch.backend.run(fit_greedy, window, self.greed), None
        return greedy_with_costs(window, stretch, self.with_costs), None
