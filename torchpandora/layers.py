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
    """Project scores onto the doubly stochastic matrices, which gives a fractional order.

    A doubly stochastic matrix has no negative entry, and each of its rows and columns sums to 1. The result is

        x = argmax Σ logits_it x_it − Σ x_it ln x_it
          = diag(u) exp(logits) diag(v)

    The scalings u and v are found by sweeps that normalise the rows and the columns in turn. The gradient comes from
    the optimality conditions, so its memory does not grow with the sweeps.

    Args:
        logits: The scores, `[..., n, n]`. `-inf` forbids a cell, and so does a mask of -1e9 or `finfo.min`.
        tol: The largest error of a row or column sum. By default it is 1e-4 in float32 and 1e-10 in float64.
        row_sums: Positive sums `[..., n]` for the rows to have, in place of 1. With these or `column_sums`, `logits`
            may be `[..., n, m]`, `tol` is a share of each sum, and the sums get gradients too.
        column_sums: The same for the columns, `[..., m]`. If only one kind of sum is given, the others are all equal
            and have the same total.
        start: ln v to start from, `[..., m]`. Give zeros at first, and then the start that the last call returned.
            Logits that have changed little then take few sweeps.
        max_sweeps: How many sweeps to try before giving up.
        backend: Who does the work: "auto", "torch", "numba" on a CPU, or "triton" on CUDA.
        info: Report whether it converged, and do not raise if it did not.

    Returns:
        x, with the shape and type of `logits`. With `info` it is `(x, residual, sweeps, converged)`. With a `start`,
        the next start is added at the end, as in `(x, start)`.

    Raises:
        ConvergenceError: If `tol` was missed and `info` is false.

    Source:
        Sinkhorn and Knopp, 1967.

    Examples:
        >>> logits = torch.tensor([[9.0, 1.0], [1.0, 1.0]]).log()
        >>> tp.sinkhorn(logits, tol=1e-6)
        tensor([[0.7500, 0.2500],
                [0.2500, 0.7500]])
        >>> tp.sinkhorn(torch.zeros(2, 2), column_sums=[0.5, 1.5])
        tensor([[0.2500, 0.7500],
                [0.2500, 0.7500]])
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
    """The convex relaxation of a round's cost under the fractional order x. This is the loss that FTRL minimises.

    For one box, let c_i be the value of box i, and z_it the share of the search that selects it at position t. Then

        g(x) = min Σ (t + c_i) z_it   over   0 ≤ z ≤ x  and  Σ z = 1

    which has a closed form. At a permutation it is the cost of that order with the best stop in hindsight. For k boxes
    or a matroid, the result is an upper bound on the paper's repaired program, within the certified `gap`.

    Args:
        x: A fractional order, `[..., boxes, positions]`. It may also be `[..., boxes, slots]` with rows that sum to 1.
            Slot s is then Σ cost_i x_is wide, and counts at its middle.
        values: What the boxes hold, `[..., boxes]`. Its leading dimensions broadcast with those of x.
        select: What a search must select: 1 box, any k boxes, k for each round `[...]`, or a basis of a `Matroid`.
        opening_cost: What it costs to open a box: a number (by default 1) or `[..., boxes]`. Position t then stands for
            what x has paid by then. With unequal costs that is true at a permutation, but is not convex in x.
        available: Booleans `[..., boxes]`. An absent box is skipped for free, and cannot be selected.
        gap: The largest relative error for k boxes or a matroid. The default is 0.01.
        backend: Who does the work: "auto", "torch", "numba" on a CPU, or "triton" on CUDA.
        info: Also return the subgradient and the error.

    Returns:
        The loss, `[...]`, which is `inf` where nothing can be selected. It is differentiable in x, the values and the
        costs. With `info` it is `(value, subgradient, gap)`, where the subgradient is in x and the gap is absolute.

    Source:
        Gergatsouli and Tzamos, *Online Learning for Min Sum Set Cover and Pandora's Box*, ICML 2022, Section 2 and
        Appendix C.

    Examples:
        Half of the useful box is at position 1, and half at position 2.

        >>> tp.relaxed_cost(torch.full((2, 2), 0.5), torch.tensor([0.0, torch.inf]))
        tensor(1.5000)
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
    """`sinkhorn` as a layer.

    Args:
        tol: The largest error of a row or column sum, as in `sinkhorn`.
        max_sweeps: How many sweeps to try before raising `ConvergenceError`.
        backend: Who does the work: "auto", "torch", "numba" on a CPU, or "triton" on CUDA.

    Examples:
        >>> model = torch.nn.Sequential(torch.nn.Linear(3, 16), torch.nn.Unflatten(-1, (4, 4)), tp.Sinkhorn())
        >>> model(torch.ones(10, 3)).shape
        torch.Size([10, 4, 4])
    """

    def __init__(self, tol: float | None = None, *, max_sweeps: int = 100_000, backend: str = "auto") -> None:
        super().__init__()
        self.tol, self.max_sweeps, self.backend = tol, max_sweeps, backend

    def forward(self, logits: Tensor) -> Tensor:
        """The fractional order of `logits`. Both are `[..., n, n]`."""
        return sinkhorn(logits, self.tol, max_sweeps=self.max_sweeps, backend=self.backend)

    def extra_repr(self) -> str:
        return f"tol={self.tol}"


class RelaxedCost(nn.Module):
    """`relaxed_cost` as a loss.

    Args:
        select: What a search must select: 1 box, any k boxes, or a basis of a `Matroid`.
        opening_cost: What it costs to open a box: a number (by default 1) or `[boxes]`.
        gap: The largest relative error for k boxes or a matroid. The default is 0.01.
        backend: Who does the work: "auto", "torch", "numba" on a CPU, or "triton" on CUDA.

    Examples:
        >>> tp.RelaxedCost(opening_cost=2.0)(torch.eye(2), torch.tensor([5.0, 1.0]))
        tensor(5.)
    """

    def __init__(self, select: Any = 1, *, opening_cost: Any = None, gap: float = GAP, backend: str = "auto") -> None:
        super().__init__()
        self.select, self.gap, self.backend = select, gap, backend
        self.opening_cost = opening_cost

    def forward(self, x: Tensor, values: Tensor, opening_cost: Any = None, available: Any = None) -> Tensor:
        """The loss `[...]` of `x` on `values`, with the boxes `available`. An `opening_cost` replaces its own."""
        costs = self.opening_cost if opening_cost is None else opening_cost
        options = {"available": available, "gap": self.gap, "backend": self.backend}
        return relaxed_cost(x, values, self.select, opening_cost=costs, **options)

    def extra_repr(self) -> str:
        return f"select={self.select}"
