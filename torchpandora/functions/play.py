"""Playing plans on values."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels import arguments
from torchpandora_kernels.arguments import Timeline
from torchpandora_kernels.constants import OWN, TOTALS

from ..derivatives import apply
from ..problem.matroids import BY_HANDLE
from ..problem.plan import Plan, as_plan, check_plan
from ..problem.timeline import timeline_for
from ..stopping.play import play as play_stretch
from .intake import TERMS, Terms, broadcast, scenarios_of, with_dims
from .pieces import bare, compact, leading, pieces, room
from .problem import Problem, as_stretch
from .registry import lacks, operator

# The groups of dimensions: along which the plan and the scenario both vary, the scenario alone, and the plan alone.
_INSTANCES, _ROUNDS, _SAMPLES = range(3)


class Paid(NamedTuple):
    """What `play` returns, as tensors `[...]`. Costs are `inf` where nothing could be selected.

    Attributes:
        cost: The openings plus the values selected.
        opened: How many boxes were opened.
        spent: The part of `cost` that went on openings.
        selected: The numbers of the boxes selected, `[..., k]`. They rise, and −1 fills any place that is left.
        scenario_aware_cost: The cost of the same order, stopped by someone who sees every value. Nobody can pay it.
    """

    cost: Tensor
    opened: Tensor
    spent: Tensor
    selected: Tensor
    scenario_aware_cost: Tensor


def _empty(order: Tensor, limits: Tensor, values: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    """Shapes cannot depend on what a tensor holds, so a k for each scenario leaves a place for every box."""
    from torch._subclasses.fake_tensor import unset_fake_temporarily

    terms = Terms(*rest[:5])
    shape = leading(values.ndim - 1, order, limits, values, *terms[:3])
    with unset_fake_temporarily():  # a matroid finds its rank with real tensors
        places = BY_HANDLE[int(terms.matroid)].rank if terms.matroid else terms.k or values.shape[-1]
    return values.new_empty(*shape, TOTALS), values.new_empty(*shape, places, dtype=torch.int64)


def _rising(selected: Tensor, places: int, n: int) -> Tensor:
    if selected.shape[-1] > 1:
        selected = (selected.remainder(n + 1).sort(-1).values + 1).remainder(n + 1) - 1
    missing = places - selected.shape[-1]
    return torch.nn.functional.pad(selected, (0, missing), value=-1) if missing else selected


def _cells_of_a_search(problem: Problem, timeline: Timeline) -> int:
    """A kernel holds only the results, and the definition some numbers for each box too."""
    costs, constraint = timeline.costs, problem.constraint.map(lambda k: k.new_ones(1, 1))
    one_round = as_stretch(costs[None, None], costs, constraint, timeline, 1, problem.backend)
    by_kernel = problem.backend.kernel(play_stretch, one_round, [], None, None, True)
    return 8 + 4 * constraint.rank + (0 if by_kernel else 24 * len(costs))


def _play(order: Tensor, limits: Tensor, values: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    problem = Problem.of(Terms(*rest[:5]), rest[5], values)
    totals, selected = _empty(order, limits, values, *rest)
    shape, n, backend = totals.shape[:-1], values.shape[-1], problem.backend
    order, limits, values = (compact(part, len(shape)) for part in (order, limits, values))
    check_plan(Plan(bare(order), bare(limits)), "plans")
    of_plans, of_scenarios = leading(len(shape), order, limits), leading(len(shape), values, *problem.tensors)
    kinds = [
        _ROUNDS if plans == 1 else _SAMPLES if scenarios == 1 else _INSTANCES
        for plans, scenarios in zip(of_plans, of_scenarios, strict=True)
    ]
    timeline = timeline_for(n, "auto", values.dtype, values.device)
    copied = math.prod(of_plans) + math.prod(of_scenarios) * (problem.available is not None)
    each = _cells_of_a_search(problem, timeline) + 2 * n * copied // max(1, math.prod(shape))

    for piece in pieces(shape, kinds, 3, room(backend, values) / each):
        instances, rounds, samples = piece.sizes
        rows = problem.values(values, piece)[:, :, 0].expand(instances, rounds, n)
        charges = problem.charges(piece)[:, :, 0]
        stretch = as_stretch(rows, charges, problem.constraint_of(piece), timeline, samples, backend)
        full = instances, 1, samples, n
        plan = arguments.Plan(piece.of(order).int().expand(full), piece.of(limits).expand(full), OWN)
        outcome = backend.run(play_stretch, stretch, [plan], None, None, True)
        assert outcome.selected is not None
        piece.put(totals, outcome.totals.packed)
        piece.put(selected, _rising(outcome.selected, selected.shape[-1], n))
    return totals, selected


_RULES = operator(
    f"play(Tensor order, Tensor limits, Tensor values, {TERMS}, str backend) -> (Tensor, Tensor)",
    _play,
    _empty,
    lacks(
        "play",
        "train through expected_cost or index_cost",
        limits="the limits",
        values="the values",
        costs="opening_cost",
    ),
)


def play(
    plans: Any, values: Any, select: Any = 1, *, opening_cost: Any = None, available: Any = None, backend: str = "auto"
) -> Paid:
    """Play each plan on its scenario, which is one round's values, and say what it paid.

    A search opens the boxes in the plan's order. After j openings it knows price_j, the cost of the cheapest selection
    among them. It stops at the first j at which price_j is finite and at most limits_j, and pays

        cost = the opening costs of those j boxes + price_j

    The leading dimensions of all the arguments broadcast, without copies. So one plan can meet a million scenarios, or
    each scenario its own plan.

    Args:
        plans: A `Plan` of tensors `[..., boxes]`.
        values: What the boxes hold, `[..., boxes]`, in any form that `simulate` takes. A box that holds `inf` cannot be
            selected.
        select: What a search must select: 1 box, any k boxes, k for each scenario `[...]`, or a basis of a `Matroid`.
        opening_cost: What it costs to open a box: a number (by default 1), `[..., boxes]`, or a mapping by name.
        available: Booleans `[..., boxes]`. An absent box is skipped for free, and cannot be selected.
        backend: Who does the work: "auto", "torch", "numba" on a CPU, or "triton" on CUDA.

    Returns:
        A `Paid`, whose fields are tensors `[...]`. They have no gradient.

    Source:
        This is the cost of a round in Gergatsouli and Tzamos, *Online Learning for Min Sum Set Cover and Pandora's
        Box*, ICML 2022, Section 2.

    Examples:
        >>> plan = tp.Plan(order=[0, 1, 2, 3], limits=[1.0, 2.0, 3.0, torch.inf])
        >>> paid = tp.play(plan, torch.tensor([6.0, torch.inf, 2.0, 0.5]))
        >>> float(paid.cost), int(paid.opened), paid.selected.tolist()
        (5.0, 3, [2])
    """
    values, terms, names, dtype = scenarios_of(values, select, opening_cost, available)
    order, limits = as_plan(plans, "plans", names)
    if order.shape[-1] != values.shape[-1]:
        raise ValueError(f"plans has {order.shape[-1]} boxes, but values has shape {list(values.shape)}")
    shapes = {"plans.order": order.shape[:-1], "plans.limits": limits.shape[:-1], "values": values.shape[:-1]}
    shape = broadcast(shapes | terms.shapes())
    dims = max(1, len(shape))
    operands = [with_dims(part, dims + 1) for part in (order.to(values.device), limits.to(values), values)]
    totals, selected = apply(_RULES, torch.ops.torchpandora.play, *operands, *terms.lined_up(dims), backend)
    cost, opened, aware, spent = totals.view(*shape, TOTALS).unbind(-1)
    return Paid(cost.to(dtype), opened, spent.to(dtype), selected.view(*shape, selected.shape[-1]), aware.to(dtype))
