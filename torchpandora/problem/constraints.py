"""What the algorithms ask of a matroid. Any matroid answers through its greedy algorithm; some have short cuts."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Quotas, Span

from . import host
from .checks import as_real
from .matroids import GraphicMatroid, LinearMatroid, Matroid, PartitionMatroid, UniformMatroid, part_numbers

# Listing flats takes a greedy run for each of the 2^n subsets.
MAX_BOXES_FOR_FLATS = 14


class Constraint:
    """A matroid on n boxes. A selection is a basis of boxes with finite values."""

    uniform = False  # any k boxes will do
    varies = False  # and k differs between the entries of the batch
    groups: Sequence[tuple[Sequence[int], int]] = ()  # (boxes, k) for each part, if a selection is k from each

    def __init__(self, matroid: Matroid, n: int) -> None:
        self.matroid, self.n, self.rank = matroid, n, matroid.rank

    @property
    def one_box(self) -> bool:
        return self.uniform and self.rank == 1

    def quotas(self, device: torch.device) -> Quotas | None:
        """The constraint as the kernels take it, if it has `groups`."""
        return None

    @functools.cached_property
    def span(self) -> Span | None:
        """The constraint as the CPU kernels take it, if its greedy algorithm is the graphic or the linear one."""
        matroid, ends = self.matroid, torch.zeros(0, 2, dtype=torch.int32, device="cpu")
        if isinstance(matroid, GraphicMatroid) and type(matroid).greedy is GraphicMatroid.greedy:
            return Span(ends.new_tensor(matroid.edges), ends.double(), matroid.vertices, self.rank)
        if isinstance(matroid, LinearMatroid) and type(matroid).greedy is LinearMatroid.greedy:
            unit = torch.nn.functional.normalize(matroid.vectors, dim=-1, eps=1e-300).contiguous()
            return Span(ends, unit, unit.shape[1], self.rank)
        return None

    def members(self, device: torch.device) -> Tensor:
        """[parts, n] booleans, if it has `groups`."""
        quotas = self.quotas(device)
        assert quotas is not None
        return quotas.parts == torch.arange(quotas.groups, device=device)[:, None]

    def greedy(self, order: Tensor, usable: Tensor) -> Tensor:
        return self.matroid.greedy(order, usable)

    def ranks(self, sets: Tensor) -> Tensor:
        return self.greedy(torch.arange(self.n, device=sets.device).expand_as(sets), sets).sum(-1)

    def needed(self, like: Tensor) -> Tensor:
        """The rank, for each entry of `like`."""
        return torch.full_like(like, self.rank, dtype=torch.int64)

    def map(self, change: Callable[[Tensor], Tensor]) -> "Constraint":
        """This constraint after `change` is applied to the batch. Only a k that varies is affected."""
        return self

    def within(self, largest: "Constraint") -> "Constraint":
        """A k that varies, with the rank of `largest` as its bound. Any other constraint stays as it is."""
        return self

    def at(self, *index: Any) -> "Constraint":
        """The constraint of the entries of the batch that `index` picks."""
        return self.map(lambda k: k[index])

    def basis(self, weights: Tensor) -> Tensor:
        """[..., n] -> the mask of a cheapest largest independent set of finite weights."""
        ranked, order = (weights if self.uniform else weights.reshape(-1, self.n)).sort(dim=-1, stable=True)
        taken = self.greedy(order, ranked.isfinite())
        return torch.zeros_like(taken).scatter(-1, order, taken).reshape(weights.shape)

    def price(self, weights: Tensor) -> Tensor:
        """[..., n] -> the weight of the cheapest basis; inf if there is none."""
        basis = self.basis(weights)
        total = weights.where(basis, 0).sum(-1)
        return total.where(basis.sum(-1) == self.needed(total), math.inf)

    def prices(self, values: Tensor, order: Tensor) -> Tensor:
        """The price after each opening: entry j is the cheapest basis among order[:j+1]."""
        place = order.argsort(-1)
        steps = torch.arange(self.n, device=values.device)
        piece = max(1, 2**22 // max(1, place.numel()))
        opened = (place[..., None, :] <= some[:, None] for some in steps.split(piece))
        return torch.cat([self.price(values[..., None, :].where(mask, math.inf)) for mask in opened], -1)

    def useful(self, values: Tensor) -> Tensor:
        """The boxes within one opening of being in a cheapest selection: a round reduced to set cover."""
        return self.basis(values) | (values <= values.amin(-1, keepdim=True) + 1)

    def flats(self) -> tuple[Tensor, Tensor]:
        """Every flat, as a [flats, n] mask on the CPU, and its rank."""
        if self.n > MAX_BOXES_FOR_FLATS:
            raise ValueError(
                "this method lists every flat of the matroid, "
                f"so it takes at most {MAX_BOXES_FOR_FLATS} boxes, not {self.n}"
            )
        codes, members = torch.arange(2**self.n, device="cpu"), 2 ** torch.arange(self.n, device="cpu")
        sets = (codes[:, None] & members) > 0
        ranks = self.ranks(sets)
        closed = (sets | (ranks[codes[:, None] | members] > ranks[:, None])).all(-1)
        return sets[closed], ranks[closed]


def _smallest_sums(values: Tensor, k: int) -> list[Tensor]:
    """For j = 1..k, the sum of the j smallest values in each prefix."""
    level = values.cummin(-1).values
    sums = [level]
    for _ in range(k - 1):
        before = torch.nn.functional.pad(level[..., :-1], (1, 0), value=math.inf)
        level = torch.maximum(before, values).cummin(-1).values
        sums.append(sums[-1] + level)
    return sums


class Partition(Constraint):
    """k_p boxes from each part p. `parts` gives each box's part, or −1."""

    def __init__(self, matroid: Matroid, parts: Sequence[int], groups: Sequence[tuple[Sequence[int], int]]) -> None:
        super().__init__(matroid, len(parts))
        self.groups, self._parts = groups, np.array(parts, np.int32)
        self._sent: dict[torch.device, Quotas] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_sent": {}}

    def quotas(self, device: torch.device) -> Quotas:
        if device not in self._sent:
            ks = np.array([k for _, k in self.groups], np.int32)
            parts, k = host.send(self._parts, device), host.send(ks, device)
            self._sent[device] = Quotas(parts, k, len(ks), 0, self.rank, self.uniform)
        return self._sent[device]

    def prices(self, values: Tensor, order: Tensor) -> Tensor:
        seen, parts = values.expand(order.shape).gather(-1, order), self.quotas(order.device).parts[order]
        sums = (_smallest_sums(seen.where(parts == p, math.inf), k)[-1] for p, (_, k) in enumerate(self.groups))
        return functools.reduce(torch.add, sums)


