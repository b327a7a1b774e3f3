"""Noticing that a strategy was changed from outside, so that it is checked before a kernel indexes by its state."""

from ..damage import require
from ..experts.own.proposer import Proposer
from ..state import parts
from ..strategy import Strategy


class Seal:
    """The identity, the count of writes and the shape of each buffer that a kernel may see."""

    def __init__(self, strategy: Strategy) -> None:
        self._rounds = strategy.rounds
        # It holds the tensors, so that no other can take their identities.
        self._marks = [
            (part._buffers, name, own, own._version, own.shape)
            for part in (strategy, *parts(strategy))
            if not isinstance(part, Proposer)
            for name, own in part._buffers.items()
            if own is not None
        ]

    def intact(self, strategy: Strategy) -> bool:
        """It raises for a buffer of another shape, which no check of the numbers would find."""
        intact = strategy.rounds >= self._rounds  # a replayed round counts itself, and writes no tensor through torch
        for buffers, name, own, writes, shape in self._marks:
            now = buffers[name]
            if now is not own or own._version != writes or own.shape != shape:
                require(now is not None and now.shape == shape, f"{name} has another shape")
                intact = False
        return intact
