"""Fitting a plan to rounds whose values are all known."""

from typing import Any

import torch
from torch import Tensor

from ..arguments import positive
from ..derivatives import apply
from ..offline.benchmarks import Benchmark
from ..offline.upper.best_stop import best_playable
from ..problem.extras import Extras
from ..problem.intake import Data, names_of, take, widened
from ..problem.matroids import BY_HANDLE
from ..problem.plan import Plan, as_order, check_order
from .intake import TERMS, Terms, broadcast, scenarios_of, with_dims
from .pieces import bare, compact, leading
from .registry import lacks, operator


def _fitted(data: Data, order: Tensor | None, backend: str, memory: float | None) -> Plan:
    source, benchmark = data.source, Benchmark(data, "partially-adaptive", backend, memory)
    shape = *source.shape[:-2], source.shape[-1]
    if order is None:
        best = benchmark.playable
    else:
        check_order(bare(order), "order")
        try:
            order = order.expand(shape)
        except RuntimeError:
            raise ValueError(
                f"order must have shape {list(shape)} to match the values, not {list(order.shape)}"
            ) from None
        best = best_playable(benchmark.batch, order.reshape(-1, shape[-1]).to(benchmark.device, torch.int64), False)
    assert best.limits is not None
    return Plan(*(part.to(source.device).reshape(shape) for part in (best.order, best.limits)))


def _empty(values: Tensor, order: Tensor | None, *rest: Any) -> tuple[Tensor, Tensor]:
    shape = *leading(values.ndim - 2, values, order, *rest[:3]), values.shape[-1]
    return values.new_empty(shape, dtype=torch.int64), values.new_empty(shape)


def _fit(values: Tensor, order: Tensor | None, *rest: Any) -> tuple[Tensor, Tensor]:
    terms, (backend, memory), found = Terms(*rest[:5]), rest[5:], _empty(values, order, *rest)
    shape = torch.broadcast_shapes(leading(values.ndim - 1, values, *terms[:3]), (*found[0].shape[:-1], 1))
    select = BY_HANDLE[terms.matroid] if terms.matroid else terms.k or terms.quota
    extras = Extras(bare(compact(terms.costs, len(shape))), terms.available)
    plan = _fitted(widened(take(values.expand(*shape, -1), select, extras)), order, backend, memory)
    return found[0].copy_(plan.order), found[1].copy_(plan.limits)


_RULES = operator(
    f"fit_plan(Tensor values, Tensor? order, {TERMS}, str backend, float? memory) -> (Tensor, Tensor)",
    _fit,
    _empty,
    lacks("fit_plan", "detach that", values="the values", costs="opening_cost"),
)


def fit_plan(
    values: Any,
    select: Any = 1,
    *,
    order: Any = None,
    opening_cost: Any = None,
    available: Any = None,
    backend: str = "auto",
    memory: float | None = None,
) -> Plan:
    """The best plan that can be found for rounds whose values are all known. It seeks

        argmin over plans of   mean over the rounds of   play(plan, round).cost

    It tries three orders: the one that `hindsight` finds, and two by Weitzman's reservation values. Each gets the
    limits that pay least on these rounds, fitted from the last step to the first. The cheapest is kept, with no proof
    that it is the best. This is the benchmark of `Result.regret("playable")`.

    A plan looks better on the rounds that it was fitted to than it is, so judge it by playing it on others.

    Args:
        values: What the boxes held, `[..., rounds, boxes]`, in any form that `simulate` takes.
        select: What a search must select, as in `simulate`.
        order: An order `[..., boxes]` to keep, so that only its limits are fitted.
        opening_cost: What it costs to open a box, as in `simulate`.
        available: Booleans `[..., rounds, boxes]`. An absent box is skipped for free.
        backend: Who does the work: "auto", "torch", "numba" on a CPU, or "triton" on CUDA.
        memory: About how many bytes to work in, as in `hindsight`.

    Returns:
        A `Plan` of tensors `[..., boxes]`.

    Source:
        The reservation values are from Weitzman, Econometrica, 1979, and their conditional form from Gergatsouli and
        Tzamos, 2023.

    Examples:
        >>> values = torch.tensor([[9.0, 1.0], [8.0, 1.0], [0.0, 9.0]])
        >>> plan = tp.fit_plan(values)
        >>> plan.order.tolist(), tp.play(plan, values).cost.tolist()
        ([1, 0], [2.0, 2.0, 2.0])
    """
    memory = None if memory is None else positive(memory, "memory")
    if not isinstance(values, Tensor):  # a stream or baskets need never be dense
        given = None if order is None else as_order(order, "order", names_of(values))
        return _fitted(widened(take(values, select, Extras(opening_cost, available))), given, backend, memory)
    values, terms, _, dtype = scenarios_of(values, select, opening_cost, available)
    if values.ndim < 2:
        raise ValueError(f"values must have shape [..., rounds, boxes], not {list(values.shape)}")
    shapes, n = {"values": values.shape[:-1]} | terms.shapes(), values.shape[-1]
    if order is not None:
        order = as_order(order, "order", None).to(values.device)
        if order.shape[-1] != n:
            raise ValueError(f"order must have shape [..., {n}] to match the values, not {list(order.shape)}")
        shapes["order, with one round,"] = (*order.shape[:-1], 1)
    dims = len(broadcast(shapes))
    operands = with_dims(values, dims + 1), None if order is None else with_dims(order, dims), *terms.lined_up(dims)
    order, limits = apply(_RULES, torch.ops.torchpandora.fit_plan, *operands, backend, memory)
    return Plan(order, limits.to(dtype))
