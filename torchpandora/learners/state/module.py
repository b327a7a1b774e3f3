"""A learner as a torch module: how it is moved, copied and stored."""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from ...checkpoints.file import current
from ...checkpoints.migration import HEADER
from ..live.scheduler import Scheduler
from ..strategy import Strategy
from . import storage
from .proxy import ProxyBuffer


class LearnerModule(nn.Module):
    """The part of `Learner` that torch sees.

    Its strategy is no submodule, for the reasons in `proxy`, so the module's hooks are passed on by hand.
    """

    proxy: Tensor
    batch_shape: tuple[int, ...]
    meaning: dict[str, Any] | None  # what the entries of the files that it learned from stood for

    def __init__(self, strategy: Strategy, names: list[str] | None, numbered: list[str]) -> None:
        super().__init__()
        self._scheduler = Scheduler(strategy, names)
        self._numbered = numbered
        self.meaning = None
        self._labelled: tuple[Any, Any] = None, None
        self._renew_proxy()

    def _renew_proxy(self) -> None:
        self.register_buffer("proxy", ProxyBuffer.of(self, self.strategy.like), persistent=False)

    @property
    def strategy(self) -> Strategy:
        return self._scheduler.strategy

    @property
    def names(self) -> list[str] | None:
        return self._scheduler.names

    @names.setter
    def names(self, names: list[str] | None) -> None:
        self._scheduler.replace(self.strategy, names)

    def _labels(self) -> list[Any] | None:
        """The names, with those that were given as whole numbers as numbers again."""
        if self._labelled[0] is not self.names:
            numbered = set(self._numbered)
            self._labelled = self.names, self.names and [int(name) if name in numbered else name for name in self.names]
        return self._labelled[1]

    def _become(self, other: "LearnerModule") -> None:
        """Take a copy of all that another has learned, with its boxes."""
        with other._scheduler.lock:
            self._scheduler.replace(copy.deepcopy(other.strategy).to(self.proxy.device), other.names)
            self._numbered = other._numbered
            self.meaning = other.meaning

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with self._scheduler.lock:
            strategy = self.strategy
            wanted = fn(strategy.like.new_empty(0))
            if wanted.dtype in (torch.float32, torch.float64):
                strategy._apply(fn)
            else:  # half precision would lose what it has learned
                strategy.to(wanted.device)
            self._renew_proxy()
        return self

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_buffers": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._renew_proxy()

    def get_extra_state(self) -> dict[str, Any]:
        own = {"names": self.names, "numbered": self._numbered, "batch_shape": list(self.batch_shape)}
        return storage.header_of(self.strategy) | copy.deepcopy(own | {"meaning": self.meaning})

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        with self._scheduler.lock:
            state = storage.state_of(self.strategy, self.get_extra_state())
        destination.update({prefix + key: value for key, value in state.items()})

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, _: Any, strict: bool, missing: list[str], unexpected: list[str], errors: Any
    ) -> None:
        """All of a state is taken, or none."""
        own = {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}
        with self._scheduler.lock:
            if not any(key == HEADER or key.startswith(storage.PREFIX) for key in own):
                missing += [prefix + HEADER, *self.strategy.state_dict(prefix=prefix + storage.PREFIX)]
                unexpected += [prefix + key for key in own]
                return
            state = current(own)
            strategy = storage.restored(self.strategy, self.get_extra_state(), state)
            unexpected += [prefix + key for key in state.keys() - {HEADER, *strategy.state_dict(prefix=storage.PREFIX)}]
            self._scheduler.replace(strategy, self.names)
            self._numbered = sorted({*self._numbered, *state[HEADER]["numbered"]})
            self._labelled = None, None
            self.meaning = state[HEADER]["meaning"]
            self._renew_proxy()
