"""Computing shards. Those on the same streams form a job, in which nothing is played or solved twice."""

import dataclasses
import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from ..offline.benchmarks import Benchmark, in_rounds
from ..offline.segments import Segmented
from ..offline.solution import Solution
from ..problem.sources import Stacked
from ..simulation.problem import Problem
from ..simulation.recorder import Recorder, checkpoint_rounds
from ..simulation.regret import benchmark_entries
from ..simulation.result import origin, running_mean
from ..simulation.run import Run, play_problem
from .cells import Unit, units_of
from .columns import BENCHMARKS
from .config import AXES
from .shards import Plan, Shard

_OF_THE_BENCHMARK = ("benchmark", "hindsight_lower", "hindsight_upper", "hindsight_exact", *BENCHMARKS)
# A row must not depend on the runs beside it. So the first seeds are enumerated as a few instances would be, and the
# others as a crowd.
_FIRST_SEEDS, _CROWD = 16, 8192
Benchmarks = dict[Unit, dict[str, np.ndarray]]  # those columns, [checkpoints], by `Unit.without_learner`


@dataclasses.dataclass
class Job:
    """`plays` lists the shards that are cut from one run, longest first, each with the number of its file."""

    plays: list[list[tuple[int, Shard]]]
    benchmarks: Benchmarks  # those that are known already

    @property
    def work(self) -> int:
        """Rounds to play, and to find a benchmark for, which is what progress counts."""
        streams = {unit.without_learner() for play in self.plays for _, shard in play for unit in shard}
        unknown = sum(stream.horizon for stream in streams - self.benchmarks.keys())
        return unknown + sum(unit.horizon for (_, longest), *_ in self.plays for unit in longest)

    @property
    def boxes(self) -> int:
        return self.plays[0][0][1][0].n


def stored_benchmarks(tables: Iterable[pa.Table], wanted: set[Unit]) -> Benchmarks:
    """A policy that is added later is measured against the very benchmark that the stored rows were."""
    found: Benchmarks = {}
    for rows in tables:
        places: dict[Unit, list[int]] = {}
        for place, unit in enumerate(units_of(rows)):
            places.setdefault(unit, []).append(place)
        columns = {name: rows[name].to_numpy() for name in _OF_THE_BENCHMARK if name in rows.column_names}
        for unit, own in places.items():
            if unit.without_learner() in wanted:
                found.setdefault(unit.without_learner(), {name: column[own] for name, column in columns.items()})
    return found


def jobs_for(plan: Plan, shards: list[tuple[int, Shard]], tables: Iterable[pa.Table], ranks: int) -> list[Job]:
    """`tables` hold the stored rows. If there are too few jobs for the ranks, each play is a job of its own."""
    jobs: dict[Shard, dict[Unit, list[tuple[int, Shard]]]] = {}
    for number, shard in sorted(shards, key=lambda numbered: -numbered[1][0].horizon):
        streams = tuple(unit.without_learner()._replace(horizon=0) for unit in shard)
        learner = shard[0]._replace(horizon=0) if plan.can_be_cut(shard[0]) else shard[0]
        jobs.setdefault(streams, {}).setdefault(learner, []).append((number, shard))
    groups = [list(plays.values()) for plays in jobs.values()]
    groups = groups if len(groups) >= ranks else [[play] for plays in groups for play in plays]
    wanted = [{unit.without_learner() for play in plays for _, shard in play for unit in shard} for plays in groups]
    known = stored_benchmarks(tables, set().union(*wanted))
    return [
        Job(plays, {stream: known[stream] for stream in streams & known.keys()})
        for plays, streams in zip(groups, wanted, strict=True)
    ]


def _on_the_host(tensor: Tensor) -> np.ndarray:
    return (tensor.cpu().double() if tensor.is_floating_point() else tensor.cpu()).numpy()


def _crowd(plan: Plan, unit: Unit) -> int:
    return _FIRST_SEEDS if unit.seed < _FIRST_SEEDS or unit.data in plan.tables else _CROWD


