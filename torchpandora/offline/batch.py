"""Reading the rounds of many instances on their device, within a budget of memory.

Rounds are read in pages of whole blocks, and summed block by block in a fixed order. So no sum depends on the other
instances, the memory or the threads.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.constants import BLOCK_ROUNDS
from torchpandora_kernels.hindsight import in_blocks

from ..backends import Backend
from ..problem import host
from ..problem.costs import Fixed
from ..problem.extras import Chunk, Extras
from ..problem.intake import Data
from ..problem.sources import Dense
from ..problem.stretch import Stretch
from ..problem.sums import cumsum_in_order
from ..problem.timeline import timeline_for

_Page = TypeVar("_Page")
_GOLDEN_SECTION = (math.sqrt(5) - 1) / 2


def charges_of(chunk: Chunk, opening_cost: Fixed) -> Tensor:
    """What opening each box costs, and 0 where it is absent: [boxes], or like the values."""
    values, (costs, available, *_) = chunk.values, chunk.extras
    if costs is None:
        costs = host.send(np.full(values.shape[-1], opening_cost), values.device, values.dtype)
    return costs.to(values.dtype) if available is None else costs.to(values.dtype) * available


def stretch_of(chunk: Chunk, opening_cost: Fixed, backend: Backend, weight: Tensor | None = None) -> Stretch:
    """Rounds to be scored, in the user's units."""
    values, charges = chunk.values.contiguous(), charges_of(chunk, opening_cost)
    timeline = timeline_for(values.shape[-1], "auto", values.dtype, values.device)
    plain = dataclasses.replace(Stretch.unplayed(values, chunk.constraint, timeline, backend, weight), samples=1)
    if charges.ndim == 1:
        return dataclasses.replace(plain, expected=charges[None])
    return dataclasses.replace(plain, extras=Extras(charges.expand(values.shape).contiguous()))


def sum_in_order(terms: Tensor, before: Tensor | None = None) -> Tensor:
    """`before` [N, ...] plus `terms` [N, count, ...], one by one in float64. `sum` may split them among threads."""
    if before is not None:
        terms = torch.cat([before[:, None], terms], 1)
    return cumsum_in_order(terms, torch.float64)[:, -1]


def sum_of_rounds(terms: Tensor, before: Tensor | None = None) -> Tensor:
    """The same for a page's rounds, block by block, so that a device can work on all the blocks at once."""
    blocks = in_blocks(terms, 0, min(BLOCK_ROUNDS, terms.shape[1]))
    return sum_in_order(sum_in_order(blocks.flatten(0, 1)).unflatten(0, blocks.shape[:2]), before)


class Pages(Generic[_Page]):
    """What `make` gives for each slice of rounds. It is kept if there is room, and else made again on each pass."""

    def __init__(self, slices: list[slice], make: Callable[[slice], _Page], keep: bool) -> None:
        self.slices, self.make = slices, make
        self.kept = [make(some) for some in slices] if keep else None

    def __iter__(self) -> Iterator[_Page]:
        return map(self.make, self.slices) if self.kept is None else iter(self.kept)


