"""Rounds whose values are all at hand, a stretch at a time. Results do not depend on where the cuts are."""

import dataclasses
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

from ...problem import host
from ...problem.extras import Chunk
from ..protocol import as_stretch, plan_and_play, play_and_update
from ..record import summarise
from ..strategy import Strategy
from .fusing import FusingPlayer


def play_rounds(
    strategy: Strategy, chunk: Chunk, samples: int = 1, trace: bool = False, reveal: bool = False
) -> Iterator[dict[str, Tensor]]:
    """Play and learn rounds whose extras are expected, and yield the fields of `Rounds` a stretch at a time."""
    first, total = strategy.rounds, chunk.values.shape[1]
    while (done := strategy.rounds - first) < total:
        part = chunk.part(slice(done, int(min(total, strategy.pause() - first))))
        with torch.no_grad():
            fields = summarise(*play_and_update(strategy, part, FusingPlayer(), samples, trace, reveal), trace)
        if host.pending(~(fields["residual"] <= strategy.options.tol)):
            advice = "use a smaller step_size, a larger tol or float64"
            message = f"a projection missed tol={strategy.options.tol:g} (see .residual); {advice}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        yield fields


def play_frozen(strategy: Strategy, chunk: Chunk, offset: int, samples: int, trace: bool) -> dict[str, Tensor]:
    """Play what has been learned, with the draws of the rounds from `offset` on. Nothing changes, or explores."""
    with torch.no_grad():
        stretch = dataclasses.replace(as_stretch(strategy, chunk, samples, trace), start=strategy.rounds + offset)
        return summarise(plan_and_play(strategy, stretch, FusingPlayer()), stretch, trace)
