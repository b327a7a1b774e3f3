"""Any matroid, by the configuration program: a distribution over pairs of a slot s and a basis B.

    g(x) = min  E[τ_s + c(B)]   where the chance that box i is in B and s <= t is at most X_it

It is exact at an order, and never below the program of `matroid`, so the paper's roundings keep their guarantees.
Any M >= 0 that does not rise with t gives the bound  min_s [τ_s + the cheapest basis under c + M_·s] − <M, x>,
and −M as a subgradient. The simplex method finds M, and the greedy algorithm that gives the bound also finds
the column to bring in.
"""

import math

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Timeline
from torchpandora_kernels.constants import NUDGE, PIVOT, PIVOTS_PER_PRICING, ROOMY

from ..problem import host
from ..problem.checks import wide
from ..problem.constraints import Constraint
from .result import Relaxation


def _later_sums(prices: Tensor) -> Tensor:
    return prices.flip(-2).cumsum(-2).flip(-2)


class _Simplex:
    """Maximises what is saved on the cheapest basis at the last slot, whose chance is the slack of the last row.

    The other rows are [slots − 1, boxes]. The inverse of the basis is I + moves' rows: a term for each pivot.
    """

    def __init__(self, room: Tensor) -> None:
        # Unequal nudges keep pivots from cycling.
        nudges = NUDGE * (1 + torch.arange(room.shape[1] + 1, device=room.device) % 61 / 61)
        self.levels = torch.nn.functional.pad(room, (0, 1), value=1) + nudges.to(room.dtype)
        self.prices, self.saved = torch.zeros_like(self.levels), torch.zeros_like(self.levels[:, 0])
        # For each position in the basis, the row whose slack is there; or the last row, if none is.
        self.slacks = torch.arange(self.levels.shape[1], device=room.device).expand_as(self.levels)
        self.moves = self.rows = self.levels.new_zeros(len(room), 0, self.levels.shape[1])

    def room(self) -> Tensor:
        """The slack of each row but the last."""
        return torch.zeros_like(self.levels).scatter(-1, self.slacks, self.levels.clamp(min=0))[:, :-1]

    def pivot(self, column: Tensor, slack: Tensor, profit: Tensor) -> None:
        """Bring in `column`, or the `slack` that it is, at a reduced `profit`. Where that is 0, nothing changes."""
        move = column + (self.moves.mT @ (self.rows @ column[..., None]))[..., 0]
        leaving = (self.levels.clamp(min=0) / move).where(move > PIVOT, math.inf).argmin(-1, keepdim=True)
        size, unit = move.gather(-1, leaving), torch.zeros_like(move).scatter(-1, leaving, 1.0)
        scale = (1 / size).where((profit[:, None] > 0) & (size > PIVOT), 0)
        row = scale * (unit + (self.rows.mT @ (self.moves @ unit[..., None]))[..., 0])
        amount = scale * self.levels.gather(-1, leaving).clamp(min=0)
        self.levels, self.saved = self.levels + amount * (unit - move), self.saved + profit * amount[:, 0]
        self.slacks = slack[:, None].where(unit * scale > 0, self.slacks)
        self.prices = self.prices + profit[:, None] * row
        self.moves, self.rows = (
            torch.cat([self.moves, (unit - move)[:, None]], 1),
            torch.cat([self.rows, row[:, None]], 1),
        )


def relax_configurations(
    x: Tensor, values: Tensor, constraint: Constraint, timeline: Timeline, gap: float, budget: int
) -> Relaxation:
    """x is [N, boxes, slots] and values [N, boxes]. The usage is left at 0."""
    (count, n, slots), exact = x.shape, wide(x.device)
    piece = max(1, 2**14 // (n * slots))
    if count > piece:
        pieces = zip(x.split(piece), values.split(piece), strict=True)
        solved = [relax_configurations(*pair, constraint, timeline, gap, budget) for pair in pieces]
        return Relaxation(*map(torch.cat, zip(*solved, strict=True)))
    early, values, times = x.to(exact).mT[:, :-1], values.to(exact), timeline.times.to(exact)
    cheapest, waits = constraint.price(values), times[-1] - times[:-1]
    solvable, simplex = cheapest.isfinite(), _Simplex(early.cumsum(1).flatten(1))
    active, most = solvable & (slots > 1), torch.full_like(cheapest, math.inf if slots > 1 else 0)
    gain, steps = torch.zeros_like(early), torch.arange(slots - 1, device=x.device)

    for step in range(budget if slots > 1 else 0):
        prices = simplex.prices[:, :-1].view(early.shape)
        if step % PIVOTS_PER_PRICING == 0:
            tariff = _later_sums(prices.clamp(min=0))
            nudged = tariff - ROOMY * simplex.room().view(early.shape).flip(1).cummin(1).values.flip(1)
            bases = constraint.basis(values[:, None] + nudged)
            worth = waits - (values[:, None].where(bases, 0).sum(-1) - cheapest.where(solvable, 0)[:, None])
            # A tariff above the whole wait changes no choice, and would only inflate the subgradient.
            capped = tariff.minimum(waits[:, None])
            bound = (worth - (nudged * bases).sum(-1)).amax(-1).clamp(min=0) + (capped * early).sum((1, 2))
            better = active & (bound < most)
            most, gain = bound.where(better, most), capped.where(better[:, None, None], gain)
            active = active & (most - simplex.saved > gap * (times[-1] - simplex.saved))
            if not host.pending(active):
                break
        profit, slot = (worth - (_later_sums(prices) * bases).sum(-1) - simplex.prices[:, -1:]).max(-1)
        basis = bases.gather(1, slot[:, None, None].expand(-1, 1, n)) & (steps >= slot[:, None])[..., None]
        price, row = simplex.prices.min(-1)
        slack = torch.zeros_like(simplex.prices).scatter(-1, row[:, None], 1.0)
        column = torch.nn.functional.pad(basis.flatten(1).to(exact), (0, 1), value=1).where(
            (profit >= -price)[:, None], slack
        )
        row, profit = row.where(profit < -price, column.shape[1] - 1), profit.maximum(-price)
        simplex.pivot(column, row, profit.where(active & (profit > PIVOT), 0))

    error = (most - simplex.saved).clamp(min=0).where(solvable, 0)
    parts = (
        cheapest + times[-1] - simplex.saved,
        -torch.nn.functional.pad(gain.mT, (0, 1)),
        error,
        torch.zeros_like(values),
    )
    return Relaxation(*(part.to(x.dtype) for part in parts))
