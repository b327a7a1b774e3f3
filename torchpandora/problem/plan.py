"""A plan as its user holds it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .checks import as_real, as_tensor, refuse_first
from .names import places_of


class Plan(NamedTuple):
    """What to try first, and when to stop: open the boxes in `order`, until the price is within that step's limit.

    The price is the cost of the cheapest selection among the boxes opened so far. A search never stops without a
    selection, and the last opening always ends it. `play` plays a plan. A plan is also a policy that learns nothing, in
    `simulate`, `compare`, `Learner` and `study`.

    Attributes:
        order: The boxes' numbers, each once, `[..., boxes]`. Text is matched to the names of the values' boxes.
        limits: The highest price to accept after each opening, `[..., boxes]`, in the units of the values.

    Examples:
        Open box 1 and keep it if it holds at most 3. Otherwise open box 0 too.

        >>> plan = tp.Plan(order=[1, 0], limits=[3.0, torch.inf])
        >>> tp.play(plan, torch.tensor([[0.0, 2.5], [0.0, 4.0]])).cost
        tensor([3.5000, 2.0000])
    """

    order: Any
    limits: Any


def names_boxes(order: Any) -> bool:
    """Whether the order holds text, or text beside whole numbers."""
    while isinstance(order, (list, tuple)) and order and isinstance(order[0], (list, tuple)):
        order = order[0]
    return isinstance(order, (list, tuple)) and any(isinstance(box, str) for box in order)


def as_order(order: Any, name: str, names: Sequence[str] | None) -> Tensor:
    """Box numbers [..., boxes]. What they hold is left to `check_order`."""
    if names_boxes(order):
        if names is None:
            raise ValueError(
                f"{name} names its boxes, but the values do not; name them too, or give the boxes' numbers"
            )
        labels = np.array(order, str)
        places = [places_of(row, names, name) for row in labels.reshape(-1, labels.shape[-1]).tolist()]
        order = np.argsort(places).reshape(labels.shape)
    order = as_tensor(order, name)
    if order.ndim == 0 or order.is_floating_point() or order.is_complex() or order.dtype == torch.bool:
        raise ValueError(f"{name} must hold whole numbers [..., boxes], not {order.dtype} of shape {list(order.shape)}")
    return order


def as_plan(plan: Any, name: str, names: Sequence[str] | None = None) -> Plan:
    """Two tensors that broadcast."""
    if not isinstance(plan, (list, tuple)) or len(plan) != 2:
        raise ValueError(f"{name} must be a Plan(order, limits), not {type(plan).__name__}")
    order, limits = as_order(plan[0], f"{name}.order", names), as_real(plan[1], f"{name}.limits")
    pairs = zip(order.shape[::-1], limits.shape[::-1], strict=False)
    if limits.ndim == 0 or limits.shape[-1] != order.shape[-1] or any(a != b and a != 1 and b != 1 for a, b in pairs):
        raise ValueError(f"{name}.limits has shape {list(limits.shape)}, but its order has {list(order.shape)}")
    return Plan(order, limits)


def is_permutation(order: Tensor) -> Tensor:
    """[...], for whole numbers [..., boxes]."""
    n = order.shape[-1]
    placed = order.new_zeros(*order.shape[:-1], n + 2, dtype=torch.bool)
    return placed.scatter_(-1, order.long().clamp(-1, n).add_(1), True)[..., 1:-1].all(-1)


def check_order(order: Tensor, name: str) -> None:
    if not bool((whole := is_permutation(order)).all()):
        place = "".join(f"{index}, " for index in (~whole).nonzero()[0].tolist())
        raise ValueError(f"{name}[{place}:] is no permutation: it must hold each of 0 to {order.shape[-1] - 1} once")


def check_plan(plan: Plan, name: str) -> None:
    check_order(plan.order, f"{name}.order")
    refuse_first(plan.limits.isnan(), plan.limits, f"{name}.limits", "must be a price; -inf never stops")
