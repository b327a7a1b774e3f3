"""The projection and the relaxations as torch operators, which `torch.compile` and `torch.vmap` can carry.

Checks that read the data live inside the operators, where they break no graph.
"""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Marginals

from . import backends
from .derivatives import RelaxationFunction, SinkhornFunction, TransportFunction, WarmFunction, batched
from .problem import host
from .problem.checks import as_flags, check_costs, check_values, refuse_first
from .problem.constraints import as_constraint
from .problem.matroids import BY_HANDLE
from .problem.stretch import Stretch
from .problem.timeline import positions_of
from .projection.ranges import is_moderate, project_wide
from .projection.solver import project, unit_marginals
from .projection.warm import project_from
from .relaxations.dispatch import ITERATIONS, relax, relax_rounds
from .relaxations.matroid import relax_matroid
from .relaxations.timed import relax_timed
from .rounding.slots import check_fractional


class ConvergenceError(RuntimeError):
    """Raised by `sinkhorn` when it does not reach its tolerance.

    Examples:
        One sweep is too few for these scores.

        >>> logits = torch.tensor([[0.0, -9.0, -9.0], [0.0, -1.0, -30.0], [0.0, -20.0, -9.0]])
        >>> try:
        ...     tp.sinkhorn(logits, max_sweeps=1)
        ... except tp.ConvergenceError:
        ...     print("not yet")
        not yet
    """


_library = torch.library.Library("torchpandora", "DEF")
# They read their input on the host, which a CUDA graph cannot replay. Older torch has no tag to say so.
_TAGS = (torch.Tag.cudagraph_unsafe,) if hasattr(torch.Tag, "cudagraph_unsafe") else ()


BODIES: dict[str, Callable[..., Any]] = {}  # what each operator runs


def define(schema: str) -> str:
    """Returns the operator's name."""
    _library.define(schema, tags=_TAGS)
    return schema.partition("(")[0]


def _implement(name: str, run: Callable[..., Any]) -> None:
    BODIES[name] = run
    _library.impl(name, run, "CompositeExplicitAutograd")


def register(name: str, run: Any, fake: Any, function: Any) -> None:
    """`fake` gives the shapes of what `run` returns, and the `autograd.Function` its derivatives."""
    full = f"torchpandora::{name}"
    _implement(name, run)
    torch.library.register_fake(full, fake, lib=_library)
    torch.library.register_autograd(full, function.backward, setup_context=function.setup_context, lib=_library)
    torch.library.register_vmap(full, functools.partial(batched, getattr(torch.ops.torchpandora, name)), lib=_library)


def inspector(schema: str, run: Callable[..., Tensor]) -> None:
    """Define an operator that checks its arguments, and returns one whole number for all their entries."""
    name = define(schema)
    full, own = f"torchpandora::{name}", getattr(torch.ops.torchpandora, name)
    _implement(name, run)
    torch.library.register_fake(full, lambda first, *_: first.new_empty((), dtype=torch.int64), lib=_library)
    torch.library.register_vmap(full, lambda *args: (batched(own, *args)[0], None), lib=_library)


def _check_logits(logits: Tensor, unit: bool) -> None:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    if bool((logits.isnan() | logits.isposinf()).any()):
        raise ValueError("logits must be finite or -inf, but hold NaN or +inf")
    for index, allowed in enumerate(logits.isfinite().cpu().numpy()):
        if unit and (maximum_bipartite_matching(csr_array(allowed)) < 0).any():
            raise ValueError(
                f"no doubly stochastic matrix fits matrix {index} of the logits: its -inf entries leave no permutation"
            )
        if not (allowed.any(0).all() and allowed.any(1).all()):
            raise ValueError(f"matrix {index} of the logits has a row or a column of -inf, which cannot reach its sum")


def _marginals(rows: Tensor, columns: Tensor) -> tuple[Marginals, Tensor]:
    """In units of the least sum, [N, 1]."""
    rows, columns = (sums.detach().reshape(-1, sums.shape[-1]) for sums in (rows, columns))
    both, totals = torch.cat([rows, columns], -1), torch.stack([rows.sum(-1), columns.sum(-1)])
    if not bool(((both > 0) & both.isfinite()).all()):
        raise ValueError("row_sums and column_sums must be positive and finite; leave out a row or column of sum 0")
    if not bool(((totals[0] - totals[1]).abs() <= 1e-5 * totals[0]).all()):
        raise ValueError("row_sums and column_sums must have the same total")
    least = both.amin(-1, keepdim=True)
    return Marginals(rows / least, columns * (totals[0] / totals[1])[:, None] / least), least


