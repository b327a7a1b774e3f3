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
    """What `simulate` returns. It has the fields of `Rounds`, and what the run as a whole gave.

    With checkpoints, each entry of the last dimension summarises the rounds since the one before. It is a mean over the
    solvable ones, or a count for `solvable`, `explored` and `mistakes`.

    `hindsight` and `regret` read the input again, so leave that unchanged until you have used them.

    Attributes:
        rounds: The round, counted from 1, at which each entry ends.
        candidates: The names of the plans that the policy chose among.
        followed: The share of the rounds in which each candidate was followed, `[..., candidates]`.
        backend: The back end whose kernels did all the work that goes round by round, or else "torch".
        against: The benchmark that the run was made for.
        opening_cost: A number, `[boxes]`, or None if it varies by round.

    Examples:
        >>> result = tp.simulate(tp.Baskets([[2]] * 100, 3), checkpoints=[10, 100])
        >>> result.rounds.tolist(), result.cost[-1].item(), result.order[0].item()
        ([10, 100], 1.0, 2)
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
        """The order that was learned, `[..., boxes]`, as `Learner.plan` gives it."""
        return self._origin.learned("order")

    @functools.cached_property
    def limits(self) -> Tensor:
        """The highest price to accept after each opening of `order`, `[..., boxes]`."""
        return self._origin.learned("limits")

    @functools.cached_property
    def x(self) -> Tensor | None:
        """The last fractional order, `[..., boxes, positions]`, if the policy keeps one."""
        return self._origin.x()

    @property
    def operations(self) -> dict[str, str]:
        """The back end that each operation ran on, with hindsight's so far. It is "torch" if any call needed that."""
        rounds, hindsight = self._origin.operations, self._origin.benchmark.backend.ran
        return rounds | {name: used if rounds.get(name, used) == used else "torch" for name, used in hindsight.items()}

    @property
    def mean_cost(self) -> Tensor:
        """The mean cost of the rounds that had a selection, `[...]`."""
        return running_mean(self.cost, self.solvable)[..., -1]

    @property
    def unsolvable_rounds(self) -> Tensor:
        """How many rounds had no selection with finite values, `[...]`."""
        return self.rounds[-1] - self.solvable.sum(-1)

    @functools.cached_property
    def hindsight(self) -> Hindsight:
        """The `Hindsight` for each set of data. Each bound is found when it is first read, and HiGHS is not used."""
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
        """The average regret so far, after each entry. Over the solvable rounds up to t, it is

            regret_t = mean of what the policy paid − α × mean of what the benchmark paid

        The benchmark is one of these:

        - "upper" is the best order or set found for the whole run, played on the rounds so far. At the last round it
          cannot overstate the regret.
        - "lower" is the certified bound for the whole run. At the last round it cannot understate the regret.
        - "playable" is the best plan that `fit_plan` finds, whose stop sees only the boxes that it opened.
        - "switching" is "upper" for each segment of the rounds apart.
        - A `Plan`, such as a stream's `optimum()`, is played on the same rounds.
        - Another `Result` on the same rounds counts with what it paid.

        Args:
            bound: The benchmark.
            alpha: The factor α.
            of: Which of the policy's costs to take: "cost", "scenario_aware_cost" or "relaxed_cost".
            segments: A number of equal segments, or the rounds at which they end. A benchmark in hindsight may then
                take another order or set for each. For "switching" the default is the stream's own segments.

        Returns:
            The regret, `[..., entries]`.

        Source:
            α-regret is defined in Gergatsouli and Tzamos, *Online Learning for Min Sum Set Cover and Pandora's Box*,
            ICML 2022, Section 2.

        Examples:
            A plan that opens the useful box last pays 3 in each round, where the best order pays 1.

            >>> result = tp.simulate(tp.Baskets([[2], [2]], 3), policy=tp.Plan([0, 1, 2], [0.0, 0.0, 0.0]))
            >>> result.regret(), result.regret(alpha=3)
            (tensor([2., 2.]), tensor([0., 0.]))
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
        """Write a table with a row for each instance and entry.

        Args:
            path: A file that ends in .csv or .parquet.
            names: The names to give the boxes of a trace.

        Examples:
            >>> tp.simulate(tp.streams.planted(8, 20)).export("rounds.csv")
        """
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
