"""The differentiable functions `sinkhorn` and `relaxed_cost`, and their module forms."""

import math
import numbers
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from . import operators as operators  # importing it registers them
from .arguments import positive, whole
from .derivatives import RelaxationFunction, SinkhornFunction, TransportFunction, WarmFunction, apply
from .problem.checks import HALVES, as_real, as_tensor, check_square, check_tol
from .problem.matroids import Matroid, UniformMatroid, handle_of
from .relaxations.dispatch import GAP


class SinkhornInfo(NamedTuple):
    x: Tensor
    residual: Tensor
    sweeps: Tensor
    converged: Tensor


class WarmInfo(NamedTuple):
    x: Tensor
    residual: Tensor
    sweeps: Tensor
    converged: Tensor
    start: Tensor


class RelaxationInfo(NamedTuple):
    value: Tensor
    subgradient: Tensor
    gap: Tensor


def _for_each(given: Any, name: str, logits: Tensor, size: int) -> Tensor:
    """A row of this size for each matrix."""
    row, batch = as_real(given, name).to(logits), logits.shape[:-2]
    fits = all(a in (1, b) for a, b in zip(row.shape[-2::-1], batch[::-1], strict=False))
    if not (fits and 0 < row.ndim < logits.ndim and row.shape[-1] == size):
        raise ValueError(f"{name} must have shape {[*batch, size]} or [{size}], not {list(row.shape)}")
    return row.expand(*batch, size)


def _marginals(logits: Tensor, row_sums: Any, column_sums: Any) -> list[Tensor]:
    if logits.ndim < 2 or 0 in logits.shape[-2:]:
        raise ValueError(f"logits must have shape [..., n, m] with n, m >= 1, not {list(logits.shape)}")
    given = []
    for sums, name, size in ((row_sums, "row_sums", logits.shape[-2]), (column_sums, "column_sums", logits.shape[-1])):
        given.append((None if sums is None else _for_each(sums, name, logits, size), size))
    total = next(sums for sums, _ in given if sums is not None).sum(-1, keepdim=True)
    return [(total / size if sums is None else sums).expand(*logits.shape[:-2], size) for sums, size in given]


def sinkhorn(
    logits: Any,
    tol: float | None = None,
    *,
    row_sums: Any = None,
    column_sums: Any = None,
    start: Any = None,
    max_sweeps: int = 100_000,
    backend: str = "auto",
    info: bool = False,
) -> Any:
    """The doubly stochastic x = diag(u) exp(logits) diag(v), which maximises <logits, x> + entropy(x).

    `logits` is [..., n, n], and -inf forbids a cell. `tol` is the largest error of a row or column sum: by
    default 1e-4 in float32 and 1e-10 in float64. Missing it raises `ConvergenceError`, unless `info` asks for
    (x, residual, sweeps, converged). It gives up after `max_sweeps`. `backend` is as in `simulate`.
    The gradient is implicit. Source: Sinkhorn and Knopp 1967.

    With positive `row_sums` [..., n] or `column_sums` [..., m], x has those sums, `logits` may be [..., n, m], and
    `tol` is a share of each sum. If one is left out, it is even and has the same total. Both get gradients.

    With a `start` [..., m], it returns (x, start), or the next start after the four fields of `info`. A start is ln v.
    Give zeros at first, and then what the last call returned: logits that have changed little take few sweeps.
    """
    given = as_tensor(logits, "logits")
    logits = as_real(given, "logits")
    tol = (1e-4 if logits.dtype == torch.float32 else 1e-10) if tol is None else check_tol(tol, logits.dtype)
    solver = tol, whole(max_sweeps, "max_sweeps"), backend, not info
    sums = [] if row_sums is None and column_sums is None else _marginals(logits, row_sums, column_sums)
    if not sums:
        check_square(logits, "logits without row_sums or column_sums")
    if start is not None:
        operands = logits, *(sums or (None, None)), _for_each(start, "start", logits, logits.shape[-1]).detach()
        x, residual, sweeps, start = apply(WarmFunction, torch.ops.torchpandora.warm_transport, *operands, *solver)
    elif sums:
        x, residual, sweeps = apply(TransportFunction, torch.ops.torchpandora.transport, logits, *sums, *solver)
    else:
        x, residual, sweeps = apply(SinkhornFunction, torch.ops.torchpandora.sinkhorn, logits, *solver)
    x = x.to(given.dtype) if given.dtype in HALVES else x
    if start is not None:
        return WarmInfo(x, residual, sweeps, residual <= tol, start) if info else (x, start)
    return SinkhornInfo(x, residual, sweeps, residual <= tol) if info else x


