"""What operations take and return. An operation's torch definition and its kernels share these types.

N counts instances and R rounds. Costs and values are in the learner's unit, which is about the mean opening cost.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Annotated, Any, NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from .constants import LEARNED, START, TIME, WIDTH
from .records import Line, Report, Totals

_Function = TypeVar("_Function", bound=Callable[..., Any])
Ints = Annotated[Tensor, torch.int32]
Longs = Annotated[Tensor, torch.int64]
Long = Annotated[int, torch.int64]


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
    truer: Tensor | None = None  # [N or 1, boxes]: the costs, where their range is too wide for `costs` to keep

    @property
    def shape(self) -> tuple[int, int]:
        return self.costs.shape[-1], len(self.edges) - 1

    @functools.cached_property
    def table(self) -> Tensor:
        """The costs as [N or 1, boxes]."""
        return self.costs.view(-1, self.costs.shape[-1])

    @property
    def weights(self) -> Tensor:
        """[N or 1, boxes]: the positive costs by which everything but FTRL weighs the boxes."""
        return self.table if self.truer is None else self.truer

    def at(self, instances: Tensor) -> "Timeline":
        """The timeline of some of the instances."""
        if self.costs.ndim == 1:
            return self
        truer = None if self.truer is None else self.truer[instances]
        return dataclasses.replace(self, costs=self.costs[instances], delays=self.delays[instances], truer=truer)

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

    parts: Ints  # [boxes]: each box's part, or −1
    k: Ints  # flat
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
    useful: Ints  # [N, R, words]: bit i % 32 of word i // 32 is set for a useful box


def words(n: int) -> int:
    return -(-n // 32)


def pack(flags: Tensor) -> Tensor:
    """[..., n] booleans -> [..., words] int32."""
    n = flags.shape[-1]
    bits = torch.nn.functional.pad(flags, (0, 32 * words(n) - n)).unflatten(-1, (words(n), 32)).int()
    return (bits << torch.arange(32, dtype=torch.int32, device=flags.device)).sum(-1, dtype=torch.int32)


def unpack(packed: Tensor, n: int) -> Tensor:
    bits = packed[..., None] >> torch.arange(32, dtype=torch.int32, device=packed.device)
    return (bits & 1).flatten(-2)[..., :n].bool()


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
    def abreast(self) -> Tensor | None: ...  # [N]: the instances that a CPU may put in the lanes of one vector
    @property
    def timeline(self) -> Timeline: ...
    @property
    def costs(self) -> Tensor: ...  # [boxes], or [N, R, boxes]: what opening really costs, or ABSENT
    @property
    def expected(self) -> Tensor: ...  # [N or 1, boxes]: what it is expected to cost
    @property
    def available(self) -> Tensor | None: ...  # [N, R, boxes]
    @property
    def quotas(self) -> Quotas | None: ...  # None unless it is k from each part
    @property
    def span(self) -> Span | None: ...
    @property
    def rank(self) -> int: ...  # the most boxes that a round selects
    @property
    def needs(self) -> Tensor: ...  # [N, R] int32: how many boxes are selected
    @property
    def survey(self) -> Survey: ...


def expected_by_round(stretch: Stretch) -> Tensor:
    """[N or 1, R or 1, boxes]: what opening each box is expected to cost, which is nothing if it is absent."""
    expected = stretch.expected[:, None]
    return expected if stretch.available is None else expected * stretch.available


class Plan(NamedTuple):
    """Open boxes in `order`; after opening j, stop if the price is at most limit j. `stop` says what the limits are.

    `order` and `limits` are [..., samples, boxes]. In a stretch that is [N, R or 1, samples or 1, boxes], unless the
    plan seldom changes: round r then follows entry rows[r] of the second dimension.
    """

    order: Tensor  # int32 in a stretch
    limits: Tensor | None = None  # for stop=OWN
    stop: int = LEARNED
    rows: np.ndarray | None = None  # [R], never falling
    line: Line | None = None  # [N, R], for stop=LEARNED
    ceiling: Tensor | None = None  # [N, R]: no limit is above it
    totals: Totals | None = None  # [N, R, samples], for stop=PLAYED
    keys: Tensor | None = None  # [N, R], for stop=SKI_RENTAL, which no other plan may stand beside
    indices: Tensor | None = None  # [N or 1, R or 1, boxes]: whatever the limit, a price within the next box's stops it

    def entries(self, rounds: int) -> np.ndarray:
        """The entry of the second dimension that each round follows."""
        if self.rows is not None:
            return self.rows
        return np.arange(rounds) if self.order.shape[1] > 1 else np.zeros(rounds, np.int64)


class Plans(list[Plan]):
    """The plans of a stretch, which are not changed. A kernel that gathers them leaves that `book` for the next."""

    book: Any = None


class Outcome(NamedTuple):
    """How the rounds of a stretch went."""

    totals: Totals  # [N, R, samples]
    order: Ints  # [N, R, boxes]: the first sample's, if traced; else no boxes
    selected: Ints | None = None  # [N, R, samples, rank], if asked for: the boxes in any order, and −1 for none

    @classmethod
    def empty(cls, stretch: Stretch, selecting: bool) -> "Outcome":
        values = stretch.values
        *shape, n = values.shape
        order = values.new_empty(*shape, n * stretch.trace, dtype=torch.int32)
        selected = order.new_empty(*shape, stretch.samples, stretch.rank * selecting)
        return cls(Totals.empty(values, *shape, stretch.samples), order, selected)


class StopState(NamedTuple):
    """What is known of the stops, updated in place. All but the first are [N]."""

    costs: Tensor  # [N, LINES]: what each stop would have paid, above the least of them
    level: Tensor  # the mean of ln(1 + cheapest price − floor)
    floor: Tensor  # the least cheapest price in this epoch and the one before; inf before the first round
    recent: Tensor  # the least in this epoch
    rounds: Longs  # that had a price
    epoch: Longs  # its number, from 1


class StopFamily(NamedTuple):
    """The stops to choose from, at a scale of 1. The tensors are [LINES]."""

    straight: Tensor
    curved: Tensor
    prior: Tensor  # a cost that each starts with
    headroom: float  # of the ceiling above the floor
    first_epoch: int  # epoch k ends after first_epoch k² rounds
    thinning: int  # in a long run, stops are compared in one round of this many


class Evidence(NamedTuple):
    """What rounds [N, R] show of the stops. The last two may have no elements."""

    weight: Tensor  # reals or booleans
    cheapest: Tensor  # the lowest price that was seen; inf if there was none
    opened: Tensor  # how many boxes of the order were seen, if not all
    foretold: Tensor  # a forecast of ln(1 + cheapest price), made before the round


class LearnedStops(NamedTuple):
    """The stop that leads before each round [N, R]."""

    line: Line
    ceiling: Tensor

    @classmethod
    def empty(cls, stretch: Stretch) -> "LearnedStops":
        shape = stretch.values.shape[:2]
        return cls(Line.empty(stretch.values, *shape), stretch.values.new_empty(shape))


class Patience(NamedTuple):
    """How a stop is chosen and tried with bandit feedback."""

    caution: float  # times √t is charged to a stop for each doubling of its slope
    chance: float  # that a round tries a more patient stop
    deeper: float  # the chance that such a trial goes one rung further


class HedgeState(NamedTuple):
    """AdaHedge's state, updated in place."""

    losses: Tensor  # [N, candidates]: each one's summed loss, above the least of them
    gap: Tensor  # [N]: the summed mixability gap
    variance: Tensor  # [N]: the square of what the handicaps are multiplied by