def _transport(
    logits: Tensor, rows: Tensor, columns: Tensor, tol: float, max_sweeps: int, backend: str, strict: bool
) -> tuple[Tensor, ...]:
    marginals, least = _marginals(rows, columns)
    x, *rest = _sinkhorn(logits, tol, max_sweeps, backend, strict, marginals)
    return x * least.view(*logits.shape[:-2], 1, 1), *rest


def _warm_transport(
    logits: Tensor, rows: Tensor | None, columns: Tensor | None, start: Tensor, *solver: Any
) -> tuple[Tensor, ...]:
    """A start can cost time, but never the answer: where it leads nowhere, the projection is made from cold."""
    flat, batch = logits.detach().reshape(-1, *logits.shape[-2:]), logits.shape[:-2]
    refuse_first(~start.isfinite(), start, "start", "must be finite; give zeros for a first call")
    if len(flat) == 0:
        return _fake_warm(logits)
    marginals, least = (None, None) if rows is None or columns is None else _marginals(rows, columns)
    if masked := not math.isfinite(sum(torch.stack(flat.aminmax()).tolist())):
        _check_logits(flat, marginals is None)
    (tol, max_sweeps, backend, strict), shifts = solver, start.detach().reshape(len(flat), -1)
    sums, chosen = marginals or unit_marginals(flat), backends.choose(backend, logits.device)
    x, residual, sweeps, shifts = project_from(flat, shifts, sums, masked, tol, max_sweeps, chosen)
    if len(left := host.which(~(residual <= tol))):
        own = marginals and marginals.at(left)
        x[left], residual[left], more = _sinkhorn(flat[left], tol, max_sweeps, backend, strict, own)
        sweeps[left] += more
    x = x if least is None else x * least[..., None]
    return x.reshape(logits.shape).contiguous(), residual.view(batch), sweeps.view(batch), shifts.view(start.shape)


