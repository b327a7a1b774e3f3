"""A stream whose values an adversary chooses, round by round, from the orders played so far."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from ..algorithms.calling import Random, asked_for, checked, handed, name_of
from ..backends import Backend
from ..problem.randomness import Purpose, derive
from ..problem.sources import Cast, Dense, Masked, Source, Stacked
from .custom import check_drawn
from .optimum import Stream
from .problem import Problem


class Reactive(Stream):
    """See `streams.reactive`. `like` has the shape, the type and the device."""

    def __init__(self, adversary: Any, like: Source, key: int) -> None:
        if not callable(adversary):
            raise ValueError(f"adversary must be a function or a class, not {type(adversary).__name__}")
        self.shape, self.dtype, self.device = like.shape, like.dtype, like.device
        self.adversary = adversary
        self.key = key

    def why_no_optimum(self) -> str:
        return "an adversary chooses its rounds"

    def chunk(self, instances: Tensor, rounds: Tensor | slice, backend: Backend | None = None) -> Tensor:
        raise ValueError("a reactive stream has no values until it is played; give it to simulate, compare or a study")


def reactive_in(source: Source) -> Reactive | None:
    if isinstance(source, Masked | Cast | Stacked):
        return reactive_in(source.sources[0] if isinstance(source, Stacked) else source.source)
    return source if isinstance(source, Reactive) else None


class Game:
    """One run against the adversary. `problem` has the rounds that it has chosen so far, for hindsight to read."""

    def __init__(self, problem: Problem, stream: Reactive) -> None:
        if problem.shuffle:
            raise ValueError("the rounds of a reactive stream answer each other, so they cannot be shuffled")
        data, instances = problem.data, math.prod(problem.batch_shape)
        everyone = problem.group(0, instances)
        self.values = torch.full(
            (instances, *stream.shape[-2:]), math.inf, dtype=problem.source.dtype, device=stream.device
        )
        self.orders = torch.zeros_like(self.values, dtype=torch.int64)
        self.keys = derive(everyone.keys, Purpose.STREAM) ^ stream.key
        self.name = name_of(stream.adversary)
        is_class = isinstance(getattr(stream.adversary, "func", stream.adversary), type)
        self.adversary = stream.adversary(torch.zeros_like(self.values[:, 0])) if is_class else stream.adversary
        self.asked = asked_for(self.adversary, ("like", "random"), 1)

        # Each replica meets rounds of its own, so it becomes a set of data, with the keys that it had.
        owners = everyone.data.tolist()
        extras = data.extras.map(lambda part: Stacked([(part, owner) for owner in owners]))
        chosen = Dense(self.values.view(*problem.batch_shape, *stream.shape[-2:]))
        source = chosen if extras.available is None else Masked(chosen, extras.available)
        data = data._replace(source=source, constraint=data.constraint.map(lambda k: k[everyone.data]), extras=extras)
        self.problem = dataclasses.replace(
            problem, data=data, replicas=None, labels=everyone.labels, answered=True, _benchmarks={}
        )

    def choose(self, t: int) -> None:
        """Have the adversary fill in round t. It is shown the orders of the rounds before, and nothing else."""
        like = self.values[:, t]
        sources = {"like": lambda: torch.zeros_like(like), "random": lambda: Random(derive(self.keys, t), like.dtype)}
        found = self.adversary(self.orders[:, :t], **handed(self.asked, sources, self.name))
        like.copy_(checked(found, like.shape, f"the values of {self.name}"))
        check_drawn(like[:, None], self.name, range(len(like)), t)
