"""The benchmarks that regret is measured against."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..arguments import one_of, positive
from ..backends import Backend, choose, free_memory
from ..learners.options import BENCHMARKS
from ..problem import host
from ..problem.checks import wide
from ..problem.costs import unit_of
from ..problem.extras import Extras
from ..problem.intake import Data, take, widened
from .batch import Batch
from .exact.enumeration import exact_orders, exact_sets
from .exact.refinement import refine
from .greedy_order import greedy_order
from .lower.certificate import certify
from .lower.covers import Covers
from .solution import Solution, as_solution, mean_cost
from .upper.best_set import good_sets
from .upper.best_stop import best_playable
from .upper.local_search import MANY_BOXES, improve

_CLOSED = 1e-7  # of the cost above the cheapest selections: bounds this close count as equal
_ROUNDING = 1e-5  # of the upper bound: float32 data and HiGHS's tolerances can put a certificate so far above it
LOOSE = 0.9  # a lower bound under this share of the upper one


@dataclasses.dataclass(frozen=True)
class Hindsight:
    """What `hindsight` returns: the least mean cost of any fixed order, or set, lies between `lower` and `upper`.

    The means are in your units, and leave out the rounds with no selection. If there are no other rounds, both bounds
    are NaN. In `Result.hindsight`, each field is found when it is first read.

    Attributes:
        order: The best order found, `[..., boxes]`.
        lower: A certified lower bound, `[...]`.
        upper: What `order` pays, `[...]`.
        exact: Whether `order` is proved to be the best, `[...]`.
        size: Against the non-adaptive benchmark, the best set found is `order[:size]`.

    Examples:
        >>> best = tp.hindsight(tp.Baskets([[0, 1], [1], [2]], 3), against="non-adaptive")
        >>> sorted(best.order[: best.size].tolist()), best.upper.item()
        ([1, 2], 2.0)
    """

    order: Tensor
    lower: Tensor
    upper: Tensor
    exact: Tensor
    size: Tensor | None

    @property
    def loose(self) -> Tensor:
        """Whether `lower` is more than a tenth below `upper`, so that regret against it says little."""
        return self.lower < LOOSE * self.upper

    def __getattr__(self, name: str) -> Any:
        if "_benchmark" not in vars(self) or name not in self.__dataclass_fields__:
            raise AttributeError(f"'Hindsight' object has no attribute {name!r}")
        return vars(self).setdefault(name, vars(self)["_benchmark"].field(name))

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


class Benchmark:
    """The best fixed order or set for each instance of `data`, and its bounds. Each is found when first needed.

    Tensors are flat over the instances. `advance` is told of the work done: 1 an instance for each of the two bounds.
    The work of enumeration is shared out as among `crowd` instances, which by default are those of the data.
    """

    def __init__(self, data: Data, against: str, backend: str, memory: float | None = None) -> None:
        self.data = data.without_hints()
        self.against, self.of_sets, self.memory = against, against == "non-adaptive", memory
        self.device = data.source.device
        if wide(self.device) != torch.float64:  # a certificate needs float64
            self.device = torch.device("cpu")
        self.backend = choose(backend, self.device)
        self.advance: Callable[[float], Any] | None = None
        self.crowd = math.prod(data.source.shape[:-2])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"advance": None}

    @property
    def batch(self) -> Batch:
        source, memory = self.data.source, self.memory or free_memory(self.device)
        instances = torch.arange(math.prod(source.shape[:-2]), device=self.device)
        advance = self.advance or (lambda _: None)
        return Batch(self.data, instances, self.backend, memory, source.dtype, advance, crowd=self.crowd)

    def _sparse(self, instance: int) -> Covers | None:
        """The instance as lists of boxes, if that suits it better than a table."""
        if self.of_sets or not self.data.even or self.data.source.shape[-1] <= MANY_BOXES:
            return None
        with host.on_the_cpu():
            return Covers.of(self.data.source, instance, self.data.constraint)

    @functools.cached_property
    def _found(self) -> tuple[Solution, Tensor]:
        """The solutions, and which are optimal by enumeration."""
        batch = self.batch
        found = torch.empty(len(batch), batch.n, dtype=torch.bool if self.of_sets else torch.int64, device=self.device)
        enumerated, dense = torch.zeros(2, len(batch), dtype=torch.bool, device=self.device)
        dense = ~dense
        for instance in range(len(batch) if batch.n > MANY_BOXES else 0):
            if covers := self._sparse(instance):
                with host.on_the_cpu():
                    found[instance], dense[instance] = covers.good_order(batch.n).to(self.device), False
                batch.advance(1)
        for index, tables in batch.where(dense):
            for some in tables.groups(4 * batch.itemsize):
                group, places = tables.at(some).held(), index[some]
                for solved, best in (exact_sets if self.of_sets else exact_orders)(group):
                    found[places[solved]], enumerated[places[solved]] = best, True
                    batch.advance(len(solved))
                for left, rest in group.where(~enumerated[places]):
                    found[places[left]] = good_sets(rest) if self.of_sets else improve(rest, greedy_order(rest))
        return as_solution(found) if self.of_sets else Solution(found), enumerated

    @property
    def solution(self) -> Solution:
        return self._found[0]

    @functools.cached_property
    def playable(self) -> Solution:
        """A set is playable as it is."""
        return self.solution if self.of_sets else best_playable(self.batch, self.solution.order)

    @functools.cached_property
    def upper(self) -> Tensor:
        return mean_cost(self.batch.exactly(), self.solution)

    @functools.cached_property
    def lower(self) -> Tensor:
        (solution, enumerated), batch, lower = self._found, self.batch, self.upper.clone()
        left = ~enumerated & ~lower.isnan()
        batch.advance(len(batch) - len(host.which(left)))
        for instance in host.which(left).tolist() if batch.n > MANY_BOXES else ():
            if covers := self._sparse(instance):
                on_host = self.backend if self.backend.sized_for_cpu(self.device) else Backend("numba")
                with host.on_the_cpu():
                    bound = covers.lower_bound(solution.order[instance].cpu(), on_host)
                lower[instance], left[instance] = bound * unit_of(self.data.opening_cost or 1.0), False
                batch.advance(1)
        for index, tables in batch.where(left):
            lower[index] = certify(tables, solution.at(index))
        return self._checked(lower)

    def _checked(self, lower: Tensor) -> Tensor:
        """A bound above what some solution pays is wrong, and must not pass for a proof."""
        for instance in host.which(lower > self.upper * (1 + _ROUNDING))[:1].tolist():
            raise RuntimeError(
                f"the certificate of instance {instance} is {float(lower[instance]):.9g}, but a solution pays "
                f"{float(self.upper[instance]):.9g}. That is a fault in torchpandora; please report it with the data"
            )
        return lower

    @functools.cached_property
    def exact(self) -> Tensor:
        floor = self.batch.exactly().mean(lambda stretch, _: stretch.survey.cheapest[..., None], 32)[:, 0]
        return self.upper - self.lower <= _CLOSED * (self.upper - floor) + 1e-14 * self.upper

    def refine(self, seconds: float) -> None:
        """Give HiGHS this long on each instance whose bounds differ, if it is small enough to gain by that."""
        batch, done = self.batch, 0
        for instance in host.which(~self.exact & ~self.upper.isnan()).tolist():
            one = batch.at(slice(instance, instance + 1))
            solutions, bound = refine(one, self.of_sets, seconds)
            self.lower[instance] = self.lower[instance].clamp(min=bound)
            for solution in solutions:
                if (cost := mean_cost(one.exactly(), solution)[0]) < self.upper[instance]:
                    self.upper[instance] = cost
                    for kept, better in zip(self.solution, solution, strict=True):
                        if kept is not None and better is not None:
                            kept[instance] = better[0]
            batch.advance(instance + 1 - done)
            done = instance + 1
        self._checked(self.lower)
        del self.exact

    def field(self, name: str) -> Tensor | None:
        """A field of `Hindsight`, with the shape, the type and the device of the data."""
        source = self.data.source
        if name == "lower":
            rounded = self.lower.to(source.dtype)
            down = rounded.where(rounded <= self.lower, rounded.nextafter(torch.zeros_like(rounded)))
            found = self.upper.to(source.dtype).where(self.exact, down)
        else:
            found = getattr(self.solution if name in Solution._fields else self, name)
        if found is None:
            return None
        found = found.to(source.dtype) if found.is_floating_point() else found
        return found.to(source.device, copy=True).reshape((*source.shape[:-2], *found.shape[1:]))

    def as_hindsight(self) -> Hindsight:
        """With fields that are found when they are first read."""
        lazy = object.__new__(Hindsight)
        vars(lazy)["_benchmark"] = self
        return lazy


def in_rounds(progress: Callable[[int], Any], rounds: int) -> Callable[[float], None]:
    """An `advance` that tells `progress` how many rounds' worth of work is done so far."""
    done = 0.0

    def advance(instances: float) -> None:
        nonlocal done
        done += instances
        progress(int(done * rounds + 1e-3))

    return advance