class HedgeSettings(NamedTuple):
    log_prior: Tensor  # [candidates]
    handicaps: Tensor  # [candidates]: a loss that each starts with
    rate: float  # η times the summed gap
    headroom: float  # a selection counts as at most this far above the cheapest
    noise: float  # with bandit feedback, the variance grows by weight² max(1, noise × the round's regret)²; else 0
    outlier: float = math.inf  # the most that a round of weight 1 adds to the gap, or counts for in the variance


class FtrlState(NamedTuple):
    """FTRL's state, updated in place: costs_i x_is = exp(logits_is) box_scalings_i slot_scalings_s."""

    logits: Tensor  # [N, boxes, slots]
    box_scalings: Tensor  # [N, boxes]
    slot_scalings: Tensor  # [N, slots]
    step: Tensor  # [N]: η
    energy: Tensor  # [N]: the summed squares of the subgradients, which set η
    pending: Tensor  # [N, boxes, slots]: Σ −subgradient / cost over the block so far; no boxes if there are no blocks


class FtrlSettings(NamedTuple):
    boost: float  # the step size follows boost * sqrt(Σ costs ln n / energy); 0 holds it fixed
    tol: float
    sweeps: int  # the most that one projection may take
    gap: float
    iterations: int  # the most that one relaxation may take
    block: int = 1  # the most rounds for which x is held


class Wanted(NamedTuple):
    """What FTRL makes of each round's x."""

    played: bool = False  # Poisson rounding, played with the balanced stop. Any k boxes of equal cost only
    enough: float = -math.inf  # a price that ends such a search at once
    poisson: bool = False  # its order and limits
    cumulative: bool = False
    gates: Tensor | None = None  # [slots]: the paper's rounding in phases, see `rounding.paper.in_phases`
    drawn: bool = False  # its rounding for one box, see `rounding.paper.one_box`
    x: bool = False
    lazy: bool = False  # any search ends at a box of value 0, so the cumulative order after one need not be right


