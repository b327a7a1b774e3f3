"""Weitzman's rule (1979) on the history, and its form for correlated boxes (Gergatsouli and Tzamos 2023)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Window
from torchpandora_kernels.constants import HUGE, NEAR

from ....backends import operation
from ....problem.stretch import Stretch
from ....stopping.play import openings
from ..base import Context
from .refitted import Refits, Refitted


def reservation_values(ranked: Tensor, counted: Tensor, costs: Tensor) -> Tensor:
    """σ_i with mean (σ_i − c_i)₊ = cost_i over the `counted` rows; each box's values [.., H, n] are ascending.

    That is the least, over j, of (rows × cost + the sum of the j smallest values) / j.
    """
    below = counted.cumsum(1)
    ratio = (below[:, -1:] * costs[:, None] + ranked.where(counted, 0).cumsum(1)) / below
    return ratio.where(below > 0, torch.inf).amin(1)


def _fit(rows: Tensor, missing: Tensor, costs: Tensor, charges: Tensor, depth: int) -> tuple[Tensor, Tensor]:
    """The order and its reservation values, both [instances, boxes]. A row counts while it is `missing` a box."""
    n = rows.shape[-1]
    ranked, source = rows.sort(1)

    def among(going: Tensor) -> Tensor:
        means = costs
        if len(charges):  # over those rows, and one more at the usual costs
            means = (costs + (charges * going[..., None]).sum(1)) / (1 + going.sum(1, keepdim=True))
        return reservation_values(ranked, going[..., None].expand_as(rows).gather(1, source), means)

    overall = among(missing > 0).clamp(max=HUGE)  # inf is kept for boxes already placed
    order, levels = [], []
    for _ in range(min(depth, n)):
        sigma = among(missing > 0).where(overall < torch.inf, torch.inf)
        # When no past round is left to learn from, the rest follow by their unconditional values.
        sigma = sigma.where(sigma.amin(-1, keepdim=True) < torch.inf, overall)
        least = sigma.amin(-1, keepdim=True)
        box = (sigma <= least * (1 + NEAR)).where(sigma < torch.inf, False).int().argmax(-1, keepdim=True)
        overall = overall.scatter(-1, box, torch.inf)
        missing = missing - (rows.gather(-1, box[:, None].expand(-1, rows.shape[1], 1))[..., 0] <= least).int()
        order.append(box)
        levels.append(least)
    rest, boxes = (part[:, : n - len(order)] for part in overall.sort(dim=-1, stable=True))
    return torch.cat([*order, boxes], -1), torch.cat([*levels, rest], -1)


@operation(stepwise=True)
def fit_weitzman(window: Window, rank: int) -> tuple[Tensor, Tensor]:
    """Orders and limits [instances, fits, boxes], conditional to the window's depth. With no rows, break-even."""
    orders, limits, steps = [], [], openings(window.costs)
    for filled, size in zip(window.filled.T, window.sizes, strict=True):
        missing = window.needs[:, :size] * (torch.arange(size, device=filled.device) < filled[:, None])
        order, levels = _fit(window.rows[:, :size], missing, window.costs, window.charges[:, :size], window.depth)
        levels = levels.cummax(-1).values
        orders.append(order)
        limits.append((rank * torch.cat([levels[:, 1:], levels[:, -1:]], -1)).where(filled[:, None] > 0, steps))
    return torch.stack(orders, 1).int(), torch.stack(limits, 1)


class WeitzmanTuning(NamedTuple):
    """See `Weitzman`."""

    refits: Refits
    depth: int


class Weitzman(Refitted):
    """Open by rising reservation value, and stop when the price is within the next one (k times it, for k).

    With a `depth`, the values are recomputed after each box on the past rounds that would still be going.
    """

    remembers = ("values",)
    own_stop = True

    def __init__(self, context: Context, tuning: WeitzmanTuning) -> None:
        super().__init__(context, tuning.refits, tuning.depth)

    def fit(self, window: Window, stretch: Stretch) -> tuple[Tensor, Tensor]:
        window = window if self.depth else window._replace(depth=0)
        return stretch.backend.run(fit_weitzman, window, stretch.constraint.rank)
