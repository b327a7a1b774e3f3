"""The instances of a run: data, replicas of it, and the order in which each sees the rounds."""

import dataclasses
import functools
import math
from typing import Any

import torch
from torch import Tensor

from ..arguments import whole
from ..backends import Backend
from ..learners.policies import AnyPolicy, used_by
from ..offline.benchmarks import Benchmark
from ..problem.constraints import Constraint, as_constraint
from ..problem.costs import Fixed
from ..problem.extras import Chunk
from ..problem.intake import Data
from ..problem.randomness import Purpose, derive, instance_keys, permutation
from ..problem.sources import Source


@dataclasses.dataclass(frozen=True)
class Problem:
    data: Data
    replicas: int | None
    shuffle: bool
    seed: int
    labels: Tensor | None = None  # what keys each set of data, in place of its position
    answered: bool = False  # an adversary chose the rounds, so they are this run's alone
    _benchmarks: dict[Any, Benchmark] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, data: Data, replicas: int | None = None, shuffle: bool = False, seed: int = 0) -> "Problem":
        return cls(data, None if replicas is None else whole(replicas, "replicas"), shuffle, whole(seed, "seed", 0))

    @property
    def source(self) -> Source:
        return self.data.source

    @property
    def constraint(self) -> Constraint:
        return self.data.constraint

    @property
    def rounds(self) -> int:
        return self.source.shape[-2]

    @property
    def datasets(self) -> int:
        return math.prod(self.source.shape[:-2])

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return (*(() if self.replicas is None else (self.replicas,)), *self.source.shape[:-2])

    @property
    def largest(self) -> Constraint:
        """The constraint that a learner is made with."""
        return as_constraint(self.constraint.matroid, self.constraint.n) if self.constraint.varies else self.constraint

    def benchmark(self, opening_cost: Fixed, against: str, backend: str, memory: float | None) -> Benchmark:
        """One for all the policies that are played on this problem."""
        key = opening_cost, against, backend
        if key not in self._benchmarks:
            self._benchmarks[key] = Benchmark(self.data._replace(opening_cost=opening_cost), against, backend, memory)
        return self._benchmarks[key]

    def for_policy(self, policy: AnyPolicy) -> "Problem":
        """With the extras that it uses, and the same benchmarks."""
        return dataclasses.replace(self, data=self.data._replace(extras=used_by(policy, self.data.extras)))

    def group(self, first: int, last: int) -> "Group":
        return Group(self, torch.arange(first, last, device=self.source.device))


@dataclasses.dataclass(frozen=True)
class Group:
    """Some of the instances, played together."""

    problem: Problem
    instances: Tensor

    @property
    def data(self) -> Tensor:
        return self.instances % self.problem.datasets

    @property
    def labels(self) -> Tensor:
        """By replica and by place in the data, so that adding more of either changes no result."""
        label = self.data if self.problem.labels is None else self.problem.labels[self.data]
        return self.instances // self.problem.datasets * 2**32 + label

    @property
    def numbers(self) -> Tensor:
        """A number for each that is small for only a few, and like the `labels` does not change as more are added."""
        replica, label = self.labels // 2**32 + 1, self.labels % 2**32 + 1
        return replica * label - 1

    @functools.cached_property
    def keys(self) -> Tensor:
        return instance_keys(self.problem.seed, self.labels)

    @functools.cached_property
    def shuffled(self) -> Tensor:
        return permutation(derive(self.keys, Purpose.SHUFFLE), self.problem.rounds)

    def read(self, start: int, stop: int, backend: Backend | None = None) -> Chunk:
        rounds = self.shuffled[:, start:stop] if self.problem.shuffle else slice(start, stop)
        return self.problem.data.read(self.data, rounds, backend)
