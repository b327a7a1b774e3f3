"""What a benchmark pays in each round of a run."""

import dataclasses
import itertools
import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ..learners.experts.own.fixed import FixedPlan
from ..offline.batch import stretch_of
from ..offline.benchmarks import Benchmark
from ..offline.solution import Solution, benchmark_cost, bytes_to_play
from ..problem.matroids import describe
from ..problem.plan import Plan
from .problem import Problem
from .recorder import Recorder


def benchmark_entries(
    problem: Problem,
    benchmark: Benchmark,
    solutions: Mapping[int, Solution],
    ends: list[int] | None,
    owners: Tensor | None = None,
) -> Tensor:
    """[flat instances, entries], in the order in which each instance met the rounds, summarised at `ends` if given.

    Each of the `solutions` is played up to the round that is its key. It has a row for each of the benchmark's
    instances, or else for each replica of each. `owners` gives the benchmark's instance for each set of data, if that
    is not its own number.
    """
    batch, source = benchmark.batch, problem.source
    instances, by_replica = math.prod(problem.batch_shape), len(solutions[batch.rounds].order) > len(batch)
    distinct = instances if problem.shuffle or by_replica else problem.datasets  # else replicas pay the same
    numbers = torch.arange(distinct, device=batch.device) % problem.datasets
    batch = dataclasses.replace(batch, instances=numbers if owners is None else owners.to(batch.device)[numbers])
    problem = dataclasses.replace(problem, data=problem.data.without_hints())
    recorder = Recorder(distinct, batch.rounds, ends, source.device)
    per_cell, like = bytes_to_play(batch), numbers.new_empty(0, dtype=batch.dtype)
    for some in batch.groups(per_cell, 24 * batch.rounds * problem.shuffle):
        group, pages = problem.group(*some.indices(distinct)[:2]), batch.at(some).slices(per_cell)
        waiting, until = iter(solutions.items()), 0
        for start, stop in itertools.pairwise(sorted({*solutions, *(page.start for page in pages)})):
            if start == until:
                until, solution = next(waiting)
                own = solution.at(some if by_replica else batch.instances[some])
            chunk = group.read(start, stop, batch.reader).to(like)
            cost = benchmark_cost(stretch_of(chunk, batch.data.opening_cost or 1.0, batch.backend), own)
            cost = cost.to(source.device)
            recorder.add(some, start, {"cost": cost, "solvable": cost.isfinite()})
    return recorder.finish(source.dtype)["cost"].repeat(instances // distinct, 1)


def as_solution_of(plan: Plan, problem: Problem, device: torch.device) -> Solution:
    """A user's plan, with a row for each set of data, or for each replica of each."""
    fixed, n = FixedPlan.of(plan, problem.data.names, "bound"), problem.source.shape[-1]
    shape = problem.batch_shape if fixed.order.ndim >= len(problem.source.shape) else problem.source.shape[:-2]
    try:
        order, limits = (part.expand(*shape, n).reshape(-1, n).to(device) for part in (fixed.order, fixed.limits))
    except RuntimeError:
        fitting = [*problem.batch_shape, n]
        raise ValueError(f"bound is a plan of shape {list(fixed.order.shape)}, which does not fit {fitting}") from None
    return Solution(order, limits=limits)


def _same_selection(one: Problem, other: Problem) -> bool:
    ours, theirs = one.constraint.matroid, other.constraint.matroid
    return ours == theirs or (describe(ours) == describe(theirs) and describe(ours)["kind"] != "custom")


def difference_in_rounds(one: Problem, ours: Benchmark, other: Problem, theirs: Benchmark) -> str | None:
    """What keeps two runs from being on the same rounds, if anything does."""
    if one.source.shape != other.source.shape:
        return f"its values have shape {list(other.source.shape)}, not {list(one.source.shape)}"
    if other.replicas not in (None, 1, one.replicas):
        return f"it has {other.replicas} replicas, not {one.replicas or 1}"
    shuffles = [own.shuffle and (own.seed, own.replicas or 1) for own in (one, other)]
    if shuffles[0] != shuffles[1]:
        return "it took them in another order; with shuffle, give both runs the same seed and replicas"
    if not _same_selection(one, other):
        return "it selects otherwise"
    batches = ours.batch, dataclasses.replace(theirs.batch, dtype=ours.batch.dtype)
    for some in batches[0].groups(64):
        for rounds in batches[0].at(some).slices(64):
            pages = [batch.at(some).read(rounds) for batch in batches]
            for name, words in (("values", "values"), ("costs", "opening costs"), ("needs", "numbers to select")):
                mine, its = (getattr(page, name) for page in pages)
                if not bool((mine == its.to(mine.device)).all()):
                    return f"its {words} differ"
    return None
