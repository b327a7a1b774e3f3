"""What operations take and return. An operation's torch definition and its kernels share these types.

N counts instances and R rounds. Costs and values are in units of the mean opening cost.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from .constants import LEARNED, START, TIME, TOTALS, WIDTH

_Function = TypeVar("_Function", bound=Callable[..., Any])


def offer(
    accepts: Callable[..., bool] = lambda *_: True, variant: Callable[..., Hashable] | None = None
) -> Callable[[_Function], _Function]:
    """Mark a kernel's entry point. Both functions take the operation's arguments.

    `accepts` says whether the kernel handles them. `variant` names the compiled specialisation that would run;
    a kernel that has it is compared with its torch definition once for each.
    """

    def mark(function: _Function) -> _Function:
        vars(function).update(accepts=accepts, variant=variant)
        return function

    return mark


@dataclasses.dataclass(frozen=True, eq=False)
class Timeline:
    """The time that opening every box takes, cut into slots. x_is is the share of box i opened in slot s.

    Σ_s x_is = 1 and Σ_i costs_i x_is = widths_s. Box i opened in slot s is done at times_s + delays_i.
    Instances always share the slots. Each may have costs of its own, with the same sum.
    """

    costs: Tensor  # [boxes], or [N, boxes]
    delays: Tensor  # the same: half of each cost above the least
    slots: Tensor  # [5, slots]: rows START to BEND of `constants`
    edges: tuple[float, ...]  # where each slot starts, and where the last ends
    least: float  # no cost is below it
    even: bool  # every cost is 1
    plain: bool  # and so is every width, so slots are positions
    tilt: float  # breaks ties between boxes, in mass

    @property
    def shape(self) -> tuple[int, int]:
        return self.costs.shape[-1], len(self.edges) - 1

    @functools.cached_property
    def table(self) -> Tensor:
        """The costs as [N or 1, boxes]."""
        return self.costs.view(-1, self.costs.shape[-1])

    def at(self, instances: Tensor) -> "Timeline":
        """The timeline of some of the instances."""
        if self.costs.ndim == 1:
            return self
        return dataclasses.replace(self, costs=self.costs[instances], delays=self.delays[instances])

    @property
    def starts(self) -> Tensor:
        return self.slots[START]

    @property
    def widths(self) -> Tensor:
        return self.slots[WIDTH]

    @property
    def times(self) -> Tensor:
        return self.slots[TIME]


class Quotas(NamedTuple):
    """Select k_p boxes from each part p. Round `here` of the flattened [N, R] has k[here * stride + p]."""

    parts: Tensor  # [boxes] int32: each box's part, or −1
    k: Tensor  # flat, int32
    groups: int
    stride: int
    rank: int  # the most that a round selects
    uniform: bool  # any k boxes, which is one part that holds them all

    @property
    def one_box(self) -> bool:
        return self.uniform and self.rank == 1


class Span(NamedTuple):
    """A graphic or a linear matroid, on the CPU. The other's tensor has no rows."""

    ends: Tensor  # [boxes, 2] int32
    vectors: Tensor  # [boxes, width] float64, of length 1 or 0
    width: int  # vertices, or dimensions
    rank: int


class Survey(NamedTuple):
    cheapest: Tensor  # [N, R]: the price with every box open; inf where the round is unsolvable or hidden
    useful: Tensor  # [N, R, words] int32: bit i % 32 of word i // 32 is set for a useful box


