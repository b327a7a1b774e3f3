"""LP-NA by the interior-point solver.

minimise  Σ cost_i x_i + Σ_s share_s <c_s, z_s>   where  z_s is in the base polytope and z_s <= x.
"""

import torch
from torch import Tensor

from ...problem import host
from ...problem.constraints import Constraint, as_constraint
from ...relaxations.covering import solve_covering

_STEPS = 150


def _solve(
    scenarios: Tensor, shares: Tensor, costs: Tensor, constraint: Constraint, gap: float
) -> tuple[Tensor, Tensor, Tensor]:
    forced = torch.full_like(shares[0], torch.inf)
    cost, ones = scenarios * shares[..., None], torch.ones_like(scenarios)
    solved = solve_covering(constraint, costs, cost, ones, forced, constraint.price(cost).sum(-1), gap, _STEPS)
    return solved.w, solved.upper, solved.lower


def solve_interior(
    scenarios: Tensor, shares: Tensor, constraint: Constraint, gap: float, costs: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Solvable scenarios [N, S, n] with positive `shares` [N, S] and `costs` [N, n] -> x, its value, a lower bound."""
    n, costs = scenarios.shape[-1], torch.ones_like(scenarios[:, 0]) if costs is None else costs
    if not constraint.uniform or n <= 32:
        return _solve(scenarios, shares, costs, constraint, gap)
    # A step costs n³ a scenario, so leave out the boxes that no scenario can use.
    used = scenarios.isfinite().any(1)
    boxes, widths = (~used).int().argsort(dim=-1, stable=True), (used.sum(-1) + 15) // 16
    x, bounds = torch.zeros_like(scenarios[:, 0]), scenarios.new_empty(2, len(scenarios))
    for width in range(1, (n + 15) // 16 + 1):
        if len(some := host.which(widths == width)):
            kept = boxes[some, : 16 * width]
            narrow = scenarios[some].gather(-1, kept[:, None].expand(-1, scenarios.shape[1], -1))
            fewer = as_constraint(constraint.matroid, narrow.shape[-1])
            x[some[:, None], kept], bounds[0, some], bounds[1, some] = _solve(
                narrow, shares[some], costs[some].gather(-1, kept), fewer, gap
            )
    return x, bounds[0], bounds[1]
