"""LP-NA by the interior-point solver.

minimise  Σ cost_i x_i + Σ_s share_s <c_s, z_s>   where  z_s is in the base polytope and z_s <= x.
"""

import torch
from torch import Tensor

from torchpandora_kernels.constants import INTERIOR_STEPS

from ..backends import Backend, operation
from ..problem import host
from ..problem.constraints import Constraint, as_constraint
from .covering import solve_covering


@operation(stepwise=True)
def solve_lp_na(costs: Tensor, fees: Tensor, constraint: Constraint, gap: float) -> tuple[Tensor, Tensor, Tensor]:
    """Values times their scenario's share [N, S, n], and the boxes' costs [N, n] -> x, its value, a lower bound."""
    forced, base = torch.full_like(costs[0, :, 0], torch.inf), constraint.price(costs).sum(-1)
    solved = solve_covering(constraint, fees, costs, torch.ones_like(costs), forced, base, gap, INTERIOR_STEPS)
    return solved.w, solved.upper, solved.lower


def solve_interior(
    scenarios: Tensor, shares: Tensor, costs: Tensor, constraint: Constraint, gap: float, backend: Backend
) -> tuple[Tensor, Tensor, Tensor]:
    """Solvable scenarios [N, S, n] with positive `shares` [N, S] and `costs` [N, n] -> x, its value, a lower bound."""
    n, scenarios = scenarios.shape[-1], scenarios * shares[..., None]
    if not constraint.uniform or n <= 32:
        return backend.run(solve_lp_na, scenarios, costs, constraint, gap)
    # A step costs n³ a scenario, so leave out the boxes that no scenario can use.
    used = scenarios.isfinite().any(1)
    boxes, widths = (~used).int().argsort(dim=-1, stable=True), (used.sum(-1) + 15) // 16
    x, bounds = torch.zeros_like(scenarios[:, 0]), scenarios.new_empty(2, len(scenarios))
    for width in range(1, (n + 15) // 16 + 1):
        if len(some := host.which(widths == width)):
            kept = boxes[some, : 16 * width]
            narrow = scenarios[some].gather(-1, kept[:, None].expand(-1, scenarios.shape[1], -1))
            fewer = as_constraint(constraint.matroid, narrow.shape[-1])
            x[some[:, None], kept], bounds[0, some], bounds[1, some] = backend.run(
                solve_lp_na, narrow, costs[some].gather(-1, kept), fewer, gap
            )
    return x, bounds[0], bounds[1]
