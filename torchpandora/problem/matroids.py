"""What may be selected. Everything else uses a matroid through the greedy algorithm alone."""

import functools
import itertools
import math
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..arguments import whole
from .checks import as_real, wide

# Listing flats takes a greedy run for each of the 2^n subsets.
MAX_BOXES_FOR_FLATS = 14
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
        return int(self._ranks(torch.ones(1, self.n_boxes or 0, dtype=torch.bool)))

    def _ranks(self, sets: Tensor) -> Tensor:
        return self.greedy(torch.arange(sets.shape[-1], device=sets.device).expand_as(sets), sets).sum(-1)

    def _needed(self, like: Tensor) -> Tensor:
        """The rank, for each entry of `like`."""
        return torch.full_like(like, self.rank, dtype=torch.int64)

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Matroid":
        """This constraint after `change` is applied to the batch. Only a k that varies is affected."""
        return self

    def _at(self, *index: Any) -> "Matroid":
        """The constraint of the entries of the batch that `index` picks."""
        return self._map(lambda k: k[index])

    def _basis(self, weights: Tensor) -> Tensor:
        """[..., n] -> the mask of a cheapest largest independent set of finite weights."""
        ranked, order = weights.reshape(-1, weights.shape[-1]).sort(dim=-1, stable=True)
        taken = self.greedy(order, ranked.isfinite())
        return torch.zeros_like(taken).scatter(-1, order, taken).reshape(weights.shape)

    def _price(self, weights: Tensor) -> Tensor:
        """[..., n] -> the weight of the cheapest basis; inf if there is none."""
        basis = self._basis(weights)
        total = weights.where(basis, 0).sum(-1)
        return total.where(basis.sum(-1) == self._needed(total), math.inf)

    def _prices(self, values: Tensor, order: Tensor) -> Tensor:
        """The price after each opening: entry j is the cheapest basis among order[:j+1]."""
        place = order.argsort(-1)
        steps = torch.arange(values.shape[-1], device=values.device)
        piece = max(1, 2**22 // max(1, place.numel()))
        opened = (place[..., None, :] <= some[:, None] for some in steps.split(piece))
        return torch.cat([self._price(values[..., None, :].where(mask, math.inf)) for mask in opened], -1)

    def _flats(self, n: int) -> tuple[Tensor, Tensor]:
        """Every flat, as a [flats, n] mask, and its rank."""
        if n > MAX_BOXES_FOR_FLATS:
            raise ValueError(
                f"this method lists every flat of the matroid, so it takes at most {MAX_BOXES_FOR_FLATS} boxes, not {n}"
            )
        codes, members = torch.arange(2**n), 2 ** torch.arange(n)
        sets = (codes[:, None] & members) > 0
        ranks = self._ranks(sets)
        closed = (sets | (ranks[codes[:, None] | members] > ranks[:, None])).all(-1)
        return sets[closed], ranks[closed]

    def _describe(self) -> dict[str, Any]:
        """Plain data that identifies this constraint in a stored learner."""
        return {"kind": "custom", "n_boxes": self.n_boxes, "rank": self.rank}

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n_boxes={self.n_boxes}, rank={self.rank})"


def _smallest_sums(values: Tensor, k: int) -> list[Tensor]:
    """For j = 1..k, the sum of the j smallest values in each prefix."""
    level = values.cummin(-1).values
    sums = [level]
    for _ in range(k - 1):
        before = torch.nn.functional.pad(level[..., :-1], (1, 0), value=math.inf)
        level = torch.maximum(before, values).cummin(-1).values
        sums.append(sums[-1] + level)
    return sums


class UniformMatroid(Matroid):
    """Any k boxes. `select=k` is short for this."""

    def __init__(self, k: int) -> None:
        self.rank = whole(k, "select")

    def greedy(self, order: Tensor, usable: Tensor) -> Tensor:
        return usable & (usable.cumsum(-1) <= self._needed(usable))

    def _basis(self, weights: Tensor) -> Tensor:
        ranked, order = weights.sort(dim=-1, stable=True)
        taken = self.greedy(order, ranked.isfinite())
        return torch.zeros_like(taken).scatter(-1, order, taken)

    def _price(self, weights: Tensor) -> Tensor:
        if self.rank == 1:
            return weights.amin(-1)
        return self._pick(list(weights.topk(self.rank, largest=False).values.cumsum(-1).unbind(-1)))

    def _prices(self, values: Tensor, order: Tensor) -> Tensor:
        return self._pick(_smallest_sums(values.expand(order.shape).gather(-1, order), self.rank))

    def _pick(self, by_count: list[Tensor]) -> Tensor:
        return by_count[-1]

    def _describe(self) -> dict[str, Any]:
        return {"kind": "uniform", "k": self.rank}

    def __repr__(self) -> str:
        return f"UniformMatroid({self.rank})"


class VaryingQuota(UniformMatroid):
    """k[...] boxes, where k lines up with the leading dimensions of whatever it meets."""

    def __init__(self, k: Tensor, largest: int) -> None:
        self.k, self.rank = k, largest

    def _needed(self, like: Tensor) -> Tensor:
        return self.k.reshape(*self.k.shape, *[1] * (like.ndim - self.k.ndim)).expand(like.shape)

    def _map(self, change: Callable[[Tensor], Tensor]) -> Matroid:
        return VaryingQuota(change(self.k), self.rank)

    def _pick(self, by_count: list[Tensor]) -> Tensor:
        return torch.stack(by_count).gather(0, self._needed(by_count[0])[None] - 1)[0]


