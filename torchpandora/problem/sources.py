"""Where rounds come from. A source hands out small dense chunks, so it need not be dense, or stored."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..arguments import whole
from ..backends import Backend
from .checks import as_real


class Source:
    """Values of shape [..., rounds, boxes], read in chunks."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    segments: tuple[int, ...] | None = None  # the rounds after which its distribution changes, and the last

    def chunk(self, instances: Tensor, rounds: Tensor | slice, backend: Backend | None = None) -> Tensor:
        """[N, R, boxes] for flat `instances` [N], and a slice of rounds or their numbers [N or 1, R].

        A source that computes its values does so on `backend`, or else on the fastest for its device.
        """
        raise NotImplementedError

    def numbers(self, rounds: Tensor | slice) -> Tensor:
        if isinstance(rounds, slice):
            return torch.arange(*rounds.indices(self.shape[-2]), device=self.device)[None]
        return rounds

    def tensor(self) -> Tensor:
        """All the values as one tensor, `[..., rounds, boxes]`."""
        instances = torch.arange(math.prod(self.shape[:-2]), device=self.device)
        return self.chunk(instances, slice(None)).reshape(self.shape)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={list(self.shape)}, dtype={self.dtype}, device={self.device})"


class Dense(Source):
    def __init__(self, values: Tensor) -> None:
        self.values = values.detach()
        self.shape, self.dtype, self.device = tuple(values.shape), values.dtype, values.device

    def chunk(self, instances: Tensor, rounds: Tensor | slice, backend: Backend | None = None) -> Tensor:
        # Indexing the batch in place keeps an expanded view from being copied whole.
        values = self.values if self.values.ndim > 2 else self.values[None]
        if values.ndim == 3 and isinstance(rounds, slice):
            if values.is_cpu and torch.equal(instances, torch.arange(len(values), device="cpu")):
                return values[:, rounds]
            return values[:, rounds].index_select(0, instances)
        place: list[Tensor] = []
        for size in reversed(values.shape[:-2]):
            place.insert(0, instances[:, None] % size)
            instances = instances // size
        return values[(*place, self.numbers(rounds))]


class Baskets(Source):
    """Rounds of set cover, kept as lists of their useful boxes. They stand for values of 0 and `inf`.

    Args:
        baskets: For each round, the numbers of its useful boxes, from 0.
        n_boxes: The number of boxes.
        dtype: The type of the values that it stands for.
        device: Where those values are made.

    Examples:
        >>> tp.Baskets([[0, 2], [1]], 3).tensor()
        tensor([[0., inf, 0.],
                [inf, 0., inf]])
    """

    def __init__(
        self,
        baskets: Iterable[Iterable[int]],
        n_boxes: int,
        *,
        dtype: torch.dtype = torch.float32,
        device: Any = "cpu",
    ) -> None:
        rows = [list(basket) for basket in baskets]
        self.shape, self.dtype, self.device = (
            (len(rows), whole(n_boxes, "n_boxes")),
            dtype,
            torch.device(device),
        )
        boxes = as_real([box for row in rows for box in row], "baskets")
        if bool(((boxes < 0) | (boxes >= n_boxes) | (boxes != boxes.round())).any()):
            raise ValueError(f"baskets must hold whole numbers from 0 to {n_boxes - 1}")
        self._boxes = boxes.long().to(device)
        self._starts = torch.tensor([0, *map(len, rows)], device=device).cumsum(0)

    @classmethod
    def packed(cls, boxes: Tensor, starts: Tensor, n_boxes: int, dtype: torch.dtype = torch.float32) -> "Baskets":
        """Baskets in which round r holds `boxes[starts[r] : starts[r + 1]]`.

        `n_boxes` and `dtype` are as for the class.
        """
        baskets = cls([], n_boxes, dtype=dtype, device=boxes.device)
        baskets.shape, baskets._boxes, baskets._starts = (len(starts) - 1, n_boxes), boxes, starts
        return baskets

    @property
    def lists(self) -> tuple[Tensor, Tensor, int]:
        """The boxes, the starts and the number of boxes, as `packed` takes them."""
        return self._boxes, self._starts, self.shape[1]

    def to(self, device: Any = None, dtype: torch.dtype | None = None) -> "Baskets":
        """The same baskets on another `device`, or with values of another `dtype`."""
        return self.packed(self._boxes.to(device), self._starts.to(device), self.shape[1], dtype or self.dtype)

    def renumbered(self, numbers: Tensor, n_boxes: int) -> "Baskets":
        """The same baskets among `n_boxes` boxes, with box i called `numbers[i]`."""
        return self.packed(numbers[self._boxes], self._starts, n_boxes, self.dtype)

    def chunk(self, instances: Tensor, rounds: Tensor | slice, backend: Backend | None = None) -> Tensor:
        numbers = self.numbers(rounds)
        starts = self._starts[numbers.flatten()]
        lengths = self._starts[numbers.flatten() + 1] - starts
        row = torch.arange(len(lengths), device=self.device).repeat_interleave(lengths)
        entry = torch.arange(len(row), device=self.device) + (starts - (lengths.cumsum(0) - lengths))[row]
        values = torch.full((len(starts), self.shape[1]), math.inf, dtype=self.dtype, device=self.device)
        values[row, self._boxes[entry]] = 0
        return values.view(*numbers.shape, -1).expand(len(instances), -1, -1)


