"""Any matroid, through its greedy algorithm.

    g(x) = min  1 + Σ_{t<n} (1 − y_t) + Σ c_i w_i   where  Z_t ∈ y_t P,  Z_t <= min(X_t, w),  y <= 1,  y_n = 1

and P is the base polytope. For uniform and partition matroids this is the program of `quota`.
"""

import math

import torch
from torch import Tensor

from ..problem.matroids import Matroid
from .covering import solve_covering
from .result import Relaxation


def relax_matroid(x: Tensor, values: Tensor, matroid: Matroid, gap: float, budget: int) -> Relaxation:
    """x is [N, boxes, positions] and values [N, boxes]."""
    n = x.shape[-1]
    cheapest = matroid._price(values)
    solvable = cheapest.isfinite()
    values = values.where(solvable[:, None], 0)
    last = torch.arange(n, device=x.device) == n - 1
    forbidden = torch.zeros_like(x).masked_fill(values.isinf()[:, None], math.inf)
    base = cheapest.where(solvable, 0) - 1
    solved = solve_covering(matroid, values.nan_to_num(0, 0), forbidden, x.cumsum(-1).mT, last, base, gap, budget)
    gain = solved.multipliers.mT.flip(-1).cumsum(-1).flip(-1).where(solvable[:, None, None], 0)
    error = (solved.upper - solved.lower).clamp(min=0).where(solvable, 0)
    return Relaxation((1 + solved.upper).where(solvable, math.inf), -gain, error, solved.w * solvable[:, None])