class PartitionMatroid(Matroid):
    """`quotas[p]` boxes from each part p, where `parts[i]` labels the part of box i.

    `quotas` is one number for all parts, or a dict or list indexed by label.
    """

    def __init__(self, parts: Sequence[Hashable], quotas: Any = 1) -> None:
        labels = parts.tolist() if hasattr(parts, "tolist") else list(parts)
        self.n_boxes = len(labels)
        self.groups: list[tuple[list[int], int]] = []
        for label in dict.fromkeys(labels):
            try:
                quota = quotas[label] if hasattr(quotas, "__getitem__") else quotas
            except (KeyError, IndexError, TypeError):
                raise ValueError(f"quotas has no entry for part {label!r}") from None
            boxes = [box for box, own in enumerate(labels) if own == label]
            if whole(quota, f"the quota of part {label!r}", 0) > len(boxes):
                raise ValueError(f"part {label!r} has {len(boxes)} boxes, fewer than its quota of {quota}")
            if quota:
                self.groups.append((boxes, int(quota)))
        self.rank = sum(quota for _, quota in self.groups)

    def _members(self, device: torch.device) -> Tensor:
        """[parts, n] booleans."""
        members = torch.zeros(len(self.groups), self.n_boxes or 0, dtype=torch.bool)
        for row, (boxes, _) in zip(members, self.groups, strict=True):
            row[boxes] = True
        return members.to(device)

    def greedy(self, order: Tensor, usable: Tensor) -> Tensor:
        taken = torch.zeros_like(usable)
        for member, (_, quota) in zip(self._members(order.device), self.groups, strict=True):
            inside = usable & member[order]
            taken |= inside & (inside.cumsum(-1) <= quota)
        return taken

    def _prices(self, values: Tensor, order: Tensor) -> Tensor:
        seen = values.expand(order.shape).gather(-1, order)
        parts = zip(self._members(order.device), self.groups, strict=True)
        sums = (_smallest_sums(seen.where(member[order], math.inf), k)[-1] for member, (_, k) in parts)
        return functools.reduce(torch.add, sums)

    def _describe(self) -> dict[str, Any]:
        return {"kind": "partition", "n_boxes": self.n_boxes, "groups": [[b, k] for b, k in self.groups]}


class GraphicMatroid(Matroid):
    """Box i is the edge `edges[i] = (u, v)`; a selection is a spanning forest."""

    def __init__(self, edges: Sequence[Sequence[Hashable]]) -> None:
        pairs = edges.tolist() if hasattr(edges, "tolist") else list(edges)
        if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
            raise ValueError("each edge must be a pair of vertices")
        number: dict[Hashable, int] = {}
        self.edges = [[number.setdefault(end, len(number)) for end in pair] for pair in pairs]
        self.n_boxes, self._vertices = len(pairs), len(number)

    def greedy(self, order: Tensor, usable: Tensor) -> Tensor:
        ends = torch.tensor(self.edges, device=order.device)[order] * usable[..., None]
        component = torch.arange(self._vertices, device=order.device).expand(len(order), -1)
        taken = []
        for edge in ends.unbind(1):
            a, b = component.gather(1, edge).split(1, 1)
            taken.append(a != b)
            component = torch.where(component == a, b, component)
        return torch.cat(taken, 1)

    def _describe(self) -> dict[str, Any]:
        return {"kind": "graphic", "edges": self.edges}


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
        least = 1e-8 if rest.dtype == torch.float64 else 1e-4
        taken = []
        for _ in range(order.shape[1]):
            head, rest = rest[:, :1], rest[:, 1:]
            length = head.norm(dim=-1, keepdim=True)
            taken.append(length[..., 0] > least)
            direction = torch.where(length > least, head / length, 0)
            rest = rest - (rest * direction).sum(-1, keepdim=True) * direction
        return torch.cat(taken, 1)

    def _describe(self) -> dict[str, Any]:
        return {"kind": "linear", "vectors": self.vectors.tolist()}


class OracleMatroid(Matroid):
    """Your own matroid: `independent(boxes)` takes a frozenset of box numbers and returns a bool.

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


def as_matroid(select: Any, n: int, leading: Sequence[int] = (), device: Any = None) -> Matroid:
    """Validate `select` for n boxes. An array of k is broadcast to the shape `leading`."""
    if isinstance(select, Matroid):
        matroid = select
    elif isinstance(select, list | tuple) or getattr(select, "ndim", 0) > 0:
        k = as_real(select, "select")
        if k.numel() == 0 or bool(((k < 1) | (k != k.round()) | k.isinf()).any()):
            raise ValueError("a select that varies by round must hold whole numbers of at least 1")
        try:
            matroid = VaryingQuota(k.long().to(device).expand(tuple(leading)), int(k.max()))
        except RuntimeError:
            raise ValueError(f"select has shape {list(k.shape)}, which does not fit {list(leading)}") from None
    else:
        matroid = UniformMatroid(select.item() if hasattr(select, "item") else select)
    if matroid.n_boxes not in (None, n):
        raise ValueError(f"the matroid has {matroid.n_boxes} boxes, but the values have {n}")
    if matroid.rank == 0:
        raise ValueError("the matroid has rank 0, so there is nothing to select")
    if matroid.rank > n:
        raise ValueError(f"cannot select {matroid.rank} boxes out of {n}")
    return matroid


def from_description(description: dict[str, Any]) -> Matroid:
    """The inverse of `Matroid._describe`."""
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
