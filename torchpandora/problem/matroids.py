"""The matroids that a user can name, each known by its greedy algorithm. `constraints` puts them to work."""

import functools
import itertools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchpandora_kernels.constants import DEPENDENT

from ..arguments import whole
from .checks import as_real, wide

BY_HANDLE: "weakref.WeakValueDictionary[int, Matroid]" = weakref.WeakValueDictionary()
_handles = itertools.count(1)


class Matroid:
    """Base class. A subclass sets `n_boxes` and defines `greedy`.

    `rank` is the size of a basis. A selection must be a basis of boxes with finite values.
    """

    n_boxes: int | None = None
    _handle: int

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # A torch operator cannot take an object, so it takes a number that finds the object.
        matroid = super().__new__(cls)
        matroid._handle = next(_handles)
        BY_HANDLE[matroid._handle] = matroid
        return matroid

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_handle"}

    def greedy(self, order: Tensor, usable: Tensor) -> Tensor:
        """Go through `order` [N, n], taking each usable box that keeps the set independent.

        `usable` and the result are [N, n] booleans, indexed by place in the order.
        """
        raise NotImplementedError

    @functools.cached_property
    def rank(self) -> int:
        boxes = torch.arange(self.n_boxes or 0, device="cpu")[None]
        return int(self.greedy(boxes, boxes >= 0).sum())

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n_boxes={self.n_boxes}, rank={self.rank})"


def handle_of(matroid: Matroid) -> int:
    return matroid._handle


class UniformMatroid(Matroid):
    """Any k boxes. `select=k` is short for this."""

    def __init__(self, k: int) -> None:
        self.rank = whole(k, "select")

    def greedy(self, order: Tensor, usable: Tensor) -> Tensor:
        return usable & (usable.cumsum(-1) <= self.rank)

    def __repr__(self) -> str:
        return f"UniformMatroid({self.rank})"


class PartitionMatroid(Matroid):
    """`quotas[p]` boxes from each part p, where `parts[i]` labels the part of box i.

    `quotas` is one number for all parts, or a dict or list indexed by label.
    """

    def __init__(self, parts: Sequence[Hashable], quotas: Any = 1) -> None:
        labels = parts.tolist() if hasattr(parts, "tolist") else list(parts)
        self.n_boxes = len(labels)
        self.groups: list[tuple[list[int], int]] = []
        members: dict[Hashable, list[int]] = {}
        for box, label in enumerate(labels):
            members.setdefault(label, []).append(box)
        for label, boxes in members.items():
            try:
                quota = quotas[label] if hasattr(quotas, "__getitem__") else quotas
            except (KeyError, IndexError, TypeError):
                raise ValueError(f"quotas has no entry for part {label!r}") from None
            if whole(quota, f"the quota of part {label!r}", 0) > len(boxes):
                raise ValueError(f"part {label!r} has {len(boxes)} boxes, fewer than its quota of {quota}")
            if quota:
                self.groups.append((boxes, int(quota)))
        self.rank = sum(quota for _, quota in self.groups)

    def greedy(self, order: Tensor, usable: Tensor) -> Tensor:
        parts, taken = torch.tensor(part_numbers(self), device=order.device)[order], torch.zeros_like(usable)
        for part, (_, quota) in enumerate(self.groups):
            inside = usable & (parts == part)
            taken |= inside & (inside.cumsum(-1) <= quota)
        return taken


def part_numbers(partition: PartitionMatroid) -> list[int]:
    """Each box's index in `groups`, or −1 if nothing is selected from its part."""
    numbers = {box: part for part, (boxes, _) in enumerate(partition.groups) for box in boxes}
    return [numbers.get(box, -1) for box in range(partition.n_boxes or 0)]


class GraphicMatroid(Matroid):
    """Box i is the edge `edges[i] = (u, v)`; a selection is a spanning forest."""

    def __init__(self, edges: Sequence[Sequence[Hashable]]) -> None:
        pairs = edges.tolist() if hasattr(edges, "tolist") else list(edges)
        if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
            raise ValueError("each edge must be a pair of vertices")
        number: dict[Hashable, int] = {}
        self.edges = [[number.setdefault(end, len(number)) for end in pair] for pair in pairs]
        self.n_boxes, self.vertices = len(pairs), len(number)

    def greedy(self, order: Tensor, usable: Tensor) -> Tensor:
        ends = torch.tensor(self.edges, device=order.device)[order] * usable[..., None]
        component = torch.arange(self.vertices, device=order.device).expand(len(order), -1)
        taken = []
        for edge in ends.unbind(1):
            a, b = component.gather(1, edge).split(1, 1)
            taken.append(a != b)
            component = torch.where(component == a, b, component)
        return torch.cat(taken, 1)


