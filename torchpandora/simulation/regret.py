"""What the benchmark pays in each round of a run."""

import dataclasses
import math

import torch
from torch import Tensor

from ..offline.batch import stretch_of
from ..offline.benchmarks import Benchmark
from ..offline.solution import Solution, benchmark_cost, bytes_to_play
from .problem import Problem
from .recorder import Recorder


def benchmark_entries(
    problem: Problem, benchmark: Benchmark, solution: Solution, ends: list[int] | None, owners: Tensor | None = None
) -> Tensor:
    """[flat instances, entries], in the order in which each instance met the rounds, summarised at `ends` if given.

    `owners` gives the benchmark's instance for each set of data, if that is not its own number.
    """
    batch, source = benchmark.batch, problem.source
    instances = math.prod(problem.batch_shape)
    distinct = instances if problem.shuffle else problem.datasets  # otherwise, replicas meet the same rounds
    numbers = torch.arange(distinct, device=batch.device) % problem.datasets
    batch = dataclasses.replace(batch, instances=numbers if owners is None else owners.to(batch.device)[numbers])
    problem = dataclasses.replace(problem, data=problem.data.without_hints())
    recorder = Recorder(distinct, batch.rounds, ends, source.device)
    per_cell, like = bytes_to_play(batch), numbers.new_empty(0, dtype=batch.dtype)
    for some in batch.groups(per_cell, 24 * batch.rounds * problem.shuffle):
        group, own = problem.group(*some.indices(distinct)[:2]), solution.at(batch.instances[some])
        for rounds in batch.at(some).slices(per_cell):
            chunk = group.read(rounds.start, rounds.stop, batch.reader).to(like)
            cost = benchmark_cost(stretch_of(chunk, batch.data.opening_cost or 1.0, batch.backend), own)
            cost = cost.to(source.device)
            recorder.add(some, rounds.start, {"cost": cost, "solvable": cost.isfinite()})
    return recorder.finish(source.dtype)["cost"].repeat(instances // distinct, 1)
