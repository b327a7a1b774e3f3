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
    """lower <= the least mean cost of any fixed order (or set) <= upper, in the user's units.

    Means leave out rounds with no feasible selection; with no other rounds, both bounds are NaN.
    In `Result.hindsight`, each field is found when it is first read.

    Attributes:
        order: [..., boxes]: the best found, which pays `upper`.
        exact: whether `order` is proved optimal.
        size: against the non-adaptive benchmark, the set is order[:size].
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
    """Bounds on the best that could have been done on values [..., rounds, boxes], knowing them all.

    Small cases are solved by enumeration. Otherwise the upper bound comes from local search and the lower from a
    dual certificate of the relaxation, for all the instances at once, on the device of the values.

    Args:
        values: as in `simulate`.
        select: 1, k, a `Matroid`, or k for each round [..., rounds].
        against: "partially-adaptive" is min over orders of mean_rounds min_j (cost paid + price, after j openings).
            "non-adaptive" is min over sets S of mean_rounds (cost of opening S + its price).
        opening_cost: as in `simulate`.
        available: booleans [..., rounds, boxes]. An absent box is skipped for free.
        time_limit: the seconds that HiGHS then gets on the host, for each moderate instance. 0 skips it.
        backend: "auto", "torch", "numba" or "triton".
        memory: about how many bytes to work in. By default 512 MiB on a CPU, and most of what is free on a GPU.
        progress: called with (work done, work in all). Each bound, and HiGHS, counts as one pass over all the rounds.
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
