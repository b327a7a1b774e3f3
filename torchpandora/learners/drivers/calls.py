"""A call of a `Learner` on values: dense chunks, of which each is learned whole or not at all."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from ...backends import free_memory
from ...problem.extras import Chunk
from ...problem.intake import Data
from ..strategy import Labels, Strategy
from .batch import play_frozen, play_rounds
from .live.scheduler import Scheduler
from .pacing import Pacer


def _pacer(strategy: Strategy, data: Data, samples: int, trace: bool) -> Pacer | None:
    if data.source.shape[-2] == 1:
        return None
    return Pacer(strategy, samples, trace, free_memory(strategy.keys.device) / 2)


def _chunks(data: Data, pacer: Pacer | None, strategy: Strategy) -> Iterator[tuple[int, Chunk]]:
    """Each with the number of rounds before it."""
    done, everyone = 0, torch.arange(len(strategy.keys), device=data.source.device)
    while done < data.source.shape[-2]:
        length = pacer.next_length() if pacer else 1
        yield done, data.read(everyone, slice(done, done + length)).to(strategy.like)
        done += length


def learning(
    scheduler: Scheduler, data: Data, labels: Labels, samples: int, trace: bool, reveal: bool
) -> Iterator[dict[str, Tensor]]:
    """The fields of `Rounds`, a stretch at a time. The `labels` are taken on with the first rounds."""

    def learn(chunk: Chunk, strategy: Strategy) -> list[dict[str, Tensor]]:
        strategy.expect(data.extras)
        strategy.labels = labels
        return list(play_rounds(strategy, chunk, samples, trace, reveal))

    pacer = scheduler.supposing(data.extras, lambda strategy: _pacer(strategy, data, samples, trace))
    for _, chunk in _chunks(data, pacer, scheduler.strategy):
        yield from scheduler.change(functools.partial(learn, chunk), chunk.values.shape[1])


def frozen(scheduler: Scheduler, data: Data, samples: int, trace: bool) -> list[dict[str, Tensor]]:
    """The same, with nothing learned."""

    def play(strategy: Strategy) -> list[dict[str, Tensor]]:
        chunks = _chunks(data, _pacer(strategy, data, samples, True), strategy)
        return [play_frozen(strategy, chunk, done, samples, trace) for done, chunk in chunks]

    return scheduler.supposing(data.extras, play)
