"""Logits whose range is too wide for their type, such as those with a mask of -1e9.

A projection works to a precision in proportion to the range, so one such cell would blur all the others.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..problem.checks import wide

# The ranges that each type can carry, from the one that is tried first.
_DEPTHS = {torch.float32: (256.0,), torch.float64: (256.0, 1e5, 1e10)}
_NOTHING = 1e-30

# Logits [some, n, m] and their indices -> x, residual, sweeps.
Solver = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]


def is_moderate(low: float, high: float, dtype: torch.dtype) -> bool:
    return high - low <= _DEPTHS[dtype][:2][-1]


def _levelled(logits: Tensor) -> tuple[Tensor, Tensor]:
    """With a largest entry of 0 in each row and column; and the error that this may have put in the cells that count.

    Lines that lie far out as a whole are moved first, so that they cannot swallow a small shift.
    """
    exact, shifts = logits.to(wide(logits.device)) / 2, []
    for least, dim in ((128, -1), (128, -2), (0, -1), (0, -2)):
        top = exact.amax(dim, keepdim=True)
        shifts.append(top.where(top.abs() > least, 0))
        exact = exact - shifts[-1]
    rows, columns = shifts[0].abs() + shifts[2].abs(), shifts[1].abs() + shifts[3].abs()
    lost = torch.minimum(rows, columns).where(exact > -128, 0).amax((-2, -1)) * torch.finfo(exact.dtype).eps
    return (2 * exact).clamp(min=-torch.finfo(exact.dtype).max).where(logits > -math.inf, -math.inf), lost


def project_wide(logits: Tensor, tol: float, solve: Solver) -> tuple[Tensor, Tensor, Tensor]:
    """Raise the deepest cells to a depth that can be carried. If they then hold nothing, the answer is the true one.

    Otherwise they are needed, and a greater depth is tried, in float64. Past the last, the answer holds only if all
    those cells had one value, as a mask has; else the residual is inf.
    """
    (exact, lost), left = _levelled(logits), torch.arange(len(logits), device=logits.device)
    x, residual, sweeps = torch.empty_like(logits), logits.new_empty(len(logits)), torch.zeros_like(left)
    tries = [(logits.dtype, _DEPTHS[logits.dtype][0]), *((exact.dtype, depth) for depth in _DEPTHS[exact.dtype][1:])]
    for dtype, depth in tries:
        own = exact[left]
        raised = (own < -depth) & own.isfinite()
        found, residual[left], more = (
            part.to(logits.dtype) if part.is_floating_point() else part
            for part in solve(own.masked_fill(raised, -depth).to(dtype), left)
        )
        sweeps[left] += more
        needed = found.where(raised, 0).amax((-2, -1)) > _NOTHING
        x[left] = found.where(~raised | needed[:, None, None], 0)
        left, raised = left[needed], raised[needed]
        if not len(left):
            break
    else:
        deep = logits[left]
        alike = deep.where(raised, -math.inf).amax((-2, -1)) == deep.where(raised, math.inf).amin((-2, -1))
        rest = deep.abs().where(~raised & deep.isfinite(), 0).amax((-2, -1))
        # So deep a mask swallowed the shifts of its rows and columns: raise it first, and level afterwards.
        found, error, more = solve(_levelled(deep.to(exact.dtype).masked_fill(raised, -depth))[0], left)
        x[left], sweeps[left] = found.to(x.dtype), sweeps[left] + more
        residual[left] = error.to(x.dtype).where(alike & (rest < depth / 1e3), math.inf)
    return x, residual.where(lost <= tol, math.inf), sweeps