def words(n: int) -> int:
    return -(-n // 32)


class Stretch(Protocol):
    """What a kernel may read of consecutive rounds."""

    @property
    def values(self) -> Tensor: ...  # [N, R, boxes]; inf throughout a round that is hidden
    @property
    def weight(self) -> Tensor: ...  # [N, R]; 0 in a round that is hidden
    @property
    def keys(self) -> Tensor: ...  # [N]
    @property
    def start(self) -> int: ...
    @property
    def samples(self) -> int: ...
    @property
    def trace(self) -> bool: ...
    @property
    def timeline(self) -> Timeline: ...
    @property
    def charges(self) -> Tensor: ...  # [boxes], or [N, R, boxes]: what opening really costs, or ABSENT
    @property
    def foreseen(self) -> Tensor: ...  # [N or 1, R or 1, boxes]: what opening is expected to cost
    @property
    def quotas(self) -> Quotas | None: ...  # None unless it is k from each part
    @property
    def span(self) -> Span | None: ...
    @property
    def needs(self) -> Tensor: ...  # [N, R] int32: how many boxes are selected
    @property
    def survey(self) -> Survey: ...


class Plan(NamedTuple):
    """Open boxes in `order`; after opening j, stop if the price is at most limit j.

    `order` and `limits` are [..., samples, boxes]. In a stretch that is [N, R, samples or 1, boxes], unless the plan
    seldom changes: round r then follows entry rows[r] of the second dimension.
    """

    order: Tensor  # int32 in a stretch
    limits: Tensor | None = None  # for stop=OWN. For PLAYED, the outcome [N, R, samples, TOTALS]
    stop: int = LEARNED
    rows: np.ndarray | None = None  # [R], never falling


class Choice(NamedTuple):
    """What the mixture settles before each round."""

    picks: Tensor  # [N, R, samples] int8: the plan followed
    line: Tensor  # [N, R, 2]: the learned stop's limit is paid × (line[0] + line[1] √paid)

    @classmethod
    def empty(cls, stretch: Stretch) -> "Choice":
        values, shape = stretch.values, stretch.values.shape[:2]
        return cls(values.new_empty(*shape, stretch.samples, dtype=torch.int8), values.new_empty(*shape, 2))


class Outcome(NamedTuple):
    totals: Tensor  # [N, R, samples, TOTALS]
    order: Tensor  # [N, R, boxes] int32: the first sample's, if traced; else no boxes

    @classmethod
    def empty(cls, stretch: Stretch) -> "Outcome":
        values, (*shape, n) = stretch.values, stretch.values.shape
        order = values.new_empty(*shape, n * stretch.trace, dtype=torch.int32)
        return cls(values.new_empty(*shape, stretch.samples, TOTALS), order)


class Ladder(NamedTuple):
    """Stops of rising slope, and what is known of each beside the next."""

    slopes: Tensor  # [rungs]
    excess: Tensor  # [N, kinds, rungs − 1]: what it paid above the next, in sum
    compared: Tensor  # and in how many rounds


class Tried(NamedTuple):
    """What rounds [N, R] can say about a `Ladder`."""

    kind: Tensor
    lowest: Tensor  # the most patient rung whose cost the round shows
    followed: Tensor  # whether the round counts
    revealed: bool  # whether every value may be read


class Standings(NamedTuple):
    """The mixture's state, updated in place."""

    candidates: Tensor  # [N, candidates]: each one's cost above the best
    lines: Tensor  # [N, LINES]: the same for the stop lines
    tally: Tensor  # [N, 3]: the summed mixability gap, the mean of ln(1 + cheapest price), the rounds scored


class Hedge(NamedTuple):
    handicaps: Tensor  # [N or 1, R or 1, candidates]
    lines: Tensor  # [2, LINES]: as `Choice.line`, at scale 1
    rate: float
    growth: float  # handicaps are multiplied by 1 + growth × the summed mixability gap


class Leader(NamedTuple):
    """FTRL's state, updated in place: costs_i x_is = exp(logits_is) scalings[s] scalings[slots + i]."""

    logits: Tensor  # [N, boxes, slots]
    scalings: Tensor  # [N, slots + boxes]
    pace: Tensor  # [N, 2]: the step size, and the energy that sets it


class Settings(NamedTuple):
    boost: float  # the step size follows boost * sqrt(Σ costs ln n / energy); 0 holds it fixed
    tol: float
    sweeps: int  # the most that one projection may take
    gap: float
    iterations: int  # the most that one relaxation may take


class Wanted(NamedTuple):
    """What FTRL makes of each round's x."""

    played: bool = False  # Poisson rounding, played with the balanced stop. Any k boxes of equal cost only
    poisson: bool = False  # its order and limits
    cumulative: bool = False
    gates: Tensor | None = None  # [slots]: the paper's rounding in phases, see `rounding.paper.in_phases`
    x: bool = False
    lazy: bool = False  # any search ends at a box of value 0, so the cumulative order after one need not be right


class Followed(NamedTuple):
    """What FTRL returns for a stretch. A part that was not wanted has no elements."""

    report: Tensor  # [N, R, 4]: relaxed cost, its gap, sweeps, residual
    played: Tensor  # [N, R, samples, TOTALS]
    order: Tensor  # [N, R, samples, boxes] int32
    limits: Tensor  # [N, R, samples, boxes]
    cumulative: Tensor  # [N, R, 1, boxes] int32
    phased: Tensor  # [N, R, samples, boxes] int32
    x: Tensor  # [N, R, boxes, slots]

    @classmethod
    def empty(cls, stretch: Stretch, wanted: Wanted) -> "Followed":
        values, samples, (n, slots) = stretch.values, stretch.samples, stretch.timeline.shape

        def room(*shape: int, dtype: torch.dtype = values.dtype) -> Tensor:
            return values.new_empty((*values.shape[:2], *shape), dtype=dtype)

        return cls(
            room(4),
            room(samples * wanted.played, TOTALS),
            room(samples * wanted.poisson, n, dtype=torch.int32),
            room(samples * wanted.poisson, n),
            room(int(wanted.cumulative), n, dtype=torch.int32),
            room(samples * (wanted.gates is not None), n, dtype=torch.int32),
            room(n * wanted.x, slots),
        )


class Marginals(NamedTuple):
    """The positive sums that a projection must meet. Both have the same total, and the least is about 1."""

    rows: Tensor  # [n] for the whole batch, or [N, n]
    columns: Tensor  # [m] or [N, m]

    def at(self, index: Tensor) -> "Marginals":
        return self if self.rows.ndim == 1 else Marginals(self.rows[index], self.columns[index])


class Window(NamedTuple):
    """Past rounds to fit to. Fit f of an instance reads its first filled[f] rows, and no others."""

    rows: Tensor  # [N, capacity, ...]: values, or the words of `Survey.useful`
    needs: Tensor  # [N, capacity] int32: how many boxes each round selected
    filled: Tensor  # [N, fits] int32
    sizes: tuple[int, ...]  # the most that each fit can have filled, known without waiting
    costs: Tensor  # [N or 1, boxes]
    depth: int  # the places that are chosen one by one; later boxes go by their scores at that point


class Greed(NamedTuple):
    keep: float
    novelty: float
    tilt: float  # breaks ties between boxes


class Fading(NamedTuple):
    fade: float
    keep: float


class Recipe(NamedTuple):
    """A generated stream. Each round draws one of `kinds`, kind j with a chance in proportion to 1 / (j + 1)."""

    n: int
    cover: bool
    kinds: int = 1
    period: int = 0  # if not 0, qualities change with round // period, not with the kind
    glide: bool = False  # and they move there evenly
    noise: float = -1.0  # if at least 0, each kind has one planted box, and the others have this quality
