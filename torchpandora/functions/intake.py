"""From a function's arguments to an operator's: tensors with the same number of leading dimensions.

`torch.compile` traces this file, so nothing here reads what a tensor holds.
"""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..arguments import positive, whole
from ..problem.checks import HALVES, as_real, as_tensor
from ..problem.intake import names_of, per_box
from ..problem.matroids import Matroid, handle_of
from ..problem.names import unlabelled
from ..problem.sources import Source
from ..problem.table import Table
from ..rows import in_order_of


class Terms(NamedTuple):
    """What opening costs and what is selected, as an operator takes them. At most one of the last three is set."""

    costs: Tensor  # [..., boxes]
    available: Tensor | None  # [..., boxes]
    quota: Tensor | None  # [...]: k for each scenario
    k: int
    matroid: int  # its handle

    def shapes(self) -> dict[str, Sequence[int]]:
        """The leading dimensions of each, by the name of its argument."""
        shapes: dict[str, Sequence[int]] = {"opening_cost": self.costs.shape[:-1]}
        if self.available is not None:
            shapes["available"] = self.available.shape[:-1]
        if self.quota is not None:
            shapes["select"] = self.quota.shape
        return shapes

    def lined_up(self, dims: int) -> "Terms":
        available = None if self.available is None else with_dims(self.available, dims + 1)
        quota = None if self.quota is None else with_dims(self.quota, dims)
        return Terms(with_dims(self.costs, dims + 1), available, quota, self.k, self.matroid)


TERMS = "Tensor costs, Tensor? available, Tensor? quota, int k, int matroid"  # in a schema


class Scenarios(NamedTuple):
    values: Tensor  # [..., boxes], in float32 or float64
    terms: Terms
    names: list[str] | None
    dtype: torch.dtype  # of the results


def with_dims(tensor: Tensor, dims: int) -> Tensor:
    return tensor[(None,) * (dims - tensor.ndim)]


def broadcast(shapes: dict[str, Sequence[int]]) -> tuple[int, ...]:
    """The leading dimensions of several arguments together."""
    sizes = [1] * max([len(shape) for shape in shapes.values()])
    for name, shape in shapes.items():
        for place in range(-len(shape), 0):
            if shape[place] != 1 and sizes[place] != 1 and shape[place] != sizes[place]:
                others = " and ".join(
                    [f"{other} {list(own)}" for other, own in shapes.items() if other != name and own]
                )
                raise ValueError(
                    f"the leading dimensions of {name} {list(shape)} do not broadcast with those of {others}"
                )
            sizes[place] = sizes[place] if shape[place] == 1 else shape[place]
    return tuple(sizes)


def by_box(data: Any, name: str, n: int, names: Sequence[str] | None) -> Tensor:
    """An argument [..., boxes], matched by name if it has labels."""
    if isinstance(data, (list, tuple)) and torch.compiler.is_compiling():
        data = torch.tensor(data)
    found = data if isinstance(data, Tensor) else per_box(data, name, names)
    if found.ndim == 0 or found.shape[-1] != n:
        raise ValueError(f"{name} must have shape [..., {n}], an entry for each box, not {list(found.shape)}")
    return found


def selection(select: Any) -> tuple[Tensor | None, int, int]:
    """The last three of `Terms`."""
    if isinstance(select, Matroid):
        return None, 0, handle_of(select)
    # torch 2.6 cannot trace a union of types.
    if isinstance(select, (list, tuple)) or hasattr(select, "ndim"):
        listed = isinstance(select, (list, tuple)) and torch.compiler.is_compiling()
        return as_real(torch.tensor(select) if listed else select, "select").detach(), 0, 0
    return None, whole(select, "select"), 0


def terms_of(like: Tensor, n: int, select: Any, opening_cost: Any, available: Any, names: Any = None) -> Terms:
    """With the type and the device of `like`."""
    if opening_cost is None or isinstance(opening_cost, (numbers.Number, str)):
        costs = like.new_full((n,), 1.0 if opening_cost is None else positive(opening_cost, "opening_cost")).detach()
    elif getattr(opening_cost, "ndim", 1) == 0:
        costs = as_real(opening_cost, "opening_cost").to(like).expand(n)
    else:
        costs = as_real(by_box(opening_cost, "opening_cost", n, names), "opening_cost").to(like)
    there = None if available is None else by_box(available, "available", n, names).detach().to(like.device)
    quota, k, matroid = selection(select)
    return Terms(costs, there, None if quota is None else quota.to(like.device), k, matroid)


def scenarios_of(
    values: Any, select: Any, opening_cost: Any, available: Any, beside: Tensor | None = None
) -> Scenarios:
    """Values in any form that `simulate` takes. They go to the device of `beside`, and to its type if that is wider."""
    names = None
    if not isinstance(values, Tensor):
        select = in_order_of(values, select, "select")
        opening_cost, available = (
            in_order_of(values, part, name) if getattr(part, "ndim", 0) == 2 else part
            for part, name in ((opening_cost, "opening_cost"), (available, "available"))
        )
        names = names_of(values)
        if isinstance(values, Table):
            opening_cost = values.opening_cost if opening_cost is None else opening_cost
            values, available = values.values, values.available if available is None else available
        values = values.tensor() if isinstance(values, Source) else as_tensor(unlabelled(values), "values")
    given = values.dtype if beside is None else torch.promote_types(values.dtype, beside.dtype)
    values = as_real(values, "values")
    if values.ndim == 0 or values.shape[-1] == 0:
        raise ValueError(f"values must have shape [..., boxes] with at least one box, not {list(values.shape)}")
    if beside is not None:
        values = values.to(beside.device, torch.float64 if given == torch.float64 else values.dtype)
    terms = terms_of(values, values.shape[-1], select, opening_cost, available, names)
    return Scenarios(values, terms, names, given if given in HALVES else values.dtype)


def fractional(x: Any) -> Tensor:
    x = as_tensor(x, "x")
    if x.ndim < 2 or 0 in x.shape[-2:]:
        raise ValueError(f"x must have shape [..., boxes, positions], not {list(x.shape)}")
    return x


def seed_of(seed: int | None, dims: int, device: torch.device) -> Tensor:
    """As a tensor, so that `vmap` can give each entry its own, and a compiled graph draws a new one in each run."""
    if seed is None:
        return torch.randint(2**62, (1,) * dims, device=device)
    return torch.full((1,) * dims, whole(seed, "seed", 0) % 2**63, device=device)