def hindsight(
    values: Any,
    select: Any = 1,
    *,
    against: str = "partially-adaptive",
    opening_cost: Any = None,
    available: Any = None,
    time_limit: float = 5.0,
    backend: str = "auto",
    memory: float | None = None,
    progress: Callable[[int, int], Any] | None = None,
) -> Hindsight:
    """Bounds on the least that one fixed order, or one fixed set, could have paid on rounds that are all known.

    Let paid_j be the cost of an order's first j openings, and price_j the cheapest selection among them. The two
    benchmarks are

        partially-adaptive:  min over orders of   mean over the rounds of   min_j (paid_j + price_j)
        non-adaptive:        min over sets of     mean over the rounds of   (cost of opening the set + its price)

    Both are NP-hard. Small cases are enumerated. Otherwise local search gives an upper bound, and a dual certificate of
    the relaxation gives a lower one. All the instances are solved at once, on the device of the values.

    Args:
        values: What the boxes held, `[..., rounds, boxes]`, in any form that `simulate` takes.
        select: What a search must select, as in `simulate`.
        against: The benchmark: "partially-adaptive" or "non-adaptive".
        opening_cost: What it costs to open a box, as in `simulate`.
        available: Booleans `[..., rounds, boxes]`. An absent box is skipped for free.
        time_limit: The seconds for which the integer solver HiGHS may then work on each instance of moderate size, on
            the host. 0 skips it, as a `Result` and a study do.
        backend: Who does the work: "auto", "torch", "numba" on a CPU, or "triton" on CUDA.
        memory: About how many bytes to work in. The default is 512 MiB on a CPU, and most of what is free on a GPU.
        progress: A function that is called with the work done and the work in all. Each bound counts as one pass over
            the rounds, and so does HiGHS.

    Returns:
        The two bounds, each `[...]`, and the best order found.

    Source:
        The benchmarks are those of Gergatsouli and Tzamos, *Online Learning for Min Sum Set Cover and Pandora's Box*,
        ICML 2022, Section 2.

    Examples:
        Box 1 serves two of the rounds at the first opening, and box 2 serves the other at the second.

        >>> best = tp.hindsight(tp.Baskets([[0, 1], [1], [2]], 3))
        >>> best.order.tolist(), round(best.upper.item(), 3), best.exact.item()
        ([1, 2, 0], 1.333, True)
    """
    data = widened(take(values, select, Extras(opening_cost, available)))
    one_of(against, BENCHMARKS, "against")
    seconds = 0 if time_limit == 0 else positive(time_limit, "time_limit")
    benchmark = Benchmark(data, against, backend, None if memory is None else positive(memory, "memory"))
    total = math.prod(data.source.shape[:-1]) * (2 + (seconds > 0))
    if progress:
        benchmark.advance = in_rounds(lambda done: progress(min(done, total), total), data.source.shape[-2])
    if seconds:
        benchmark.refine(seconds)
    found = Hindsight(*map(benchmark.field, Hindsight.__dataclass_fields__))  # type: ignore[arg-type]
    if progress:
        progress(total, total)
    return found
