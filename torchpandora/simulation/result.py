"""The result of a simulation, and its regret."""

import dataclasses
import functools
import os
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Timeline

from ..arguments import one_of, positive
from ..learners.record import Rounds
from ..learners.strategy import Strategy
from ..learners.summary import fractional_order, typical_plan
from ..offline.benchmarks import Benchmark, Hindsight
from ..offline.segments import Segmented, segment_ends
from ..offline.solution import Solution
from ..problem.checks import wide
from ..problem.plan import Plan
from ..problem.sums import cumsum_in_order
from ..problem.timeline import expand
from .problem import Problem
from .regret import as_solution_of, benchmark_entries, difference_in_rounds


def running_mean(per_round: Tensor, solvable: Tensor) -> Tensor:
    """The mean over the solvable rounds so far, from entries that each stand for `solvable` rounds."""
    counts = solvable.to(wide(solvable.device))
    paid = per_round.where(solvable > 0, 0) * counts
    return (cumsum_in_order(paid.reshape(-1, paid.shape[-1])).view(paid.shape) / counts.cumsum(-1)).to(per_round.dtype)


class Learned(NamedTuple):
    order: Tensor  # [instances, boxes]
    limits: Tensor
    x: Tensor | None  # [instances, boxes, slots]


class Ending:
    """What a group of learners ended with. It is worked out when first asked for, and they are then let go."""

    def __init__(self, strategy: Strategy) -> None:
        self._held: Strategy | Learned = strategy

    def settle(self) -> Learned:
        if isinstance(self._held, Strategy):
            self._held = Learned(*typical_plan(self._held), fractional_order(self._held))
        return self._held

    def __getstate__(self) -> dict[str, Any]:
        return {"_held": self.settle()}


class Origin(NamedTuple):
    """What a result was made from, and makes its lazy fields from."""

    problem: Problem
    endings: list[Ending]
    timeline: Timeline
    benchmark: Benchmark
    operations: dict[str, str]  # of the rounds

    def learned(self, name: str) -> Any:
        pieces = [getattr(ending.settle(), name) for ending in self.endings]
        return None if pieces[0] is None else torch.cat(pieces).reshape(*self.problem.batch_shape, *pieces[0].shape[1:])

    def x(self, positions: int | None = None) -> Tensor | None:
        """[..., boxes, positions], for all the positions or the first few."""
        x = self.learned("x")
        return None if x is None else expand(x, self.timeline, positions)


