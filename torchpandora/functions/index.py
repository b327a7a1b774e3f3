"""Weitzman's rule on indices of your own: its plan, and a smooth form of what it pays."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ..arguments import positive
from ..operators import inspector
from ..problem.checks import HALVES, as_real, as_tensor, refuse_first
from ..problem.plan import Plan
from ..sampling.index import count_spans, noisy_index_cost
from .intake import TERMS, Terms, broadcast, by_box, scenarios_of, terms_of, with_dims
from .pieces import bare
from .problem import Problem


def _inspect(indices: Tensor, values: Tensor | None, *rest: Any) -> Tensor:
    """Check the arguments. Returns the most intervals that `index_cost` needs, or without values the rank."""
    problem = Problem.of(Terms(*rest), "torch", values)
    bad, rule = (indices.isnan(), "must be a price") if values is None else (~(indices >= 0), "must be at least 0")
    refuse_first(bare(bad if problem.available is None else bad & problem.available), bare(indices), "indices", rule)
    if values is None or not values.numel():
        return torch.full((), problem.constraint.rank, device=indices.device)
    return count_spans(values)


inspector(f"inspect_indices(Tensor indices, Tensor? values, {TERMS}) -> Tensor", _inspect)


def index_plan(indices: Any, select: Any = 1, *, available: Any = None) -> Plan:
    """Weitzman's rule: open the boxes by rising index, and stop when the price is at most the next box's index.

    For independent boxes and one to select, no policy is better if each index σ_i is the box's reservation value. That
    is where the expected gain from opening box i, whose value is c_i, equals its opening cost:

        E[max(σ_i − c_i, 0)] = cost_i

    Args:
        indices: An index for each box, `[..., boxes]`, in the units of the values. Equal ones go by box number.
        select: What a search must select, as in `play`. For k boxes, a limit is k times the next index.
        available: Booleans `[..., boxes]`. Absent boxes go last.

    Returns:
        A `Plan` of tensors `[..., boxes]`. Its limits are differentiable in the indices.

    Source:
        Weitzman, Econometrica, 1979.

    Examples:
        >>> plan = tp.index_plan(torch.tensor([5.0, 2.0, 3.0]))
        >>> plan.order.tolist(), plan.limits.tolist()
        ([1, 2, 0], [3.0, 5.0, inf])
    """
    given = as_tensor(indices, "indices")
    indices = as_real(given, "indices")
    if indices.ndim == 0 or indices.shape[-1] == 0:
        raise ValueError(f"indices must have shape [..., boxes] with at least one box, not {list(indices.shape)}")
    terms = terms_of(indices, indices.shape[-1], select, None, available)
    shape = broadcast({"indices": indices.shape[:-1]} | terms.shapes())
    dims = max(1, len(shape))
    rank = torch.ops.torchpandora.inspect_indices(with_dims(indices.detach(), dims + 1), None, *terms.lined_up(dims))
    indices = indices.expand(*shape, -1)
    ranked, order = (indices if terms.available is None else indices.where(terms.available.bool(), math.inf)).sort(
        dim=-1, stable=True
    )
    limits = ranked[..., 1:] * (rank if terms.quota is None else terms.quota[..., None].to(ranked))
    limits = nn.functional.pad(limits, (0, 1), value=math.inf)
    return Plan(order, limits.to(given.dtype) if given.dtype in HALVES else limits)


def index_cost(
    indices: Any, values: Any, temperature: float = 0.25, *, opening_cost: Any = None, available: Any = None
) -> Tensor:
    """The exact mean cost of Weitzman's rule with noisy indices, for one box. It is a smooth loss for a network.

    With independent exponential variables E_i of mean 1, the result is

        E[ play(index_plan(indices_i × E_i^temperature), values).cost ]

    No samples are drawn. The noise lowers an index by the factor exp(−0.577 × temperature) in geometric mean, so
    multiply trained indices by that before you play them.

    The work grows as the boxes times their distinct values, which is linear in set cover. A compiled graph cannot count
    the distinct values, so there it grows as the square of the boxes.

    Args:
        indices: An index for each box, `[..., boxes]`. They are at least 0, in the units of the values.
        values: What the boxes hold, `[..., boxes]`. The leading dimensions of all the arguments broadcast.
        temperature: How much noise there is, above 0. As it falls, the result tends to what `index_plan(indices)` pays.
        opening_cost: As in `play`. The costs do not change the plan, so each scenario may have its real ones.
        available: Booleans `[..., boxes]`. An absent box is skipped for free, and cannot be selected.

    Returns:
        The mean cost, `[...]`, which is `inf` where all the values are. It is differentiable in the indices, the values
        and the costs.

    Source:
        The rule is from Weitzman, Econometrica, 1979.

    Examples:
        At a temperature of 1, the useful box with the index 1 goes before a box with the index 3 three times in four.

        >>> tp.index_cost(torch.tensor([1.0, 3.0]), torch.tensor([0.0, torch.inf]), temperature=1.0)
        tensor(1.2500)
    """
    beside = indices if isinstance(indices, Tensor) else None
    values, terms, names, dtype = scenarios_of(values, 1, opening_cost, available, beside)
    n = values.shape[-1]
    indices = as_real(by_box(indices, "indices", n, names), "indices").to(values.device)
    shape = broadcast({"indices": indices.shape[:-1], "values": values.shape[:-1]} | terms.shapes())
    dims = max(1, len(shape))
    checked = [with_dims(part.detach(), dims + 1) for part in (indices, values)]
    spans = torch.ops.torchpandora.inspect_indices(*checked, *terms._replace(costs=terms.costs.detach()).lined_up(dims))
    there = torch.ones_like(values, dtype=torch.bool) if terms.available is None else terms.available.bool()
    there = there & (spans > 0)  # so that a compiled graph keeps the check
    indices, values, costs, there = torch.broadcast_tensors(indices, values, terms.costs, there)
    most = n + 1 if torch.compiler.is_compiling() else int(spans)
    return noisy_index_cost(indices, values, costs, there, positive(temperature, "temperature"), most).to(dtype)


class IndexCost(nn.Module):
    """`index_cost` as a loss.

    Args:
        temperature: How much noise the indices get, above 0.
        opening_cost: What it costs to open a box: a number (by default 1) or `[boxes]`.

    Examples:
        >>> indices = torch.tensor([2.0, 2.0], requires_grad=True)
        >>> tp.IndexCost(temperature=1.0)(indices, torch.tensor([0.0, torch.inf])).backward()
        >>> indices.grad
        tensor([ 0.1250, -0.1250])
    """

    def __init__(self, temperature: float = 0.25, *, opening_cost: Any = None) -> None:
        super().__init__()
        self.temperature = positive(temperature, "temperature")
        self.opening_cost = opening_cost

    def forward(self, indices: Tensor, values: Tensor, opening_cost: Any = None, available: Any = None) -> Tensor:
        """The loss `[...]` of `indices` on `values`, with the boxes `available`. An `opening_cost` replaces its own."""
        costs = self.opening_cost if opening_cost is None else opening_cost
        return index_cost(indices, values, self.temperature, opening_cost=costs, available=available)

    def extra_repr(self) -> str:
        return f"temperature={self.temperature}"