def _find_benchmarks(
    plan: Plan, units: list[Unit], played: Problem | None, solvable: Tensor, progress: Callable[[int], Any]
) -> Benchmarks:
    """Of runs with the same `_crowd` and segments. `solvable` [units, checkpoints] counts the rounds of each entry.

    `played` has their rounds, if an adversary chose those.
    """
    horizon = units[0].horizon
    # Every seed of a file has the same rounds.
    sources = [unit._replace(seed=0) if unit.data in plan.tables else unit for unit in units]
    numbers = {source: number for number, source in enumerate(dict.fromkeys(sources))}
    problem, distinct = (played, played) if played else (plan.problem(units), plan.problem(list(numbers)))
    owners = torch.tensor([numbers[source] for source in sources], device=problem.source.device)
    benchmark = Benchmark(distinct.data, units[0].against, plan.backend)
    benchmark.crowd = _crowd(plan, units[0])
    benchmark.advance = in_rounds(lambda done: progress(done * len(units) // (2 * len(numbers))), horizon)
    ends = checkpoint_rounds(plan.config["checkpoints"], horizon)

    def paid(solutions: dict[int, Solution]) -> Tensor:
        return running_mean(benchmark_entries(problem, benchmark, solutions, ends, owners), solvable)

    best, found = benchmark.as_hindsight(), {"benchmark": paid({horizon: benchmark.solution})}
    for name in ("lower", "upper", "exact"):
        found[f"hindsight_{name}"] = getattr(best, name)[owners, None].expand(solvable.shape)
    if plan.config["playable"]:
        found["playable"] = paid({horizon: benchmark.playable})
    if plan.config["switching"]:
        segments = plan.segments(units[0])
        found["switching"] = (
            paid(Segmented(benchmark, segments).solutions(False)) if segments[1:] else found["benchmark"]
        )
    columns = {name: _on_the_host(column) for name, column in found.items()}
    return {
        unit.without_learner(): {name: column[place] for name, column in columns.items()}
        for place, unit in enumerate(units)
    }


def _alike(plan: Plan, shard: Shard, known: Benchmarks) -> list[list[int]]:
    """The places of the runs whose benchmarks are not `known`, in groups that can be solved together."""
    groups: dict[Any, list[int]] = {}
    for place, unit in enumerate(shard):
        if unit.without_learner() not in known:
            key = _crowd(plan, unit), plan.config["switching"] and plan.segments(unit)
            groups.setdefault(key, []).append(place)
    return list(groups.values())


def _as_answered(played: Problem, places: list[int], horizon: int) -> Problem | None:
    """The first rounds of some instances, if an adversary chose them."""
    if not played.answered:
        return None
    data = played.data._replace(source=Stacked([(played.source, place) for place in places]))
    return dataclasses.replace(played, data=data.repeated(horizon), labels=None)


def _rows(
    shard: Shard, ends: list[int], fields: dict[str, Tensor], benchmarks: Benchmarks, alpha: float, backend: str
) -> pa.Table:
    """A row for each run and checkpoint."""

    def each(name: str) -> list[Any]:
        return [getattr(unit, name) for unit in shard for _ in ends]

    columns: dict[str, Any] = {name: each(name) for name in ("data", *AXES, "seed")} | {"round": ends * len(shard)}
    for name in ("solvable", "explored", "mistakes"):
        columns[name] = _on_the_host(fields[name].cumsum(-1)).ravel()
    for name in ("cost", "opened", "scenario_aware_cost", "relaxed_cost"):
        # With bandit feedback, the relaxed cost is known in the rounds that explore.
        sampled = name == "relaxed_cost" and shard[0].feedback == "bandit"
        known = fields["explored"] * ~fields[name].isnan() if sampled else fields["solvable"]
        columns[name] = _on_the_host(running_mean(fields[name], known)).ravel()
    own = [benchmarks[unit.without_learner()] for unit in shard]
    columns |= {name: np.concatenate([found[name] for found in own]) for name in own[0]}
    columns["regret"] = columns["cost"] - columns["benchmark"]
    columns["alpha_regret"] = columns["cost"] - alpha * columns["benchmark"]
    columns |= {f"{name}_regret": columns["cost"] - columns[name] for name in BENCHMARKS if name in columns}
    return pa.table(columns | {"backend": [backend] * len(columns["cost"]), "options": each("options")})


def compute(
    plan: Plan, job: Job, progress: Callable[[int], Any] | None, heed: Callable[[], None]
) -> Iterator[tuple[int, pa.Table]]:
    """The number and the rows of each shard, as it is finished. `progress` is told how much of `job.work` is done.

    `heed` is called often, and may raise.
    """
    benchmarks, checkpoints, before = dict(job.benchmarks), plan.config["checkpoints"], 0

    def report(done: int, *_: int) -> None:
        heed()
        if progress:
            progress(before + done)

    for play in job.plays:
        first, problem = play[0][1][0], plan.problem(play[0][1])
        options, source = plan.options_of(play[0][1], problem.data), problem.source
        ends = [checkpoint_rounds(checkpoints, shard[0].horizon) or [] for _, shard in play]
        shorter = [Recorder(problem.datasets, own[-1], own, source.device) for own in ends[1:]]
        run = Run(
            plan.backend, json.loads(first.options)["samples"], checkpoints, progress=progress and report, heed=heed
        )
        result = play_problem(problem.for_policy(options.policy), options, run, shorter=shorter)
        before += problem.datasets * first.horizon
        recorded = vars(result), *(recorder.finish(source.dtype) for recorder in shorter)
        for (number, shard), own_ends, fields in zip(play, ends, recorded, strict=True):
            for places in _alike(plan, shard, benchmarks):
                units, played = [shard[place] for place in places], origin(result).problem
                answered = _as_answered(played, places, own_ends[-1])
                benchmarks |= _find_benchmarks(plan, units, answered, fields["solvable"][places], report)
                before += len(places) * own_ends[-1]
            yield number, _rows(shard, own_ends, fields, benchmarks, plan.config["alpha"], result.backend)
            report(0)
