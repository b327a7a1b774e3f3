"""What every way of learning shares: its options, its clock, and the one loop that plays rounds in stretches."""

import dataclasses
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchpandora_kernels.arguments import Choice, Outcome, Plan, Timeline
from torchpandora_kernels.constants import ABSENT, LEARNED, OWN, PLAYED

from .. import backends
from ..problem import host
from ..problem.checks import check_tol
from ..problem.constraints import Constraint
from ..problem.costs import in_units, unit_of
from ..problem.extras import NO_EXTRAS, Chunk, Extras
from ..problem.randomness import Purpose, uniform
from ..problem.stretch import Stretch
from ..problem.timeline import in_order, timeline_for, timeline_of_costs
from ..stopping.custom import stepwise
from ..stopping.play import absent_last, opened_boxes, paid_for, play
from ..stopping.ski_rental import ski_rental
from .buffers import Part
from .ledger import OFTEN, SELDOM, Ledger, Renewal
from .options import Options
from .proposer import EDITION, Candidate
from .record import Played, summarise


class Makeup(NamedTuple):
    """What a strategy is made of, beyond its options. It grows as new kinds of extra come in."""

    members: Sequence[str] = ()  # of `auto`, in place of the present line-up
    edition: int = EDITION
    since: int | None = None  # the round from which costs are estimated
    features: int = 0
    advice: bool = False
    changed: int = 0  # the round at which boxes were last added or removed

    def widened(self, extras: Extras[Any], rounds: int) -> "Makeup":
        features = self.features if extras.features is None else extras.features.shape[-1]
        if self.features not in (0, features):
            raise ValueError(f"features has {features} columns, but the learner was given {self.features} before")
        since = rounds if self.since is None and extras.varies else self.since
        return self._replace(since=since, features=features, advice=self.advice or extras.advice is not None)


FRESH = Makeup()


class Commitment(NamedTuple):
    """One instance's plan for one round, on the host."""

    order: np.ndarray
    limits: np.ndarray | None  # its own, or else
    line: Sequence[float]  # that of `Choice`
    pick: int  # the candidate followed
    weight: float | None = None  # with bandit feedback: above 0 if the round explores
    notes: Sequence[int] = (0, 0)  # see `Proposal`

    @classmethod
    def of(cls, plan: Plan, line: Sequence[float], pick: int = 0) -> "Commitment":
        order, limits = (None if part is None else part.cpu().numpy().reshape(-1).copy() for part in plan[:2])
        assert order is not None
        return cls(order, limits, line if plan.stop == LEARNED else (1.0, 0.0), pick)


class Told(NamedTuple):
    """How rounds that were played live with bandit feedback went. Tensors are [1, rounds, ...]."""

    outcome: Outcome
    weight: Tensor
    picks: Tensor  # −1 where a plan was not played to its end
    notes: Tensor


class _Known(NamedTuple):
    """The costs in the options, on a device."""

    timeline: Timeline
    given: Tensor  # [boxes], in the user's units
    unit: float
    charges: Tensor | None  # [1, boxes], if they are unequal