class Uniform(Partition):
    """Any k boxes."""

    uniform = True

    def __init__(self, matroid: Matroid, n: int) -> None:
        super().__init__(matroid, [0] * n, [(range(n), matroid.rank)])

    def greedy(self, order: Tensor, usable: Tensor) -> Tensor:
        return usable & (usable.cumsum(-1) <= self.needed(usable))

    def price(self, weights: Tensor) -> Tensor:
        if self.rank == 1:
            return weights.amin(-1)
        return self._pick(list(weights.topk(self.rank, largest=False).values.cumsum(-1).unbind(-1)))

    def prices(self, values: Tensor, order: Tensor) -> Tensor:
        return self._pick(_smallest_sums(values.expand(order.shape).gather(-1, order), self.rank))

    def useful(self, values: Tensor) -> Tensor:
        dearest = self._pick(list(values.topk(self.rank, largest=False).values.unbind(-1)))
        return values <= dearest[..., None] + 1

    def _pick(self, by_count: list[Tensor]) -> Tensor:
        return by_count[-1]


class Varying(Uniform):
    """k[...] boxes, where k lines up with the leading dimensions of whatever it meets. `rank` bounds it."""

    varies = True

    def __init__(self, k: Tensor, largest: Constraint) -> None:
        vars(self).update(vars(largest))
        self.k = k

    def quotas(self, device: torch.device) -> Quotas:
        return super().quotas(device)._replace(k=self.k.int().contiguous().flatten(), stride=1)

    def needed(self, like: Tensor) -> Tensor:
        return self.k.reshape(*self.k.shape, *[1] * (like.ndim - self.k.ndim)).expand(like.shape)

    def map(self, change: Callable[[Tensor], Tensor]) -> Constraint:
        return Varying(change(self.k), self)

    def within(self, largest: Constraint) -> Constraint:
        return Varying(self.k, largest)

    def _pick(self, by_count: list[Tensor]) -> Tensor:
        return torch.stack(by_count).gather(0, self.needed(by_count[0])[None] - 1)[0]


def as_constraint(select: Any, n: int, leading: Sequence[int] = (), device: Any = None) -> Constraint:
    """Validate `select` for n boxes. An array of k is broadcast to the shape `leading`."""
    if isinstance(select, Constraint):
        return select
    k = None
    if isinstance(select, Matroid):
        matroid = select
    elif isinstance(select, list | tuple) or getattr(select, "ndim", 0) > 0:
        k = as_real(select, "select")
        if k.numel() == 0 or bool(((k < 1) | (k != k.round()) | k.isinf()).any()):
            raise ValueError("a select that varies by round must hold whole numbers of at least 1")
        matroid = UniformMatroid(int(k.max()))
        try:
            k = k.long().to(device).expand(tuple(leading))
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
    match matroid:
        case UniformMatroid():
            return Uniform(matroid, n) if k is None else Varying(k, Uniform(matroid, n))
        case PartitionMatroid():
            return Partition(matroid, part_numbers(matroid), matroid.groups)
    return Constraint(matroid, n)
