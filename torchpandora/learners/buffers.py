"""What every part of a learner can do with its state: grow it, change its unit or its boxes, and check it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpandora_kernels.arguments import Timeline

from ..problem.checks import wide


def running(start: Tensor, terms: Tensor) -> Tensor:
    """[instances, 1 + rounds, ...]: the sum before each round's term, and after the last.

    It adds one term at a time in the widest type, so sums do not depend on how rounds are split into stretches.
    """
    return torch.cat([start[:, None].to(wide(start.device)), terms], 1).cumsum(1)


def sums(like: Tensor, *shape: int) -> Tensor:
    """Zeros [instances, ...] for `running` to start from."""
    return like.new_zeros(len(like), *shape, dtype=wide(like.device))


class Change(NamedTuple):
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


def require(holds: Tensor | bool, what: str) -> None:
    if not (holds.all() if isinstance(holds, Tensor) else holds):
        raise ValueError(f"the stored learner is damaged: {what}")


class Part(nn.Module):
    """All its state is in buffers, whose first dimension is the instance. These lists name buffers."""

    growing: tuple[str, ...] = ()  # they lengthen together in their second dimension, and take a stored one's length
    priced: tuple[str, ...] = ()  # in units of the mean opening cost
    by_box: tuple[tuple[str, float], ...] = ()  # their last dimension is the box; with what a new box starts at
    orders: tuple[str, ...] = ()  # permutations of the boxes
    signed: tuple[str, ...] = ()  # they may be negative
    endless: tuple[str, ...] = ()  # they may be infinite

    def rescale(self, ratio: Tensor) -> None:
        """The old unit was `ratio` [instances] times the new one."""
        for name in self.priced:
            buffer = getattr(self, name)
            buffer *= ratio.view(-1, *[1] * (buffer.ndim - 1))

    def reserve(self, size: int) -> None:
        for name in self.growing:
            old = getattr(self, name)
            if old.shape[1] < size:
                setattr(self, name, longer := old.new_zeros(len(old), size, *old.shape[2:]))
                longer[:, : old.shape[1]] = old

    def _stored(self) -> list[str]:
        return [name for name in self._buffers if name not in self._non_persistent_buffers_set]

    def inherit(self, old: Any, change: Change) -> None:
        """Take over what the same part of a learner with other boxes has learned."""
        fills = dict(self.by_box)
        for name in self._stored():
            theirs = getattr(old, name)
            if name in self.orders:
                setattr(self, name, change.order(theirs)[0])
            else:
                setattr(self, name, change.columns(theirs, fills[name]) if name in fills else theirs.clone())

    def check(self) -> None:
        """Refuse state that was loaded, and that a kernel could not safely be given."""
        require(len({getattr(self, name).shape[1] for name in self.growing}) < 2, f"{self.growing} differ in length")
        for name in self._stored():
            buffer = getattr(self, name)
            if name in self.orders:
                require(
                    buffer.sort(-1).values == torch.arange(buffer.shape[-1], device=buffer.device),
                    f"{name} is no order",
                )
            require(name in self.signed or buffer >= 0, f"{name} is negative or NaN")
            require(name in self.endless or buffer.isfinite(), f"{name} is not finite")

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        for name in self.growing:
            if (stored := state_dict.get(prefix + name)) is not None and stored.ndim > 1:
                own = getattr(self, name)
                setattr(self, name, own.new_empty(len(own), stored.shape[1], *own.shape[2:]))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
