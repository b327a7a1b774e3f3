"""The buffers of a user's code, which may grow, change type, start as None or be registered late."""

from collections.abc import Collection, Iterator

import torch
from torch import Tensor, nn

from ...problem.checks import HALVES
from ..experts.own.algorithm import AlgorithmExpert
from ..experts.own.proposer import Proposer
from ..state import Stateful
from ..strategy import Strategy
from .migration import State


def _modules(strategy: Strategy) -> Iterator[tuple[str, nn.Module]]:
    """Each of the user's, with the prefix of its keys."""
    for name, expert in strategy.ensemble.experts.items():
        if isinstance(expert, AlgorithmExpert | Proposer):
            for path, module in expert.named_modules(prefix=f"ensemble.experts.{name}"):
                if isinstance(module, Proposer) or not isinstance(module, Stateful):
                    yield f"{path}.", module


def unset_buffers(strategy: Strategy) -> list[str]:
    """The keys of those that are None, which a `state_dict` leaves out."""
    return [
        path + name
        for path, module in _modules(strategy)
        for name, buffer in module._buffers.items()
        if buffer is None and name not in module._non_persistent_buffers_set
    ]


def make_room(strategy: Strategy, state: State, prefix: str, unset: Collection[str], same_type: bool) -> None:
    """Give a fresh strategy the buffers that are stored. `same_type` says that it has the stored learner's."""
    for path, module in _modules(strategy):
        for name in module._buffers:
            if path + name in unset:
                module._buffers[name] = None
        for key, stored in state.items():
            name = key.removeprefix(prefix + path)
            if "." in name or name.startswith("_extra_state") or name in module._parameters:
                continue
            if isinstance(stored, Tensor):
                fresh = module._buffers.get(name)
                like = fresh if fresh is not None and fresh.is_floating_point() else strategy.like
                converted = stored.is_floating_point() and (not same_type or stored.dtype in HALVES)
                device = strategy.like.device if fresh is None else fresh.device
                vars(module).pop(name, None)  # a plain None that stood in for it
                module.register_buffer(
                    name, torch.empty_like(stored, dtype=like.dtype if converted else None, device=device)
                )