def _sinkhorn(
    logits: Tensor, tol: float, max_sweeps: int, backend: str, strict: bool, marginals: Marginals | None = None
) -> tuple[Tensor, ...]:
    flat, chosen = logits.detach().reshape(-1, *logits.shape[-2:]), backends.choose(backend, logits.device)
    if len(flat) == 0:
        return _fake_sinkhorn(logits)
    sums = marginals or unit_marginals(flat)

    def solve(some: Tensor, index: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return chosen.run(
            project, some, Marginals(*(part.to(some) for part in sums.at(index))), tol, max_sweeps, chosen
        )

    # One fast pass shows whether anything needs a closer look.
    low, high = torch.stack(flat.aminmax()).tolist()
    if not math.isfinite(low + high) and not bool(flat.isfinite().all()):
        _check_logits(flat, marginals is None)
        low = float(flat.nan_to_num(neginf=high).min())
    if is_moderate(low, high, flat.dtype):
        x, residual, sweeps = chosen.run(project, flat, sums, tol, max_sweeps, chosen)
    else:
        x, residual, sweeps = project_wide(flat, tol, solve)
    if strict and (failed := int((~(residual <= tol)).sum())):
        raise ConvergenceError(
            f"{failed} of {len(flat)} projections missed tol={tol:g} (worst residual {float(residual.max()):.3g}); "
            + (
                "their logits span more than float64 can hold; use -inf for a mask"
                if residual.isinf().any()
                else "raise max_sweeps or tol, or use float64"
            )
        )
    return (
        x.reshape(logits.shape).contiguous(),
        residual.view(logits.shape[:-2]),
        sweeps.view(logits.shape[:-2]),
    )


def _relaxation(
    x: Tensor,
    values: Tensor,
    quota: Tensor | None,
    k: int,
    matroid: int,
    gap: float,
    backend: str,
    usage: bool,
) -> tuple[Tensor, ...]:
    """`values` may be followed by the time of each column of x, which then gets a gradient as they do."""
    n, batch = x.shape[-2], values.shape[:-1]
    flat_x, flat_values = x.detach().reshape(-1, *x.shape[-2:]), values.detach().reshape(-1, values.shape[-1])
    if len(flat_x) == 0:
        return _fake_relaxation(x, values)
    check_fractional(flat_x)
    check_values(values)
    select = BY_HANDLE[matroid] if matroid else k if quota is None else quota.reshape(-1)
    constraint, timeline = as_constraint(select, n, [len(flat_x)], x.device), positions_of(flat_x)
    chosen = backends.choose(backend, x.device)
    if values.shape[-1] > n:
        own, times = flat_values.tensor_split([n], -1)
        value, subgradient, error, used = relax_timed(flat_x, own, times, constraint, gap)
    elif not constraint.groups:
        value, subgradient, error, used = relax_matroid(flat_x, flat_values, constraint, timeline, gap)
    elif usage:
        value, subgradient, error, used = relax(flat_x, flat_values, constraint, timeline, gap)
    else:
        alone = Stretch.unplayed(flat_values[:, None], constraint.map(lambda k: k[:, None]), timeline, chosen)
        value, subgradient, error = chosen.run(relax_rounds, flat_x, alone, gap, ITERATIONS)
        used = torch.zeros_like(flat_values)
    if not constraint.one_box and bool((error > 1.01 * gap * value).any()):
        worst = float((error / value).max())
        warnings.warn(f"relaxed_cost stopped at a relative gap of {worst:.2g}, above gap={gap:g}", stacklevel=2)
    shaped = (
        value.reshape(batch),
        subgradient.reshape(x.shape),
        error.reshape(batch),
        used.reshape(values.shape),
    )
    return tuple(part.clone(memory_format=torch.contiguous_format) for part in shaped)


def _fake_sinkhorn(logits: Tensor, *_: Any) -> tuple[Tensor, ...]:
    batch = logits.shape[:-2]
    return logits.new_empty(logits.shape), logits.new_empty(batch), logits.new_empty(batch, dtype=torch.int64)


def _fake_warm(logits: Tensor, *_: Any) -> tuple[Tensor, ...]:
    return *_fake_sinkhorn(logits), logits.new_empty(*logits.shape[:-2], logits.shape[-1])


def _fake_relaxation(x: Tensor, values: Tensor, *_: Any) -> tuple[Tensor, ...]:
    return (
        x.new_empty(x.shape[:-2]),
        x.new_empty(x.shape),
        x.new_empty(x.shape[:-2]),
        x.new_empty(values.shape),
    )


def _mean_cost(costs: Tensor, available: Tensor | None = None) -> Tensor:
    """Of the boxes that are there, [..., 1]. It is 1 if none is."""
    there = torch.ones_like(costs, dtype=torch.bool) if available is None else as_flags(available)
    check_costs(costs, there)
    mean = costs.where(there, 0).sum(-1, keepdim=True) / there.sum(-1, keepdim=True)
    if bool((mean == 0).any()):
        raise ValueError("opening_cost must be above 0 for at least one box")
    return mean.where(there.any(-1, keepdim=True), 1)


_implement(define("mean_cost(Tensor costs, Tensor? available=None) -> Tensor"), _mean_cost)
torch.library.register_fake(
    "torchpandora::mean_cost", lambda costs, *_: costs.new_empty(*costs.shape[:-1], 1), lib=_library
)
torch.library.register_vmap(
    "torchpandora::mean_cost", functools.partial(batched, torch.ops.torchpandora.mean_cost), lib=_library
)
_SOLVER = "float tol, int max_sweeps, str backend, bool strict) -> (Tensor, Tensor, Tensor"
register(define(f"sinkhorn(Tensor logits, {_SOLVER})"), _sinkhorn, _fake_sinkhorn, SinkhornFunction)
register(
    define(f"transport(Tensor logits, Tensor rows, Tensor columns, {_SOLVER})"),
    _transport,
    _fake_sinkhorn,
    TransportFunction,
)
register(
    define(f"warm_transport(Tensor logits, Tensor? rows, Tensor? columns, Tensor start, {_SOLVER}, Tensor)"),
    _warm_transport,
    _fake_warm,
    WarmFunction,
)
register(
    define(
        "relaxation(Tensor x, Tensor values, Tensor? quota, int k, int matroid, float gap, str backend, bool usage)"
        " -> (Tensor, Tensor, Tensor, Tensor)"
    ),
    _relaxation,
    _fake_relaxation,
    RelaxationFunction,
)