class Followed(NamedTuple):
    """What FTRL returns for a stretch. A part that was not wanted has no elements."""

    report: Report  # [N, R]
    played: Totals  # [N, R, samples]
    order: Ints  # [N, R, samples, boxes]
    limits: Tensor  # [N, R, samples, boxes]
    cumulative: Ints  # [N, R, 1, boxes]
    paper: Ints  # [N, R, samples, boxes]
    x: Tensor  # [N, R, boxes, slots]

    @classmethod
    def empty(cls, stretch: Stretch, wanted: Wanted, instances: int | None = None) -> "Followed":
        values, samples = stretch.values, stretch.samples
        rounds = len(values) if instances is None else instances, values.shape[1]
        n, slots = stretch.timeline.shape

        def room(*shape: int, dtype: torch.dtype = values.dtype) -> Tensor:
            return values.new_empty((*rounds, *shape), dtype=dtype)

        return cls(
            Report.empty(values, *rounds),
            Totals.empty(values, *rounds, samples * wanted.played),
            room(samples * wanted.poisson, n, dtype=torch.int32),
            room(samples * wanted.poisson, n),
            room(int(wanted.cumulative), n, dtype=torch.int32),
            room(samples * (wanted.drawn or wanted.gates is not None), n, dtype=torch.int32),
            room(n * wanted.x, slots),
        )


class Weighing(NamedTuple):
    """A sample of a round [N, R] counts for (its cost − baseline) × weight."""

    weight: Tensor
    baseline: Tensor


class Counts(NamedTuple):
    """What bandit feedback has shown of each box, in solved rounds. All are [N, boxes]."""

    opened: Longs
    hits: Longs
    selected: Longs
    log_values: Longs  # Σ ln(1 + value − floor) over its selections, in LOG_STEPS


class Beliefs(NamedTuple):
    """A Gamma distribution for each box's hits per cost."""

    mean: Tensor  # [N, R or 1, boxes]
    gamma_shape: Tensor  # [N, boxes]
    later: Tensor  # [N or 0, boxes]: a factor on the draws, for every place but the first


class Prior(NamedTuple):
    """Of a box's hit rate."""

    hits: float  # beside one miss
    sharpness: float  # draws are this many times less variable than the posterior


class Ranking(NamedTuple):
    """What the boxes go by, and the price at which each is no longer worth opening. All are [N, boxes]."""

    mean: Tensor  # see `Beliefs`
    gamma_shape: Tensor
    limits: Tensor


class Forgetting(NamedTuple):
    """See `torchpandora.learners.auto`."""

    start: int
    memory: int
    surprise: float
    factor: float
    kept: int

    def most(self, changed: Tensor) -> Tensor:
        """The openings of a box that are remembered."""
        return torch.where(changed, self.kept, self.memory)


class Indices(NamedTuple):
    """Weitzman's indices, [N, boxes]."""

    heights: Tensor  # above the anchor
    anchor: Tensor  # [N, 1]

    def limits(self, rank: int) -> Tensor:
        """The price at which each box is no longer worth opening.

        Of k values that are spread evenly above the anchor, the dearest is at the index when they have this sum.
        """
        each = self.anchor + self.heights
        return each if rank == 1 else (rank * each).minimum(rank * self.anchor + (rank + 1) / 2 * self.heights)


class Bins(NamedTuple):
    """The values that each box has shown."""

    counts: Tensor  # [N, BINS, boxes]: of the finite ones
    sums: Tensor  # the same shape: of their heights above the anchor
    tries: Tensor  # [N, boxes]: the count of all
    anchor: Tensor  # [N]: about the least value


class Hope(NamedTuple):
    kappa: float  # about the standard deviations by which a box is hoped to be better than it seems
    imagined: float  # tries that each box starts with, which are like those of the mean box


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
    charges: Tensor  # [N, capacity, boxes]: what each box cost in each round; with no instances if that is `costs`


class WeightedRounds(NamedTuple):
    """Past rounds, of which each fit has its own weights."""

    rows: Tensor  # [N, rounds, boxes]: values, from 0 for a box that serves the round to 1 for one that is of no use
    costs: Tensor  # the same shape
    weights: Tensor  # [N, fits, rounds]
    prior: Tensor  # [N, fits or 1, boxes]: a positive cost that each box starts with; inf puts it last


class Serving(NamedTuple):
    share: float  # of the way from a round's level to a box's value, by which the box lowers it
    depth: int  # as in `Window`
    novelty: float  # a positive gain that every box has, so that one which never served goes by its cost


class Greed(NamedTuple):
    keep: float
    novelty: float
    tilt: float  # breaks ties between boxes


class Fading(NamedTuple):
    fade: float
    keep: float
    depth: int = 2**20  # the useful boxes beyond the selection that gain


class Recipe(NamedTuple):
    """A generated stream. Each round draws one of `kinds`, kind j with a chance in proportion to 1 / (j + 1)."""

    n: int
    cover: bool
    kinds: int = 1
    period: Long = 0  # if not 0, qualities change with round // period, not with the kind
    glide: bool = False  # and they move there evenly
    noise: float = -1.0  # if at least 0, each kind has one planted box, and the others have this quality