def _fitted(part: Tensor, name: str, values: Tensor) -> Tensor:
    if part.ndim > values.ndim or any(
        a not in (1, b) for a, b in zip(part.shape[::-1], values.shape[::-1], strict=False)
    ):
        raise ValueError(f"{name} has shape {list(part.shape)}, which does not fit {list(values.shape)}")
    return part.expand(values.shape)


def _with_costs(
    solve: Any, x: Tensor, values: Tensor, costs: Tensor, available: Tensor | None, one_box: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Each column has a time: for a position what x has paid by its end, and for a slot what it has by its middle."""
    unit = torch.ops.torchpandora.mean_cost(costs.detach(), available)
    least = costs.amin(-1, keepdim=True)
    if available is not None:
        there = available.bool()
        least = costs.where(there, math.inf).amin(-1, keepdim=True).where(there.any(-1, keepdim=True), 0)
        values, costs = values.where(there, math.inf), costs.where(there, 0)
    widths = (x * costs[..., None]).sum(-2)
    # The box that is selected was opened for certain, so it counts at its own cost, in place of its column's width.
    own = (1.0 if one_box else 0.0) if x.shape[-1] == x.shape[-2] else 0.5
    times = (widths.cumsum(-1) - own * widths).clamp(min=0)
    values, times = (values + own * costs, times) if one_box else (values, times + own * least)
    value, subgradient, error, usage = solve(torch.cat([values, times], -1) / unit, True)
    ending = usage[..., x.shape[-2] :]
    later = ending.flip(-1).cumsum(-1).flip(-1) - own * ending
    return (
        value * unit[..., 0],
        subgradient * unit[..., None] + costs.detach()[..., None] * later[..., None, :],
        error * unit[..., 0],
    )


def relaxed_cost(
    x: Any,
    values: Any,
    select: Any = 1,
    *,
    opening_cost: Any = None,
    available: Any = None,
    gap: float = GAP,
    backend: str = "auto",
    info: bool = False,
) -> Any:
    """The convex relaxation of a round's cost under the fractional order x, in units of the opening cost.

    For one box, g(x) = min Σ (t + c_i) z_it over 0 <= z <= x with Σ z = 1, in closed form. For k boxes or a
    matroid the value is an upper bound on the paper's repaired program, within a certified relative `gap`.
    `select` is k, k for each round [...], or a `Matroid`. `backend` is as in `simulate`.
    x is [..., boxes, positions] and `values` [..., boxes]; they broadcast, and the result is [...]. It is inf
    where nothing can be selected. `info` asks for (value, subgradient in x, absolute gap).
    With `opening_cost`, a number or [..., boxes], the values and the result are in its units, and position t stands
    for what x has paid by then. That is the true cost at a permutation, but is no longer convex in x.
    A box that is not `available` [..., boxes] costs nothing and cannot be selected.
    x may also be [..., boxes, slots] with rows that sum to 1. Slot s is Σ cost_i x_is wide, and counts at its middle.
    Differentiable in x, the values and the costs. Source: Gergatsouli and Tzamos, ICML 2022.
    """
    x, values = as_tensor(x, "x"), as_tensor(values, "values")
    own = torch.promote_types(x.dtype, values.dtype)
    x, values = as_real(x, "x"), as_real(values, "values")
    if x.ndim < 2 or 0 in x.shape[-2:]:
        raise ValueError(f"x must have shape [..., n, n] or [..., n, slots] with n >= 1, not {list(x.shape)}")
    n = x.shape[-2]
    if values.ndim == 0 or values.shape[-1] != n:
        raise ValueError(f"values must have shape [..., {n}] to match x, not {list(values.shape)}")
    try:
        batch = torch.broadcast_shapes(x.shape[:-2], values.shape[:-1])
    except RuntimeError:
        raise ValueError(f"the batches of x {list(x.shape)} and values {list(values.shape)} do not match") from None
    dtype = torch.promote_types(x.dtype, values.dtype)
    x, values = x.to(dtype).expand(*batch, n, x.shape[-1]), values.to(x.device, dtype).expand(*batch, n)
    quota, k, handle = None, 0, 0
    if isinstance(select, Matroid):
        handle = handle_of(select)
    # torch 2.6 cannot trace a union of types.
    elif isinstance(select, (list, tuple)) or hasattr(select, "ndim"):
        quota = as_real(select, "select").to(x).expand(batch)
    else:
        k = whole(select, "select")

    def solve(entries: Tensor, usage: bool) -> Any:
        args = x, entries, quota, k, handle, positive(gap, "gap"), backend, usage
        return apply(RelaxationFunction, torch.ops.torchpandora.relaxation, *args)

    plain = available is None and x.shape[-1] == n
    if opening_cost is None and plain:
        found = solve(values, values.requires_grad)[:3]
    elif isinstance(opening_cost, numbers.Number) and plain:
        unit = positive(opening_cost, "opening_cost")
        found = [part * unit for part in solve(values / unit, values.requires_grad)[:3]]
    else:
        if opening_cost is None or isinstance(opening_cost, numbers.Number):
            opening_cost = torch.full_like(
                values, 1.0 if opening_cost is None else positive(opening_cost, "opening_cost")
            )
        costs = _fitted(as_real(opening_cost, "opening_cost").to(x), "opening_cost", values)
        there = (
            None if available is None else _fitted(as_tensor(available, "available").to(x.device), "available", values)
        )
        one_box = k == 1 or (isinstance(select, UniformMatroid) and select.rank == 1)
        found = _with_costs(solve, x, values, costs, there, one_box)
    found = [part.to(own) for part in found] if own in HALVES else found
    return RelaxationInfo(*found) if info else found[0]


class Sinkhorn(nn.Module):
    """`sinkhorn` as a layer, with its `tol`, `max_sweeps` and `backend`."""

    def __init__(self, tol: float | None = None, *, max_sweeps: int = 100_000, backend: str = "auto") -> None:
        super().__init__()
        self.tol, self.max_sweeps, self.backend = tol, max_sweeps, backend

    def forward(self, logits: Tensor) -> Tensor:
        """The fractional order of `logits` [..., n, n]."""
        return sinkhorn(logits, self.tol, max_sweeps=self.max_sweeps, backend=self.backend)

    def extra_repr(self) -> str:
        return f"tol={self.tol}"


class RelaxedCost(nn.Module):
    """`relaxed_cost` as a loss, with its `select`, `opening_cost`, `gap` and `backend`."""

    def __init__(self, select: Any = 1, *, opening_cost: Any = None, gap: float = GAP, backend: str = "auto") -> None:
        super().__init__()
        self.select, self.gap, self.backend = select, gap, backend
        self.opening_cost = opening_cost

    def forward(self, x: Tensor, values: Tensor, opening_cost: Any = None, available: Any = None) -> Tensor:
        """The loss [...] of x on `values`, with the boxes `available`. An `opening_cost` stands in for its own."""
        costs = self.opening_cost if opening_cost is None else opening_cost
        options = {"available": available, "gap": self.gap, "backend": self.backend}
        return relaxed_cost(x, values, self.select, opening_cost=costs, **options)

    def extra_repr(self) -> str:
        return f"select={self.select}"