@dataclasses.dataclass(frozen=True)
class Batch:
    """Some instances of `data`. Budgets are given as the bytes that a cell of [instances, rounds, boxes] takes."""

    data: Data
    instances: Tensor
    backend: Backend
    memory: float
    dtype: torch.dtype
    advance: Callable[[float], Any] = lambda _: None  # told of the work done, counted in instances
    weights: Tensor | None = None  # [instances, rounds] if a round may stand for several
    crowd: int = 1  # how many instances share the work that enumeration may take

    def __len__(self) -> int:
        return len(self.instances)

    @property
    def rounds(self) -> int:
        return self.data.source.shape[-2]

    @property
    def n(self) -> int:
        return self.data.source.shape[-1]

    @property
    def device(self) -> torch.device:
        return self.instances.device

    @property
    def reader(self) -> Backend | None:
        """The back end that generates the rounds: this one, unless they come from another device."""
        return self.backend if self.device.type == self.data.source.device.type else None

    @property
    def itemsize(self) -> int:
        """The bytes of a box's value and, if it varies, its cost."""
        return self.dtype.itemsize * (1 + self.data.extras.varies)

    def at(self, index: Tensor | slice) -> "Batch":
        weights = None if self.weights is None else self.weights[index]
        return dataclasses.replace(self, instances=self.instances[index], weights=weights)

    def exactly(self) -> "Batch":
        """The same, read in float64."""
        return dataclasses.replace(self, dtype=torch.float64)

    def part_of_the_work(self, share: float) -> "Batch":
        return dataclasses.replace(self, advance=lambda done: self.advance(share * done))

    def spread(self, start: int, stop: int) -> "Batch":
        """These rounds of a fixed shuffle, in which every run is spread evenly and keeps in step with no period."""
        if stop - start >= self.rounds:
            return self
        stride = round(_GOLDEN_SECTION * self.rounds)
        while math.gcd(stride, self.rounds) > 1:
            stride += 1
        numbers = torch.arange(stop - start, device=self.data.source.device) * stride + start * stride % self.rounds
        return dataclasses.replace(self, data=self.data.rows((numbers % self.rounds).sort().values))

    def sample(self, rounds: int) -> "Batch":
        return self.spread(0, rounds)

    def groups(self, per_cell: float, per_instance: float = 0) -> list[slice]:
        """As many instances at a time as have room for all their rounds, and at least one."""
        each = per_cell * self.n * BLOCK_ROUNDS * math.ceil(self.rounds / BLOCK_ROUNDS) + per_instance
        size = max(1, int(min(self.memory / 2, self.backend.stretch_limit(self.device)) // each))
        return [slice(first, first + size) for first in range(0, len(self), size)]

    def fits(self, per_cell: float) -> bool:
        return per_cell * len(self) * self.rounds * self.n <= self.memory / 2

    def _chunk(self, some: slice) -> Chunk:
        chunk = self.data.read(self.instances.to(self.data.source.device), some, self.reader)
        return chunk.to(self.instances.new_empty(0, dtype=self.dtype))

    def read(self, some: slice) -> Stretch:
        weight = None if self.weights is None else self.weights[:, some].to(self.dtype)
        return stretch_of(self._chunk(some), self.data.opening_cost or 1.0, self.backend, weight)

    def held(self) -> "Batch":
        """The same rounds, read once and kept if they take little of the memory."""
        if not self.fits(4 * self.itemsize):
            return self
        values, constraint, extras = self._chunk(slice(None))
        data = Data(Dense(values), constraint, extras.map(Dense), self.data.opening_cost)
        return dataclasses.replace(self, data=data, instances=torch.arange(len(self), device=self.device))

    def slices(self, per_cell: float) -> list[slice]:
        room = min(self.memory / 2, self.backend.stretch_limit(self.device))
        length = BLOCK_ROUNDS * max(1, int(room // (per_cell * len(self) * self.n * BLOCK_ROUNDS)))
        return [slice(start, min(start + length, self.rounds)) for start in range(0, self.rounds, length)]

    def stretches(self, per_cell: float) -> Iterator[Stretch]:
        """One pass over the rounds."""
        return map(self.read, self.slices(per_cell))

    def pages(self, prepare: Callable[[Stretch], _Page], per_cell: float, kept_per_cell: float) -> Pages[_Page]:
        """For many passes. Preparing a page takes `per_cell`, and leaves `kept_per_cell`."""
        return Pages(self.slices(per_cell), lambda some: prepare(self.read(some)), self.fits(kept_per_cell))

    def total(self, of: Callable[[Stretch, slice], Tensor], per_cell: float) -> Tensor:
        """The sum over the solvable rounds of `of`, which takes rounds and their instances to [N, rounds, ...]."""
        totals = []
        for some in self.groups(per_cell):
            total = None
            for stretch in self.at(some).stretches(per_cell):
                terms = of(stretch, some)
                solvable = stretch.usable.view(*terms.shape[:2], *[1] * (terms.ndim - 2))
                total = sum_of_rounds(terms.where(solvable, 0), total)
            totals.append(total)
        return torch.cat(totals)  # type: ignore[arg-type]

    def mean(self, of: Callable[[Stretch, slice], Tensor], per_cell: float) -> Tensor:
        """The same for a mean, of [N, rounds, columns]. It is NaN if no round is solvable."""
        totals = self.total(lambda *rounds: torch.nn.functional.pad(of(*rounds), (1, 0), value=1), per_cell)
        return totals[:, 1:] / totals[:, :1]

    @functools.cached_property
    def is_cover(self) -> Tensor:
        """[N]: whether every value of the solvable rounds is 0 or inf."""
        others = self.total(lambda stretch, _: stretch.values.nan_to_num(posinf=0).amax(-1), 3 * self.itemsize)
        return others == 0

    def where(self, mask: Tensor) -> Iterator[tuple[Tensor, "Batch"]]:
        """The places of the instances in `mask` and their batch, unless there are none."""
        if len(index := host.which(mask)):
            yield index, self if len(index) == len(self) else self.at(index)
