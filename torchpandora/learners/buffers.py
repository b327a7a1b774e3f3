"""State that grows with the rounds, or is measured in a unit that may change."""

from typing import Any

import torch
from torch import Tensor, nn

from ..problem.checks import wide


def running(start: Tensor, terms: Tensor) -> Tensor:
    """[instances, 1 + rounds, ...]: the sum before each round's term, and after the last.

    It adds one term at a time in the widest type, so sums do not depend on how rounds are split into stretches.
    """
    exact = wide(start.device)
    return torch.cat([start[:, None].to(exact), terms.to(exact)], 1).cumsum(1)


def sums(like: Tensor, *shape: int) -> Tensor:
    """Zeros [instances, ...] for `running` to start from."""
    return like.new_zeros(len(like), *shape, dtype=wide(like.device))


class Growing(nn.Module):
    """A module whose `growing` buffers lengthen in their second dimension, and so take the size of stored ones."""

    growing: tuple[str, ...] = ()
    priced: tuple[str, ...] = ()  # the buffers that are in units of the mean opening cost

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

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        for name in self.growing:
            if prefix + name in state_dict:
                own = getattr(self, name)
                setattr(self, name, own.new_empty(len(own), state_dict[prefix + name].shape[1], *own.shape[2:]))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