class LinearMatroid(Matroid):
    """Box i is the row `vectors[i]`; a selection is a basis of their span.

    A vector counts as dependent when its angle to the span of the others taken is below about 1e-8.
    """

    def __init__(self, vectors: Any) -> None:
        rows = as_real(vectors, "vectors").detach().cpu().double()
        if rows.ndim != 2 or not bool(rows.isfinite().all()):
            raise ValueError("vectors must be a finite [boxes, dimension] array")
        self.n_boxes, self.vectors = len(rows), rows

    def greedy(self, order: Tensor, usable: Tensor) -> Tensor:
        unit = torch.nn.functional.normalize(self.vectors, dim=-1, eps=1e-300)
        rest = unit.to(order.device, wide(order.device))[order] * usable[..., None]
        least = DEPENDENT if rest.dtype == torch.float64 else 1e-4
        taken = []
        for _ in range(order.shape[1]):
            head, rest = rest[:, :1], rest[:, 1:]
            length = head.norm(dim=-1, keepdim=True)
            taken.append(length[..., 0] > least)
            direction = torch.where(length > least, head / length, 0)
            rest = rest - (rest * direction).sum(-1, keepdim=True) * direction
        return torch.cat(taken, 1)


class OracleMatroid(Matroid):
    """Your own matroid on `n_boxes`: `independent(boxes)` takes a frozenset of box numbers and returns a bool.

    The function runs in Python on the host, and its answers are cached.
    """

    def __init__(self, n_boxes: int, independent: Callable[[frozenset[int]], bool]) -> None:
        if not callable(independent):
            raise ValueError(f"independent must be a function of a set of boxes, not {independent!r}")
        self.n_boxes, self.independent = whole(n_boxes, "n_boxes"), independent
        self._known: dict[int, bool] = {}

    def _allows(self, code: int) -> bool:
        if code not in self._known:
            if len(self._known) > 2**20:
                self._known.clear()
            boxes = frozenset(box for box in range(code.bit_length()) if code >> box & 1)
            self._known[code] = bool(self.independent(boxes))
        return self._known[code]

    def greedy(self, order: Tensor, usable: Tensor) -> Tensor:
        rows = []
        for boxes in order.where(usable, -1).tolist():
            code, row = 0, []
            for box in boxes:
                row.append(box >= 0 and self._allows(code | 1 << box))
                code |= 1 << box if row[-1] else 0
            rows.append(row)
        return torch.tensor(rows, dtype=torch.bool, device=order.device).reshape(order.shape)


def describe(matroid: Matroid) -> dict[str, Any]:
    """Plain data that identifies a matroid in a stored learner."""
    match matroid:
        case UniformMatroid():
            return {"kind": "uniform", "k": matroid.rank}
        case PartitionMatroid():
            return {"kind": "partition", "n_boxes": matroid.n_boxes, "groups": [[b, k] for b, k in matroid.groups]}
        case GraphicMatroid():
            return {"kind": "graphic", "edges": matroid.edges}
        case LinearMatroid():
            return {"kind": "linear", "vectors": matroid.vectors.tolist()}
    return {"kind": "custom", "n_boxes": matroid.n_boxes, "rank": matroid.rank}


def from_description(description: dict[str, Any]) -> Matroid:
    """The inverse of `describe`."""
    match description["kind"]:
        case "uniform":
            return UniformMatroid(description["k"])
        case "graphic":
            return GraphicMatroid(description["edges"])
        case "linear":
            return LinearMatroid(description["vectors"])
        case "partition":
            part = {box: p for p, (boxes, _) in enumerate(description["groups"]) for box in boxes}
            quotas = {-1: 0} | {p: k for p, (_, k) in enumerate(description["groups"])}
            return PartitionMatroid([part.get(box, -1) for box in range(description["n_boxes"])], quotas)
    raise ValueError("a matroid defined by your own code is not stored; pass it again as select=")