@dataclasses.dataclass(frozen=True, repr=False)
class Result(Rounds):
    """The fields of `Rounds`, and what the run as a whole gave.

    With checkpoints, the last dimension runs over `rounds`, and each entry summarises the rounds since the
    one before: a mean over the solvable ones, or a count for `solvable`, `explored` and `mistakes`.

    Attributes:
        rounds: the round, counted from 1, at which each entry ends.
        candidates, followed: their names, and the share of the rounds in which each was followed [..., candidates].
        backend: whose kernels did all the work that goes round by round; else "torch".
        against: the benchmark.
        opening_cost: a number, [boxes], or None if it varies by round.
    """

    rounds: Tensor
    candidates: tuple[str, ...]
    followed: Tensor
    backend: str
    against: str
    opening_cost: float | Tensor | None
    _origin: Origin

    @functools.cached_property
    def order(self) -> Tensor:
        """[..., boxes]: the order learned. See `Learner.plan`."""
        return self._origin.learned("order")

    @functools.cached_property
    def limits(self) -> Tensor:
        """[..., boxes]: stop after opening j if the price is at most limits[j]."""
        return self._origin.learned("limits")

    @functools.cached_property
    def x(self) -> Tensor | None:
        """[..., boxes, positions]: the last fractional order, if the policy keeps one."""
        return self._origin.x()

    @property
    def operations(self) -> dict[str, str]:
        """The back end that each operation ran on, hindsight's so far included; "torch" if any call needed that."""
        rounds, hindsight = self._origin.operations, self._origin.benchmark.backend.ran
        return rounds | {name: used if rounds.get(name, used) == used else "torch" for name, used in hindsight.items()}

    @property
    def mean_cost(self) -> Tensor:
        """[...]: the mean cost of the rounds that had a feasible selection."""
        return running_mean(self.cost, self.solvable)[..., -1]

    @property
    def unsolvable_rounds(self) -> Tensor:
        return self.rounds[-1] - self.solvable.sum(-1)

    @functools.cached_property
    def hindsight(self) -> Hindsight:
        """The best fixed order or set for each set of data, with no timed search. Each bound is found on first use."""
        return self._origin.benchmark.as_hindsight()

    def _paid_by(self, solutions: dict[int, Solution]) -> Tensor:
        """The mean cost of fixed orders, sets or plans after each entry. See `benchmark_entries`."""
        ends = None if self.solvable.dtype == torch.bool else self.rounds.tolist()
        entries = benchmark_entries(self._origin.problem, self._origin.benchmark, solutions, ends)
        return running_mean(entries.reshape(self.cost.shape), self.solvable)

    def _in_hindsight(self, bound: str, segments: Any) -> Tensor:
        problem, benchmark = self._origin.problem, self._origin.benchmark
        if bound == "switching" and segments is None and (segments := problem.source.segments) is None:
            raise ValueError("these values have no segments of their own, so switching regret needs segments=")
        ends = () if segments is None else segment_ends(segments, problem.rounds)
        if ends and problem.shuffle:
            raise ValueError("shuffled rounds have no segments")
        if bound == "lower" and ends:
            return Segmented(benchmark, ends).lower.to(self.cost).reshape(*problem.source.shape[:-2], 1)
        if bound == "lower":
            return self.hindsight.lower[..., None]
        known, playable = vars(self).setdefault("_benchmarks", {}), bound == "playable"
        if (playable, ends) not in known:
            if ends:
                solutions = Segmented(benchmark, ends).solutions(playable)
            else:
                solutions = {problem.rounds: benchmark.playable if playable else benchmark.solution}
            known[playable, ends] = self._paid_by(solutions)
        return known[playable, ends]

    def _paid_in(self, other: "Result") -> Tensor:
        """The mean cost of another run after each of this one's entries."""
        ours, theirs = self._origin, other._origin
        if why := difference_in_rounds(ours.problem, ours.benchmark, theirs.problem, theirs.benchmark):
            raise ValueError(f"bound must be a result on the same rounds, but {why}")
        rounds = self.rounds.to(other.rounds.device)
        places = torch.searchsorted(other.rounds, rounds)
        if not torch.equal(other.rounds[places], rounds):
            raise ValueError("bound was not recorded at all of this run's rounds; give both the same checkpoints")
        paid = running_mean(other.cost, other.solvable)[..., places].to(self.cost)
        return paid[0] if theirs.problem.replicas == 1 else paid

    def __getstate__(self) -> dict[str, Any]:
        """A pickled `Hindsight` holds both bounds, which nobody may have asked for."""
        return {name: part for name, part in vars(self).items() if name != "hindsight"}

    def regret(
        self, bound: "str | Plan | Result" = "upper", *, alpha: float = 1.0, of: str = "cost", segments: Any = None
    ) -> Tensor:
        """The average α-regret after each entry: the mean of what was paid so far, less α times the benchmark's.

        Args:
            bound: the benchmark.
                "upper" is the best order or set found for the whole run, on the rounds so far; at the last round it
                cannot overstate the regret. "lower" is the certified bound for the whole run, which cannot understate
                it. "playable" is the best order found with a stop that sees only the boxes opened. "switching" is
                "upper" for each segment, by default the stream's own. A `Plan`, such as a stream's `optimum()`, is
                played on the same rounds. Another `Result` must be on the same rounds, and counts with what it paid.
            alpha: α.
            of: "cost", "scenario_aware_cost" or "relaxed_cost".
            segments: a number of equal segments, or the rounds at which they end. A benchmark in hindsight may then
                take another order or set for each.
        """
        paid = getattr(self, one_of(of, ("cost", "scenario_aware_cost", "relaxed_cost"), "kind of cost"))
        factor, problem = positive(alpha, "alpha"), self._origin.problem
        if not isinstance(bound, Plan | Result):
            benchmark = self._in_hindsight(
                one_of(bound, ("upper", "lower", "playable", "switching"), "bound"), segments
            )
        elif segments is not None:
            raise ValueError("segments go with a benchmark in hindsight, not with a plan or another result")
        elif isinstance(bound, Plan):
            benchmark = self._paid_by({problem.rounds: as_solution_of(bound, problem, self._origin.benchmark.device)})
        else:
            benchmark = self._paid_in(bound)
        return running_mean(paid, self.solvable) - factor * benchmark

    def export(self, path: str | os.PathLike[str], names: list[str] | None = None) -> None:
        """Write a row for each instance and entry to `path`, a .csv or .parquet. `names` label the boxes of a trace."""
        from ..io.export import export_rounds

        export_rounds(self, path, names)

    def __repr__(self) -> str:
        mean = float(self.mean_cost.nanmean())
        return f"Result(shape={list(self.cost.shape)}, mean_cost={mean:.6g}, backend={self.backend!r})"


def origin(result: Result) -> Origin:
    return result._origin


def beside(result: Result, other: Result) -> Result:
    """`result` with the benchmark of `other`, a run on the same rounds, so that it is solved once."""
    if result._origin.problem.answered:
        return result
    shared = result._origin._replace(benchmark=other._origin.benchmark)
    return dataclasses.replace(result, _origin=shared, against=other.against)
