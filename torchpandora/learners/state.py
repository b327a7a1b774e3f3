"""What every part of a learner can do with its state: grow it, change its unit or its boxes, and check it."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchpandora_kernels.arguments import Timeline

from ..problem.checks import wide
from ..problem.sums import cumsum_in_order
from .damage import require

_State = TypeVar("_State")


def running(start: Tensor, terms: Tensor) -> Tensor:
    """Running sums [instances, 1 + rounds, ...]: before each round's term, and after the last.

    It adds one term at a time in the widest type, so sums do not depend on how rounds are split into stretches.
    """
    return cumsum_in_order(torch.cat([start[:, None].to(wide(start.device)), terms], 1))


def sums(like: Tensor, *shape: int) -> Tensor:
    """Zeros [instances, ...] for `running` to start from."""
    return like.new_zeros(len(like), *shape, dtype=wide(like.device))


def sum_at(terms: Tensor, places: Tensor) -> Tensor:
    """Move the terms [instances, rows, columns] to these rows, and sum those that meet.

    They are added in the same order each time, which `scatter_add` would not do on a GPU.
    """
    if terms.device.type == "cpu":
        return torch.zeros_like(terms).scatter_add_(1, places.expand_as(terms), terms)
    instances, columns = (torch.arange(terms.shape[axis], device=terms.device) for axis in (0, 2))
    return torch.zeros_like(terms).index_put_((instances[:, None, None], places, columns), terms, accumulate=True)


def copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy each source into its target, of the same type. As bytes, they take a GPU one launch."""
    torch._foreach_copy_([own.view(torch.uint8) for own in targets], [own.view(torch.uint8) for own in sources])


class BoxChange(NamedTuple):
    """From one set of boxes to another. Those that stay keep their order, and new ones come last."""

    kept: Tensor  # the old number of each box that stays
    added: int
    before: Timeline
    after: Timeline

    def columns(self, old: Tensor, fill: float) -> Tensor:
        """[..., old boxes] -> [..., boxes]."""
        return torch.nn.functional.pad(old[..., self.kept], (0, self.added), value=fill)

    def order(self, old: Tensor) -> tuple[Tensor, Tensor]:
        """Orders [instances, old boxes] with the new boxes last, and the old place of each box that stays."""
        places, boxes = old.argsort(-1)[:, self.kept].sort(-1)
        new = torch.arange(len(self.kept), len(self.kept) + self.added, device=old.device).expand(len(old), -1)
        return torch.cat([boxes, new], -1).to(old.dtype), places


class Stateful(nn.Module):
    """A part of a learner. All its state is in buffers, whose first dimension is the instance.

    The class attributes name the buffers of each kind.
    """

    growing: tuple[str, ...] = ()  # they lengthen together in their second dimension, and take a stored one's length
    in_cost_units: tuple[str, ...] = ()  # in the learner's unit
    per_box: Mapping[str, float] = {}  # their last dimension is the box; with what a new box starts at
    permutations: tuple[str, ...] = ()  # of the boxes
    may_be_negative: tuple[str, ...] = ()
    may_be_infinite: tuple[str, ...] = ()

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def keep(self, stored: bool = True, /, **buffers: Tensor) -> None:
        """Register buffers. Constants need not be `stored`."""
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer, stored)

    def as_tuple(self, kind: type[_State]) -> _State:
        """The buffers that the fields of a named tuple name."""
        return kind(*(self._buffers[name] for name in kind._fields))  # type: ignore[attr-defined]

    def stored(self) -> list[str]:
        return [
            name
            for name, own in self._buffers.items()
            if own is not None and name not in self._non_persistent_buffers_set
        ]

    def become(self, other: "Stateful") -> None:
        """Copy all the state of another of the same shape."""
        copy_all(self._all_buffers(), other._all_buffers())

    def _all_buffers(self) -> list[Any]:
        return [buffer for part in parts(self) for buffer in part._buffers.values()]

    def pause(self, start: int) -> float:
        """The round at which a stretch that begins at `start` must end."""
        return math.inf

    def rescale(self, ratio: Tensor) -> None:
        """Change the unit. The old one was `ratio` [instances] times the new one."""
        for name in self.in_cost_units:
            buffer = getattr(self, name)
            setattr(self, name, buffer * ratio.view(-1, *[1] * (buffer.ndim - 1)))

    def reserve(self, size: int) -> None:
        for name in self.growing:
            old = getattr(self, name)
            if old.shape[1] < size:
                setattr(self, name, longer := old.new_zeros(len(old), size, *old.shape[2:]))
                longer[:, : old.shape[1]] = old

    def inherit(self, old: Any, change: BoxChange) -> None:
        """Take over what the same part of a learner with other boxes has learned."""
        for name in self.stored():
            theirs = getattr(old, name)
            if name in self.permutations:
                setattr(self, name, change.order(theirs)[0])
            elif name in self.per_box:
                setattr(self, name, change.columns(theirs, self.per_box[name]))
            else:
                setattr(self, name, theirs.clone())

    def check(self) -> None:
        """Refuse state from outside that a kernel could not safely be given."""
        require(len({getattr(self, name).shape[1] for name in self.growing}) < 2, f"{self.growing} differ in length")
        for name in self.stored():
            buffer = getattr(self, name)
            if name in self.permutations:
                boxes = torch.arange(buffer.shape[-1], device=buffer.device)
                require(buffer.sort(-1).values == boxes, f"{name} is no order")
            require(name in self.may_be_negative or buffer >= 0, f"{name} is negative or NaN")
            require(name in self.may_be_infinite or buffer.isfinite(), f"{name} is not finite")

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        for name in self.growing:
            if (stored := state_dict.get(prefix + name)) is not None and stored.ndim > 1:
                own = getattr(self, name)
                setattr(self, name, own.new_empty(len(own), stored.shape[1], *own.shape[2:]))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def parts(module: nn.Module) -> list[Stateful]:
    """The module and all below it that have state, each before its own parts."""
    found, waiting = [], [module]
    while waiting:
        if isinstance(part := waiting.pop(), Stateful):
            found.append(part)
        waiting += [child for child in reversed(part._modules.values()) if child is not None]
    return found
