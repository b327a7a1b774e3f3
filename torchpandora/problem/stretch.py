"""Consecutive rounds, as a learner is shown them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Quotas, Span, Survey, Timeline, expected_by_round, pack

from ..backends import Backend, operation
from .constraints import Constraint
from .extras import NO_EXTRAS, Extras
from .faults import Faults
from .randomness import Purpose, derive, keys_of_samples, uniform

_ALONE = 16


class Given(NamedTuple):
    """Rounds in the user's own numbers, for the user's own code. Nothing in them is hidden."""

    values: Tensor
    costs: Tensor  # like the values
    unit: float | Tensor  # [instances, 1]


@dataclasses.dataclass(frozen=True)
class Stretch:
    values: Tensor  # [instances, rounds, boxes] in the learner's unit; inf in a round that is hidden
    weight: Tensor  # [instances, rounds]; 0 in a round that is hidden
    constraint: Constraint
    timeline: Timeline
    keys: Tensor  # [instances]
    start: int
    samples: int
    backend: Backend
    expected: Tensor  # [instances or 1, boxes]: what each box is expected to cost when it is there
    trace: bool = False  # the orders are wanted, and not only what they pay
    extras: Extras[Tensor] = NO_EXTRAS  # its costs are in the same units, and ABSENT where a box is
    unitless: Tensor | None = None  # [instances]: those that have seen no cost yet, so that their unit means nothing
    given: Given | None = None
    surcharge: Tensor | None = None  # [instances or 1, boxes]: what a box costs above the rest together
    guarded: bool = False  # no plan opens a box that is expected to cost more than the price in hand
    abreast: Tensor | None = None  # see `abreast`
    faults: Faults = dataclasses.field(default_factory=Faults)

    @classmethod
    def unplayed(
        cls, values: Tensor, constraint: Constraint, timeline: Timeline, backend: Backend, weight: Tensor | None = None
    ) -> "Stretch":
        """Rounds that are only to be scored, and so need no draws."""
        weight = torch.ones_like(values[..., 0]) if weight is None else weight
        no_keys = values.new_empty(0, dtype=torch.int64)
        return cls(values, weight, constraint, timeline, no_keys, 0, 0, backend, timeline.table)

    @property
    def rounds(self) -> int:
        return self.values.shape[1]

    @property
    def numbers(self) -> range:
        return range(self.start, self.start + self.rounds)

    @functools.cached_property
    def costs(self) -> Tensor:
        """What opening each box really costs: [boxes] if that is as expected, or else [instances, rounds, boxes]."""
        return self.expected.squeeze(0) if self.extras.costs is None else self.extras.costs

    @property
    def available(self) -> Tensor | None:
        return self.extras.available

    @functools.cached_property
    def guard(self) -> Tensor | None:
        """The least `Plan.indices` that a plan may have."""
        return expected_by_round(self) if self.guarded else None

    @functools.cached_property
    def worth(self) -> Tensor:
        """The values by which the boxes of a round are compared. A good value in a very dear box is no bargain."""
        return self.values if self.surcharge is None else self.values + self.surcharge[:, None]

    @functools.cached_property
    def shortfalls(self) -> Tensor:
        """How far each box's `worth` is above the dearest of the best selection; 0 in a round that is not `usable`."""
        dearest = self.worth.where(self.constraint.basis(self.worth), 0).amax(-1, keepdim=True)
        return (self.worth - dearest).clamp(min=0).where(self.usable[..., None], 0)

    def round_keys(self, purpose: Purpose) -> Tensor:
        """[instances, rounds]."""
        return self.backend.run(keys_of_rounds, self.keys, purpose, self.start, self.rounds)

    def sample_keys(self, purpose: Purpose) -> Tensor:
        """[instances, rounds, samples]."""
        return keys_of_samples(self.round_keys(purpose), self.samples)

    def with_samples(self, samples: int) -> "Stretch":
        return dataclasses.replace(self, samples=samples)

    def shared(self, make: Callable[..., Tensor], *arguments: Hashable) -> Tensor:
        """`make(stretch, *arguments)`, [instances, rounds, ...]. It is made once for all the parts of a stretch."""
        if "within" in vars(self):
            whole, some = vars(self)["within"]
            return whole.shared(make, *arguments)[:, some]
        made = vars(self).setdefault("made", {})
        if (key := (make, *arguments)) not in made:
            made[key] = make(self, *arguments)
        return made[key]

    def draws(self, purpose: Purpose, count: int) -> Tensor:
        """Uniform [instances, rounds, samples, count]."""
        return self.shared(_uniform, purpose, count)

    @functools.cached_property
    def quotas(self) -> Quotas | None:
        return self.constraint.quotas(self.values.device)

    @property
    def span(self) -> Span | None:
        return self.constraint.span

    @property
    def rank(self) -> int:
        return self.constraint.rank

    @functools.cached_property
    def needs(self) -> Tensor:
        return self.constraint.needed(self.weight).int().contiguous()

    @functools.cached_property
    def survey(self) -> Survey:
        return self.backend.run(
            survey, self if self.surcharge is None else dataclasses.replace(self, values=self.worth)
        )

    @functools.cached_property
    def usable(self) -> Tensor:
        """[instances, rounds]: shown, and with a feasible selection."""
        return self.survey.cheapest < math.inf

    @functools.cached_property
    def usable_so_far(self) -> Tensor:
        return self.usable.cumsum(1)

    def cut(self, end_from: Callable[[int], float]) -> Iterator[slice]:
        """Its rounds in blocks, given the round at which the block of each round ends."""
        start = self.start
        while start < self.numbers.stop:
            stop = int(min(self.numbers.stop, end_from(start)))
            yield slice(start - self.start, stop - self.start)
            start = stop

    def part(self, some: slice) -> "Stretch":
        """Some consecutive rounds, as views, with the survey if it has been made."""
        first = some.indices(self.rounds)[0]
        values, weight, constraint = self.values[:, some], self.weight[:, some], self.constraint.at(slice(None), some)
        given = self.given and Given(self.given.values[:, some], self.given.costs[:, some], self.given.unit)
        changes = {"start": self.start + first, "extras": self.extras.map(lambda part: part[:, some]), "given": given}
        part = dataclasses.replace(self, values=values, weight=weight, constraint=constraint, **changes)  # type: ignore[arg-type]
        vars(part)["within"] = self, some
        if "survey" in vars(self):
            vars(part)["survey"] = Survey(*(field[:, some] for field in self.survey))
        return part

    def showing(self, weight: Tensor) -> "Stretch":
        """Only the rounds of `weight` above 0. Plans made from it are played on other values, so they need orders."""
        shown, extras = weight[..., None] > 0, self.extras
        if extras.costs is not None:
            extras = extras._replace(costs=extras.costs.where(shown, expected_by_round(self)))
        return dataclasses.replace(
            self, values=self.values.where(shown, math.inf), weight=weight, trace=True, extras=extras
        )

    def update_where_usable(
        self, r: int, state: Sequence[Tensor], after: Sequence[Tensor], usable: Tensor | None = None
    ) -> None:
        """Copy `after` into `state` in the instances whose round r is usable."""
        usable = self.usable[:, r] if usable is None else usable
        for old, new in zip(state, after, strict=True):
            old.copy_(new.where(usable.view(-1, *[1] * (old.ndim - 1)), old))


@operation(for_gpus=True)
def keys_of_rounds(keys: Tensor, purpose: int, start: int, rounds: int) -> Tensor:
    return derive(derive(keys, purpose)[:, None], torch.arange(start, start + rounds, device=keys.device))


def abreast(numbers: Tensor) -> Tensor | None:
    """Of instances with these numbers, those that CPU kernels may run side by side, or None if there are none.

    That layout rounds differently, and a few instances would waste its lanes. So the first few never take it, and the
    others always do: an instance's result then does not depend on how many are run with it.
    """
    if numbers.device.type != "cpu" or not (later := numbers >= _ALONE).any():
        return None
    return later


def _uniform(stretch: Stretch, purpose: Purpose, count: int) -> Tensor:
    return uniform(stretch.sample_keys(purpose), count, stretch.values.dtype)


@operation()
def survey(stretch: Stretch) -> Survey:
    """Each round's cheapest price and its useful boxes, of which an unsolvable round has none."""
    cheapest = stretch.constraint.price(stretch.values).contiguous()
    return Survey(cheapest, pack(stretch.constraint.useful(stretch.values) & (cheapest < math.inf)[..., None]))