class Strategy(nn.Module):
    """A batch of independent learners, one for each of `keys`. Subclasses say how a stretch is played."""

    keys: Tensor
    like: Tensor  # no elements: it carries the type and the device
    candidates: list[Candidate]
    ledger: Ledger | None

    def __init__(
        self, options: Options, constraint: Constraint, keys: Tensor, dtype: torch.dtype, backend: str, makeup: Makeup
    ) -> None:
        super().__init__()
        check_tol(options.tol, dtype)
        self.options, self.constraint, self.rounds, self.asked = options, constraint, 0, backend
        self.register_buffer("keys", keys)
        self.register_buffer("like", keys.new_zeros(0, dtype=dtype), persistent=False)
        self._chosen = (backend, keys.device), backends.choose(backend, keys.device)
        self.makeup, self._known = makeup, dict[tuple[Any, ...], _Known]()
        self.ledger = None if makeup.since is None else Ledger(self.known.given, len(keys))

    def run(self, stretch: Stretch, reveal: bool) -> Played:
        """Play a stretch and learn from it. `reveal` shows every value for free."""
        raise NotImplementedError

    def commit(self, blank: Stretch) -> Commitment:
        """The plan of a round."""
        raise NotImplementedError

    def foresee(self, blank: Stretch) -> Sequence[Commitment | None]:
        """The plans of those rounds before `settled` that need no more to be learned first."""
        return []

    def settled(self) -> float:
        """The round up to which learning can wait, unless one explores."""
        return self.rounds

    def plans(self, blank: Stretch) -> tuple[Sequence[Plan], Choice | None]:
        """For rounds from which nothing will be learned."""
        raise NotImplementedError

    def learn(self, stretch: Stretch, told: Told | None) -> None:
        """From rounds that have been played."""
        raise NotImplementedError

    def check(self) -> None:
        """Refuse parts that were loaded and do not fit each other."""

    def renew(self, start: int) -> None:
        """The rounds from `start` to the present have been learned."""

    def summary(self, blank: Stretch) -> tuple[Tensor, Tensor]:
        """The typical order and its limits, both [instances, boxes]. See `Learner.plan`."""
        raise NotImplementedError

    def adapt(self, before: Timeline, makeup: Makeup) -> None:
        """The timeline was `before`, and the strategy was made of `makeup`."""

    def members(self) -> list[str]:
        """The names of its proposers."""
        return []

    def fractional_order(self) -> Tensor | None:
        """[instances, boxes, slots], if it keeps one."""
        return None

    def pause(self) -> float:
        """The round at which the next stretch must end."""
        return math.inf if self.makeup.since is None else self.renewal.next(self.makeup.since, self.rounds)

    def cells_held(self, rounds: int) -> int:
        """About how many numbers one instance keeps by the end of that many rounds."""
        return sum(buffer.numel() for buffer in self.buffers()) // len(self.keys)

    def cells_per_round(self, blank: Stretch) -> int:
        """About how many numbers one round of one instance holds in a stretch."""
        by_kernel = blank.backend.kernel(play, blank, [], None, None) and not self.stops_by_prices
        return (
            64
            + self.constraint.n * (2 + 8 * blank.trace + 14 * (self.ledger is not None) + self.makeup.advice)
            + 3 * self.makeup.features
            + blank.samples * (8 if by_kernel else 24 * self.constraint.n)
        )

    @property
    def renewal(self) -> Renewal:
        """Each estimate of the costs ends a stretch. Few are needed where a candidate follows them round by round."""
        return SELDOM if self.options.policy == "auto" and self.options.feedback == "full" else OFTEN

    @property
    def backend(self) -> backends.Backend:
        if self._chosen[0] != (key := (self.asked, self.keys.device)):
            self._chosen = key, backends.choose(*key)
        return self._chosen[1]

    @property
    def known(self) -> _Known:
        key = dtype, device = self.like.dtype, self.like.device
        if key not in self._known:
            if dtype not in (torch.float32, torch.float64):
                raise ValueError(f"a Learner works in float32 or float64, but was converted to {dtype}")
            costs, n, slots = self.options.opening_cost, self.constraint.n, self.options.slots
            with torch.inference_mode(False):
                given = host.send(np.full(n, costs), device, dtype)
                if isinstance(costs, tuple):
                    line, charges = (
                        timeline_of_costs(costs, slots, *key),
                        host.send(in_units(costs)[None], device, dtype),
                    )
                else:
                    line, charges = timeline_for(n, slots, *key), None
            self._known = {key: _Known(line, given, unit_of(costs), charges)}
        return self._known[key]

    @property
    def timeline(self) -> Timeline:
        return self.known.timeline if self.ledger is None else self.ledger.timeline(self.options.slots)

    @property
    def unit(self) -> float | Tensor:
        """The mean opening cost: a number, or [instances, 1]."""
        return self.known.unit if self.ledger is None else self.ledger.unit

    def expect(self, extras: Extras[Any]) -> None:
        """Get ready for rounds that come with these kinds of extra."""
        self.options.check_extras(extras)
        if (makeup := self.makeup.widened(extras, self.rounds)) != self.makeup:
            before, self.makeup, makeup = self.timeline, makeup, self.makeup
            if self.ledger is None and extras.varies:
                self.ledger = Ledger(self.known.given, len(self.keys))
            self.adapt(before, makeup)

    def stretch(self, chunk: Chunk, samples: int = 1, trace: bool = False, peek: bool = False) -> Stretch:
        """The next rounds."""
        (values, constraint, extras), known, ledger = chunk, self.known, self.ledger
        if ledger is None:
            values, usual = values if known.unit == 1 else values / known.unit, known.charges
        else:
            unit, usual = ledger.unit[..., None], ledger.usual
            costs = (known.given if extras.costs is None else extras.costs).to(values.dtype) / unit
            costs = costs if extras.available is None else costs.where(extras.available, ABSENT)
            values, extras = values / unit, extras._replace(costs=costs.expand(values.shape).contiguous())
        drawn = self.keys, self.rounds, samples, self.backend, trace, peek
        weight = values.new_full(values.shape[:2], float(not peek))
        return Stretch(values.contiguous(), weight, constraint, self.timeline, *drawn, extras=extras, usual=usual)

    def blank(
        self, samples: int = 1, trace: bool = True, extras: Extras[Tensor] = NO_EXTRAS, rounds: int = 1
    ) -> Stretch:
        """The next round with nothing shown: what it plans is all that the learner has committed to."""
        values = self.like.new_full((len(self.keys), rounds, self.constraint.n), math.inf)
        return self.stretch(Chunk(values, self.constraint, extras), samples, trace, peek=True)

    def stretch_length(self, samples: int, trace: bool, memory: float) -> int:
        """The rounds that a stretch of all the instances can hold in that many bytes."""
        each = self.cells_per_round(self.blank(samples, trace)) * self.like.itemsize * len(self.keys)
        return max(1, int(min(memory, self.backend.stretch_limit(self.like.device)) // each))

    def play(
        self, chunk: Chunk, samples: int = 1, trace: bool = False, reveal: bool = False
    ) -> Iterator[dict[str, Tensor]]:
        """Play rounds whose extras are expected, and yield the fields of `Rounds` a stretch at a time."""
        first, total = self.rounds, chunk.values.shape[1]
        # With bandit feedback, the orders tell which costs were seen.
        partly = self.ledger is not None and self.options.feedback == "bandit" and not reveal
        while (done := self.rounds - first) < total:
            part = chunk.part(slice(done, int(min(total, self.pause() - first))))
            with torch.no_grad():
                stretch = self.stretch(part, samples, trace or partly)
                played = self.run(stretch, reveal)
                fields = summarise(played, stretch, self.unit, trace)
                self.move_on(part, opened_boxes(played.outcome) if partly else None)
            if host.pending(~(fields["residual"] <= self.options.tol)):
                warnings.warn(
                    f"a projection missed tol={self.options.tol:g} (see .residual); use a smaller step_size, "
                    "a larger tol or float64",
                    RuntimeWarning,
                    stacklevel=2,
                )
            yield fields

    def play_frozen(self, chunk: Chunk, offset: int, samples: int, trace: bool) -> dict[str, Tensor]:
        """Play what has been learned, with the draws of the rounds from `offset` on. Nothing changes, or explores."""
        with torch.no_grad():
            stretch = dataclasses.replace(self.stretch(chunk, samples, trace), start=self.rounds + offset)
            nothing = torch.zeros_like(stretch.weight)
            plans, choice = self.plans(dataclasses.replace(hidden_unless(nothing > 0, nothing, stretch), peek=True))
            played = Played(self.outcome(stretch, plans, choice, None), choice and choice.picks)
            return summarise(played, stretch, self.unit, trace)

    def take_in(self, chunk: Chunk, told: Told | None) -> None:
        """Learn from rounds that were played live, and that end by `pause`."""
        self.learn(self.stretch(chunk, trace=told is not None), told)
        self.move_on(chunk, opened_boxes(told.outcome) if told and self.ledger else None)

    def move_on(self, played: Chunk, opened: Tensor | None) -> None:
        """Count these rounds, and note the costs of the boxes `opened`, or else of all."""
        start, self.rounds = self.rounds, self.rounds + played.values.shape[1]
        self.renew(start)
        if self.ledger is None or self.makeup.since is None:
            return
        (costs, available, *_), given = played.extras, self.known.given
        available = torch.ones_like(played.values, dtype=torch.bool) if available is None else available
        self.ledger.add(given if costs is None else costs, available if opened is None else opened, available)
        if self.rounds == self.renewal.next(self.makeup.since, start):
            before = self.timeline
            ratio = self.ledger.estimate(None if self.known.charges is None else given)
            for module in self.modules():
                if isinstance(module, Part):
                    module.rescale(ratio)
            self.adapt(before, self.makeup)

    def plan(self) -> tuple[Tensor, Tensor]:
        """`summary`, in the user's units."""
        blank = self.blank(samples=5)
        if self.ledger is not None:
            blank = dataclasses.replace(blank, extras=Extras(self.ledger.usual[:, None]))
        order, limits = self.summary(blank)
        return order, limits.expand(order.shape) * self.unit

    @property
    def stops_by_prices(self) -> bool:
        return self.candidates[0].stopping == "ski-rental" or callable(self.candidates[0].stopping)

    def outcome(
        self, stretch: Stretch, plans: Sequence[Plan], choice: Choice | None, explored: Tensor | None
    ) -> Outcome:
        """Play the plans on the values. Ski rental and a user's rule, which are never mixed, get their limits here."""
        (order, totals, stop, _), available = plans[0], stretch.extras.available
        if choice is None and stop == PLAYED and totals is not None:
            return Outcome(totals, order.flatten(2))
        if self.stops_by_prices:
            order = absent_last(order, available).expand(-1, -1, stretch.samples, -1)
            prices = stretch.constraint.prices(stretch.values[:, :, None], order.long())
            if callable(rule := self.candidates[0].stopping):
                limits = stepwise(rule, prices)
            else:
                draws = uniform(stretch.sample_keys(Purpose.STOPPING), prices.shape[-1], prices.dtype)
                limits = ski_rental(prices, draws, paid_for(order, stretch.charges), in_order(stretch.foreseen, order))
            plans = [Plan(order, limits, OWN)]
        outcome = stretch.backend.run(play, stretch, plans, choice, explored)
        return outcome._replace(order=absent_last(outcome.order, available)) if stretch.trace else outcome


def hidden_unless(explored: Tensor, weight: Tensor, stretch: Stretch) -> Stretch:
    """What bandit feedback shows of a stretch. Plans made from it are played on other values, so they need orders."""
    values, extras = stretch.values.where(explored[..., None], math.inf), stretch.extras
    if extras.costs is not None:
        extras = extras._replace(costs=extras.costs.where(explored[..., None], stretch.foreseen))
    return dataclasses.replace(stretch, values=values, weight=weight, trace=True, extras=extras)
