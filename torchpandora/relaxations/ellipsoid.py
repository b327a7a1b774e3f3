"""LP-NA by the ellipsoid method with a doubling budget, as in the paper."""

import math

import torch
from torch import Tensor

from ..backends import operation
from ..problem import host
from ..problem.checks import wide
from ..problem.constraints import Constraint


def _rank_table(constraint: Constraint) -> tuple[Tensor, Tensor]:
    """(outside [G, F, n], ranks [G, F]): capacities x can carry Σ_G min_F (rank + x(outside)) of a basis."""
    if constraint.groups:
        members, quotas = (
            constraint.members(torch.device("cpu")),
            torch.tensor([k for _, k in constraint.groups], device="cpu"),
        )
        return torch.stack([members, torch.zeros_like(members)], 1), torch.stack([0 * quotas, quotas], 1)
    flats, ranks = constraint.flats()
    return ~flats[None], ranks[None]


class _Program:
    """The objective and the constraints of LP-NA as functions of x alone, with their subgradients."""

    def __init__(self, scenarios: Tensor, shares: Tensor, costs: Tensor, constraint: Constraint) -> None:
        ranked, order = scenarios.sort(-1)
        outside, ranks = (part.to(scenarios) for part in _rank_table(constraint))
        self.ranks, self.rank, self.costs = ranks, constraint.rank, costs
        # [N, S, G, F, n] with each scenario's boxes by rising value, and the infinite ones struck out.
        self.outside = outside[:, :, order].permute(2, 3, 0, 1, 4) * ranked.isfinite()[:, :, None, None]
        self.order, self.least = order, (ranked[..., 0] * shares).sum(-1) * constraint.rank
        self.rises = torch.nn.functional.pad(ranked.diff(dim=-1).nan_to_num(0, 0, 0), (0, 1)) * shares[..., None]

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """(objective, its subgradient, the worst shortfall of rank, its subgradient)."""
        mass = x.clamp(max=1)[:, None].expand(self.order.shape).gather(-1, self.order)
        carried, flat = (self.ranks[..., None] + (self.outside * mass[:, :, None, None]).cumsum(-1)).min(
            3, keepdim=True
        )
        # What the j cheapest boxes cannot carry pays each rise in value beyond them.
        short = self.rank - carried.sum((2, 3))
        value = (self.costs * x).sum(-1) + self.least + (self.rises * short).sum((1, 2))
        pull = torch.zeros_like(self.outside).scatter(3, flat, self.rises[:, :, None, None].expand(flat.shape))
        slope = (pull.flip(-1).cumsum(-1).flip(-1) * self.outside).sum((2, 3))
        last = self.outside.gather(3, flat[..., -1:].expand(flat.shape)).sum((2, 3))
        shortfall, worst = short[..., -1].max(-1)
        slope, last = (torch.zeros_like(part).scatter(-1, self.order, part) for part in (slope, last))
        below = x < 1  # more than 1 of a box carries nothing more
        return (
            value,
            self.costs - slope.sum(1) * below,
            shortfall,
            -last[torch.arange(len(x), device=x.device), worst] * below,
        )


@operation(stepwise=True)
def solve_ellipsoid(
    scenarios: Tensor, shares: Tensor, costs: Tensor, constraint: Constraint, gap: float
) -> tuple[Tensor, Tensor, Tensor]:
    """As `solve_interior`. The budget doubles until a point fits it, then slides down to the optimum.

    Each deep cut removes points that break a constraint or the budget. An ellipsoid that is cut away whole
    proves that the budget is a lower bound. x may reach 2, so that the feasible set has an interior.
    """
    dtype, (count, _, n) = scenarios.dtype, scenarios.shape
    scenarios, shares = scenarios.to(wide(scenarios.device)), shares.to(wide(scenarios.device))
    costs = costs.to(scenarios)
    program = _Program(scenarios, shares, costs, constraint)
    base = (constraint.price(scenarios) * shares).sum(-1)
    eye = torch.eye(n, dtype=scenarios.dtype, device=scenarios.device)
    centre, ball = scenarios.new_ones(count, n), (math.sqrt(n) * eye).expand(count, n, n)
    x, axes, best = centre, ball, centre
    budget, upper, lower = costs.amin(-1), torch.full_like(base, math.inf), torch.zeros_like(base)
    active = torch.ones_like(base, dtype=torch.bool)

    for step in range(200 * n * n + 2000):
        value, slope, shortfall, need = program(x)
        depth, box = (-x).max(-1)
        # Budgets count from the cheapest selections, which every x pays.
        found = active & (depth <= 0) & (shortfall <= 1e-12) & (value - base <= budget)
        best, upper = x.where(found[:, None], best), (value - base).where(found, upper)
        budget = (upper * (1 - gap)).where(found, budget)
        broken = shortfall > 1e-12
        normal = (-eye[box]).where((depth > 0)[:, None], need.where(broken[:, None], slope))
        depth = depth.where(depth > 0, shortfall.where(broken, value - base - budget))

        image = (axes * normal[..., None]).sum(1)
        reach = image.norm(dim=-1).clamp(min=1e-30)
        alpha, image = (depth / reach).clamp(max=1)[:, None], image / reach[:, None]
        move = (axes * image[:, None]).sum(-1)
        along, across = n * (1 - alpha) / (n + 1), n * ((1 - alpha**2) / max(1, n * n - 1)).sqrt()
        x = x - (1 + n * alpha) / (n + 1) * move
        axes = across[..., None] * axes + ((along - across) * move)[..., None] * image[:, None]

        empty = active & (alpha[:, 0] >= 1)
        lower, active = budget.where(empty, lower), active & ~(empty & upper.isfinite())
        budget = (2 * budget).where(empty, budget)
        reset = empty | ~active
        x, axes = centre.where(reset[:, None], x), ball.where(reset[:, None, None], axes)
        if step % 16 == 0 and not host.pending(active):
            break
    return best.clamp(max=1).to(dtype), (base + upper).to(dtype), (base + lower).to(dtype)
