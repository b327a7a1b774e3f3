"""State that grows with the rounds."""

from typing import Any

from torch import nn


class Growing(nn.Module):
    """A module whose `growing` buffers lengthen in their second dimension, and so take the size of stored ones."""

    growing: tuple[str, ...] = ()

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
