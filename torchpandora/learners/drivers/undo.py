"""What it takes to put a strategy back as it was."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor, nn

from ..experts.contextual.families import Families
from ..experts.contextual.neighbourhood import Neighbourhood
from ..experts.fitted.history import History, Ring
from ..experts.own.proposer import Proposer
from ..state import Stateful
from ..strategy import Strategy

_CONTAINERS = {dict, list, set}
_RECORDS = Ring, Neighbourhood, Families


def _detached(attributes: dict[str, Any]) -> dict[str, Any]:
    """With copies of the plain containers, among which are a module's tables of buffers and of submodules."""
    return attributes | {name: own.copy() for name, own in attributes.items() if type(own) in _CONTAINERS}


def _written_in_place(module: nn.Module) -> list[Tensor]:
    """Its tensors, but for our constants and the long records of past rounds, which are replaced or written by row."""
    spared: Collection[str] = ()
    if isinstance(module, Stateful) and not isinstance(module, Proposer):
        spared = module.growing if isinstance(module, _RECORDS) else module._non_persistent_buffers_set
    tensors = module._buffers | module._parameters
    return [own for name, own in tensors.items() if own is not None and name not in spared]


class Undo:
    """Taken before the strategy learns at most `rounds` more. Its size does not grow with the history."""

    def __init__(self, strategy: Strategy, rounds: int) -> None:
        self.strategy = strategy
        self.rounds = strategy.rounds
        modules = list(strategy.modules())
        self._attributes = [(module, _detached(vars(module))) for module in modules]
        self._tensors = [(own, own.data.clone()) for module in modules for own in _written_in_place(module)]
        self._rows = self._next_rows(strategy.ensemble.history, rounds)

    @staticmethod
    def _next_rows(history: History, rounds: int) -> list[tuple[Tensor, Tensor, Tensor]]:
        """For each tensor of the rings, the places that those rounds may take, and what they hold now."""
        found = []
        for ring in history.rings.values():
            if count := min(rounds, capacity := ring.rows.shape[1] - 1):
                places = (history.count[:, None] + torch.arange(count, device=ring.rows.device)) % capacity
                cells = places[..., None].expand(-1, -1, ring.rows.shape[2])
                found += [(own, at, own.gather(1, at)) for own, at in ((ring.rows, cells), (ring.needs, places))]
        return found

    def restore(self) -> None:
        """It may itself be interrupted, and called again."""
        for module, before in self._attributes:
            attributes = vars(module)
            attributes.update(_detached(before))
            for name in attributes.keys() - before.keys():
                del attributes[name]
        for own, before_it in self._tensors:
            own.data = before_it
        for own, places, rows in self._rows:
            own.scatter_(1, places, rows)
