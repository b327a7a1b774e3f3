"""Working through operands that broadcast, in pieces of bounded size, without making the broadcast.

An operation takes [instances, rounds, ...]. So the leading dimensions are sorted into groups, by which operands vary
along them, and each group is flattened into one.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import Backend, free_memory


def room(backend: Backend, like: Tensor) -> int:
    """How many numbers a piece may hold. On a CPU they then stay in its cache."""
    most = 2**21 if backend.sized_for_cpu(like.device) else 2**28
    return min(most, free_memory(like.device) // (4 * like.itemsize))


def compact(tensor: Tensor, dims: int) -> Tensor:
    """With a size of 1 in each of the leading `dims` along which it is only expanded."""
    return tensor[tuple(slice(None if step else 1) for step in tensor.stride()[:dims])]


def bare(tensor: Tensor) -> Tensor:
    """Without the leading dimensions of size 1 that lined it up, so that a message gives the user's own index."""
    while tensor.ndim > 1 and len(tensor) == 1:
        tensor = tensor[0]
    return tensor


def leading(dims: int, *operands: Tensor | None) -> torch.Size:
    return torch.broadcast_shapes(*(operand.shape[:dims] for operand in operands if operand is not None))


class Piece(NamedTuple):
    slices: tuple[slice, ...]  # for each leading dimension
    groups: Sequence[Sequence[int]]  # of those dimensions

    @property
    def sizes(self) -> list[int]:
        """Of each group, flattened."""
        return [math.prod(self._shape(group)) for group in self.groups]

    def _shape(self, group: Sequence[int]) -> list[int]:
        return [self.slices[dim].stop - self.slices[dim].start for dim in group]

    def _view(self, tensor: Tensor) -> Tensor:
        """Its part of the tensor, with the dimensions in the order of the groups."""
        part = tensor[
            tuple(some if size > 1 else slice(None) for some, size in zip(self.slices, tensor.shape, strict=False))
        ]
        return part.permute(*itertools.chain(*self.groups), *range(len(self.slices), tensor.ndim))

    def of(self, tensor: Tensor) -> Tensor:
        """[a dimension for each group, ...]. It is 1 for a group along which the tensor does not vary."""
        shapes = [
            self._shape(own) if any(tensor.shape[dim] > 1 for dim in own) else [1] * len(own) for own in self.groups
        ]
        rest = tensor.shape[len(self.slices) :]
        return self._view(tensor).expand(*itertools.chain(*shapes), *rest).reshape(*map(math.prod, shapes), *rest)

    def put(self, target: Tensor, part: Tensor, rows: Tensor | slice = slice(None)) -> None:
        """The inverse of `of`, for a target of the full shape. The part may be some `rows` of the first group."""
        view = self._view(target)
        if isinstance(rows, Tensor):
            part = view.reshape(self.sizes[0], *part.shape[1:]).index_copy(0, rows, part)
        view.copy_(part.reshape(view.shape))

    def add(self, target: Tensor, part: Tensor, rows: Tensor | slice) -> None:
        """Add some `rows` of [the first group, ...] to a target that varies along that group at most."""
        view, others = self._view(target), len(self.slices) - len(self.groups[0])
        if isinstance(rows, Tensor):
            part = part.new_zeros(self.sizes[0], *part.shape[1:]).index_copy_(0, rows, part)
        view += part.reshape(*self._shape(self.groups[0]), *[1] * others, *part.shape[1:]).sum_to_size(view.shape)


def pieces(shape: Sequence[int], kinds: Sequence[int], count: int, most: float) -> Iterator[Piece]:
    """Dimension d is in group kinds[d], of `count`. A piece has at `most` so many entries; later groups stay whole."""
    groups = [[dim for dim, own in enumerate(kinds) if own == kind] for kind in range(count)]
    cuts: dict[int, list[slice]] = {}
    for dim in reversed([*itertools.chain(*groups)]):
        step, most = max(1, int(min(shape[dim], most))), most // max(1, shape[dim])
        cuts[dim] = [slice(first, min(first + step, shape[dim])) for first in range(0, shape[dim], step)]
    return (Piece(index, groups) for index in itertools.product(*(cuts[dim] for dim in range(len(shape)))))