class Cast(Source):
    """Another source, in another type."""

    def __init__(self, source: Source, dtype: torch.dtype) -> None:
        self.source, self.shape, self.dtype, self.device = source, source.shape, dtype, source.device
        self.segments = source.segments

    def chunk(self, instances: Tensor, rounds: Tensor | slice, backend: Backend | None = None) -> Tensor:
        return self.source.chunk(instances, rounds, backend).to(self.dtype)


class Masked(Source):
    """Another source, with inf wherever a box is not `available`."""

    def __init__(self, source: Source, available: Source) -> None:
        self.source, self.available, self.segments = source, available, source.segments
        self.shape, self.dtype, self.device = source.shape, source.dtype, source.device

    def chunk(self, instances: Tensor, rounds: Tensor | slice, backend: Backend | None = None) -> Tensor:
        return self.source.chunk(instances, rounds, backend).where(self.available.chunk(instances, rounds), math.inf)


class Rows(Source):
    """The rounds `index` of another source, which may repeat, without a copy."""

    def __init__(self, source: Source, index: Tensor) -> None:
        self.source, self.index = source, index.to(source.device)
        self.shape = (*source.shape[:-2], len(index), source.shape[-1])
        self.dtype, self.device = source.dtype, source.device

    def chunk(self, instances: Tensor, rounds: Tensor | slice, backend: Backend | None = None) -> Tensor:
        return self.source.chunk(instances, self.index[self.numbers(rounds)], backend)


class Windows(Source):
    """Runs of `length` rounds of another source, from each of the `starts`, as instances of their own."""

    def __init__(self, source: Source, starts: Tensor, length: int) -> None:
        self.source, self.starts = source, starts
        self.shape = (math.prod(source.shape[:-2]) * len(starts), length, source.shape[-1])
        self.dtype, self.device = source.dtype, source.device

    def chunk(self, instances: Tensor, rounds: Tensor | slice, backend: Backend | None = None) -> Tensor:
        count = len(self.starts)
        return self.source.chunk(
            instances // count, self.starts[instances % count, None] + self.numbers(rounds), backend
        )


class Stacked(Source):
    """A batch whose instances come from several sources of one shape: `picks` lists (source, its instance)."""

    def __init__(self, picks: list[tuple[Source, int]]) -> None:
        self.sources = list(dict.fromkeys(source for source, _ in picks))
        first = self.sources[0]
        self.shape, self.dtype, self.device = (len(picks), *first.shape[-2:]), first.dtype, first.device
        self.picks = torch.tensor([(self.sources.index(source), own) for source, own in picks], device=self.device)

    def chunk(self, instances: Tensor, rounds: Tensor | slice, backend: Backend | None = None) -> Tensor:
        origin, own = self.picks[instances].T
        if len(self.sources) == 1:
            return self.sources[0].chunk(own.contiguous(), rounds, backend)
        numbers = self.numbers(rounds).expand(len(instances), -1)
        values = torch.empty(*numbers.shape, self.shape[-1], dtype=self.dtype, device=self.device)
        for index, source in enumerate(self.sources):
            if len(some := (origin == index).nonzero()[:, 0]):
                values[some] = source.chunk(own[some], numbers[some], backend)
        return values
