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
    """The base class of the rules for which boxes may be selected together. Give one as `select`.

    A matroid calls some sets of boxes independent, and its largest independent sets are its bases. A search must select
    a basis of boxes with finite values. A subclass sets `n_boxes` and defines `greedy`, which is all that the
    relaxations, roundings and benchmarks need. Such a class is far faster than an `OracleMatroid`.

    Examples:
        >>> class AnyTwoButTheFirst(tp.Matroid):
        ...     n_boxes = 4
        ...
        ...     def greedy(self, order, usable):
        ...         usable = usable & (order != 0)
        ...         return usable & (usable.cumsum(-1) <= 2)
        >>> tp.hindsight([[0.0, 3.0, 1.0, 2.0]], AnyTwoButTheFirst()).upper.item()
        5.0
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
        """Go through each order, and take every usable box that keeps the set independent.

        Args:
            order: The boxes' numbers, `[N, boxes]`.
            usable: Booleans `[N, boxes]`, by place in the order.

        Returns:
            Booleans `[N, boxes]`, by place in the order, that say which boxes were taken.
        """
        raise NotImplementedError

    @functools.cached_property
    def rank(self) -> int:
        """The number of boxes in a basis."""
        boxes = torch.arange(self.n_boxes or 0, device="cpu")[None]
        return int(self.greedy(boxes, boxes >= 0).sum())

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n_boxes={self.n_boxes}, rank={self.rank})"


def handle_of(matroid: Matroid) -> int:
    return matroid._handle


class UniformMatroid(Matroid):
    """Select any k boxes. `select=k` is short for this.

    Args:
        k: How many boxes to select.

    Examples:
        Two openings, and the values 1 and 2.

        >>> tp.hindsight([[9.0, 1.0, 2.0]], tp.UniformMatroid(2)).upper.item()
        5.0
    """

    def __init__(self, k: int) -> None:
        self.rank = whole(k, "select")

    def greedy(self, order: Tensor, usable: Tensor) -> Tensor:
        return usable & (usable.cumsum(-1) <= self.rank)

    def __repr__(self) -> str:
        return f"UniformMatroid({self.rank})"


class PartitionMatroid(Matroid):
    """Divide the boxes into parts, and select a given number from each part.

    Args:
        parts: The label of each box's part.
        quotas: How many to select from a part. It is one number for all, or a dict or list indexed by label.

    Examples:
        >>> tp.PartitionMatroid(["gpu", "gpu", "cpu", "cpu", "cpu"], {"gpu": 1, "cpu": 2}).rank
        3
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
    """Each box is an edge of a graph, and a selection is a spanning forest.

    Args:
        edges: The two ends `(u, v)` of each box.

    Examples:
        Any two sides of a triangle connect it.

        >>> tp.GraphicMatroid([("a", "b"), ("b", "c"), ("a", "c")]).rank
        2
    """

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
    """Each box is a vector, and a selection is a basis of the span of them all.

    A vector counts as dependent when its angle to the span of the others taken is below about 1e-8.

    Args:
        vectors: A row for each box, `[boxes, d]`.

    Examples:
        >>> tp.LinearMatroid([[1, 0, 0], [0, 1, 0], [1, 1, 0]]).rank
        2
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
    """A matroid of your own, given by a function that says whether a set of boxes is independent.

    The function runs in Python on the host, and its answers are cached.

    Args:
        n_boxes: The number of boxes.
        independent: A function from a frozenset of box numbers to a bool.

    Examples:
        >>> tp.OracleMatroid(5, lambda boxes: len(boxes) <= 2 and boxes != {0, 1}).rank
        2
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
