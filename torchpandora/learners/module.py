"""A learner as a torch module: how it is moved, copied and stored."""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from .drivers.live.scheduler import Scheduler
from .drivers.modes import eagerly
from .proxy import ProxyBuffer
from .storage import state as storage
from .storage.file import current
from .storage.migration import HEADER
from .strategy import Strategy


class LearnerModule(nn.Module):
    """The part of `Learner` that torch sees.

    Its strategy is no submodule, for the reasons in `proxy`, so the module's hooks are passed on by hand.
    """

    proxy: Tensor
    batch_shape: tuple[int, ...]

    def __init__(self, strategy: Strategy) -> None:
        super().__init__()
        self._scheduler = Scheduler(strategy)
        self._labelled: tuple[Any, Any] = None, None
        self._renew_proxy()

    def _renew_proxy(self) -> None:
        self.register_buffer("proxy", ProxyBuffer.of(self, self.strategy.like), persistent=False)

    @property
    @eagerly
    def strategy(self) -> Strategy:
        return self._scheduler.strategy

    @property
    def names(self) -> list[str] | None:
        """The names of the boxes, if they have any."""
        return self._scheduler.glance.labels.boxes

    @names.setter
    def names(self, names: list[str] | None) -> None:
        self._relabel(boxes=names)

    @property
    def meaning(self) -> dict[str, Any] | None:
        """What the entries of the files that it learned from stood for."""
        return self._scheduler.labels.meaning

    @meaning.setter
    def meaning(self, meaning: dict[str, Any] | None) -> None:
        self._relabel(meaning=meaning)

    def _relabel(self, **changes: Any) -> None:
        with self._scheduler.lock:
            strategy = self.strategy
            strategy.labels = strategy.labels._replace(**changes)

    def _labels(self) -> list[Any] | None:
        """The names, with those that were given as whole numbers as numbers again."""
        labels = self._scheduler.glance.labels
        if self._labelled[0] is not labels:
            names, numbered = labels.boxes, set(labels.numbered)
            self._labelled = labels, names and [int(name) if name in numbered else name for name in names]
        return self._labelled[1]

    @eagerly
    def _become(self, other: "LearnerModule") -> None:
        """Take a copy of all that another has learned, with its boxes."""
        with other._scheduler.lock:
            self._scheduler.replace(copy.deepcopy(other.strategy).to(self.proxy.device))

    @eagerly
    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert(strategy: Strategy) -> None:
            wanted = fn(strategy.like.new_empty(0))
            if wanted.dtype in (torch.float32, torch.float64):
                strategy._apply(fn)
            else:  # half precision would lose what it has learned
                strategy.to(wanted.device)

        with self._scheduler.lock:
            self._scheduler.change(convert)
            self._scheduler.replace(self.strategy)  # so that it is checked, since a narrower type may overflow
            self._renew_proxy()
        return self

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_buffers": {}}

    @eagerly
    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.strategy.keys.is_inference():  # it was copied in inference mode
            self._scheduler.replace(copy.deepcopy(self.strategy))
        self._renew_proxy()

    def get_extra_state(self) -> dict[str, Any]:
        return storage.header_of(self.strategy, self.batch_shape)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        with self._scheduler.lock:
            state = storage.state_of(self.strategy, self.batch_shape)
        destination.update({prefix + key: value for key, value in state.items()})

    @eagerly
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
            self._scheduler.replace(strategy)
            self._renew_proxy()
