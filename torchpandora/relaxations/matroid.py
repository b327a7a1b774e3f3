"""The paper's program for any matroid, which `relaxed_cost` gives.

    g(x) = min  τ_1 + Σ_t (τ_{t+1} − τ_t) (1 − y_t) + Σ c_i w_i   where  Z_t ∈ y_t P,  Z_t <= min(X_t, w),  y <= 1

and y is 1 in the last slot. τ_t is the time of slot t, and P is the base polytope. For uniform and partition matroids
this is the program of `quota`.
"""

import math

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Timeline

from ..problem.constraints import Constraint
from .covering import solve_covering
from .result import Relaxation

_STEPS = 150


def relax_matroid(x: Tensor, values: Tensor, constraint: Constraint, timeline: Timeline, gap: float) -> Relaxation:
    """x is [N, boxes, slots] and values [N, boxes]."""
    cheapest = constraint.price(values)
    solvable = cheapest.isfinite()
    values = values.where(solvable[:, None], 0)
    first, waits = timeline.times[0], torch.nn.functional.pad(timeline.times.diff(), (0, 1), value=math.inf)
    forbidden = torch.zeros_like(x.mT).masked_fill(values.isinf()[:, None], math.inf)
    base = cheapest.where(solvable, 0) - first
    solved = solve_covering(constraint, values.nan_to_num(0, 0), forbidden, x.cumsum(-1).mT, waits, base, gap, _STEPS)
    gain = solved.multipliers.mT.flip(-1).cumsum(-1).flip(-1).where(solvable[:, None, None], 0)
    error = (solved.upper - solved.lower).clamp(min=0).where(solvable, 0)
    return Relaxation((first + solved.upper).where(solvable, math.inf), -gain, error, solved.w * solvable[:, None])
