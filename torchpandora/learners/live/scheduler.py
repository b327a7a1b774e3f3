"""Where a learner's live searches begin and end. They may overlap, and come from any thread."""

import dataclasses
import math
import threading
import weakref
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Outcome
from torchpandora_kernels.records import Totals

from ...problem import host
from ...problem.constraints import Constraint
from ...problem.extras import NO_EXTRAS, Chunk, Extras
from ...problem.names import columns_at
from ...problem.randomness import derive
from ...problem.stretch import Stretch
from ..chunking import blank, learn_played
from ..experts.base import Observation
from ..strategy import Strategy
from .plans import RoundPlan, plans_ahead, round_plan
from .recording import RecordedRound

_FREE: Any = type(None)  # called, it gives what a dead reference does
_MOST_AHEAD = 128  # rounds that are planned at once


class SearchStart(NamedTuple):
    """All that a search is given."""

    strategy: Strategy
    names: list[str] | None
    blank: Stretch  # holds the round's draws
    plan: RoundPlan
    unit: float


class SearchResult(NamedTuple):
    """A finished search, in the user's units and in the numbering of `names`."""

    names: list[str] | None
    values: np.ndarray  # [boxes]: inf where none was reported
    extras: Extras[Tensor]  # each [1, 1, ...]
    order: np.ndarray  # the boxes that were opened come first
    opened: int
    spent: float
    cost: float
    plan: RoundPlan

    def renumbered(self, names: list[str]) -> "SearchResult":
        """For a search that began before boxes were added or removed. A new box counts as one that found nothing."""
        old = {name: box for box, name in enumerate(self.names or ())}
        source = np.array([old.get(name, -1) for name in names])
        places = np.r_[self.order.argsort(), len(old)][source]
        costs, available, features, advice = self.extras
        if costs is not None and available is None:
            available = torch.ones_like(costs, dtype=torch.bool)
        available = columns_at(available, source, costs is None)  # a cost that nobody saw must not be learned
        return self._replace(
            names=names,
            values=np.r_[self.values, math.inf][source],
            extras=Extras(columns_at(costs, source, 0), available, features, columns_at(advice, source, -math.inf)),
            order=places.argsort(kind="stable"),
            opened=int((places < self.opened).sum()),
            plan=self.plan._replace(pick=-1, weight=None if self.plan.weight is None else 0.0),
        )


class Scheduler:
    """Hands out plans and takes in results. It holds the strategy, and the lock that every use of it takes.

    With bandit feedback, plans change only at the end of a block or after exploring. So a block's plans are made
    together, and its results wait to be learned together, which gives what learning each at once would.
    """

    def __init__(self, strategy: Strategy, names: list[str] | None) -> None:
        self.__setstate__({"_strategy": strategy, "names": names})

    def __getstate__(self) -> dict[str, Any]:
        with self.lock:
            return {"_strategy": self.strategy, "names": self.names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.lock = threading.RLock()
        self._lanes: tuple[int, list[weakref.ref[Any]]] = 0, []  # a round, and the searches that began in it
        self.replace(state["_strategy"], state["names"])

    def replace(self, strategy: Strategy, names: list[str] | None) -> None:
        with self.lock:
            self._strategy = strategy
            self.names = names
            self._waiting: list[SearchResult] = []
            self._settled = 0.0  # the round up to which they can wait
            self._ahead: dict[int, SearchStart] = {}
            self._recorded: RecordedRound | None = None

    @property
    def rounds(self) -> int:
        with self.lock:
            return self._strategy.rounds + len(self._waiting)

    @property
    def constraint(self) -> Constraint:
        return self._strategy.constraint

    @property
    def strategy(self) -> Strategy:
        """With all that was found learned, and no plan made ahead, since the caller may change it."""
        with self.lock:
            self._learn()
            return self._strategy

    def begin(self, search: Any, extras: Extras[Tensor], learn: bool) -> SearchStart:
        """The first search of a round has the draws that `simulate` would. Each that overlaps it has its own."""
        with self.lock:
            now, strategy = self.rounds, self._strategy
            lane = self._lane(search, now)
            if usual := extras is NO_EXTRAS and learn and not lane:
                if now in self._ahead:
                    return self._ahead[now]
                if not (self._recorded and now < self._recorded.until):
                    self._recorded = RecordedRound.of(strategy)
                if recorded := self._recorded:
                    return SearchStart(strategy, self.names, recorded.blank, recorded.plan(), recorded.unit)
            if strategy.composition.widened(extras, now) != strategy.composition:
                self._learn()
            strategy.expect(extras)
            rounds = max(1, int(min(self._settled_until() - now, _MOST_AHEAD))) if usual else 1
            starts = self._starts(self._blank(extras, rounds, lane))
            self._ahead = starts if rounds > 1 else self._ahead
            if not (start := starts.get(now)):
                self._learn()
                stretch = self._blank(extras, 1, lane)
                start = SearchStart(
                    strategy, self.names, stretch, round_plan(strategy, stretch), float(strategy.costs.unit)
                )
            return start if learn or not start.plan.weight else start._replace(plan=start.plan._replace(weight=0.0))

    def _blank(self, extras: Extras[Tensor], rounds: int, lane: int) -> Stretch:
        stretch = blank(self._strategy, extras=extras, rounds=rounds)
        return dataclasses.replace(
            stretch, start=self.rounds, keys=derive(stretch.keys, -lane) if lane else stretch.keys
        )

    def _starts(self, stretch: Stretch) -> dict[int, SearchStart]:
        """By round, those that need nothing more to be learned first."""
        strategy, unit = self._strategy, float(self._strategy.costs.unit)
        plans = plans_ahead(strategy, stretch)
        return {stretch.start + r: SearchStart(strategy, self.names, stretch, plan, unit) for r, plan in plans.items()}

    def _settled_until(self) -> float:
        """The round up to which learning can wait, unless one explores."""
        strategy = self._strategy
        end = strategy.ensemble.block_end(strategy.rounds)
        return strategy.rounds if end == math.inf else min(end, strategy.pause())

    def _lane(self, search: Any, now: int) -> int:
        """The first that is free. A search that was dropped gives up its lane."""
        if self._lanes[0] != now:
            self._lanes = now, []
        lanes = self._lanes[1]
        lane = next((lane for lane, holder in enumerate(lanes) if holder() is None), len(lanes)) if lanes else 0
        lanes[lane : lane + 1] = [weakref.ref(search)]
        return lane

    def release(self, search: Any) -> None:
        with self.lock:
            self._lanes[1][:] = [_FREE if holder() is search else holder for holder in self._lanes[1]]

    def hand_in(self, found: SearchResult) -> None:
        with self.lock:
            if found.names is not self.names and self.names and found.names and found.names != self.names:
                found = found.renumbered(self.names)
            if self._recorded and found.extras is NO_EXTRAS and self._strategy.rounds < self._recorded.until:
                self._recorded.learn(found.values)
                return
            kinds = [part is None for part in found.extras]
            if self._waiting and kinds != [part is None for part in self._waiting[0].extras]:
                self._learn()
            if not self._waiting:
                self._strategy.expect(found.extras)
                self._settled = self._settled_until()
            self._waiting.append(found)
            if found.plan.weight or self.rounds >= self._settled:
                self._learn()

    def _learn(self) -> None:
        found, strategy = self._waiting, self._strategy
        self.replace(strategy, self.names)
        if not found:
            return
        like = strategy.like

        def sent(rows: list[Any], dtype: torch.dtype = like.dtype) -> Tensor:
            return host.send(np.array([rows]), like.device, dtype)

        # A search may have begun before the learner was moved.
        extras = zip(*(own.extras.map(lambda part: part.to(like.device)) for own in found), strict=True)
        joined = Extras(*(None if part[0] is None else torch.cat(part, 1) for part in extras))
        seen = None
        if found[0].plan.weight is not None:
            cost, opened, spent = sent([[[own.cost, own.opened, own.spent]] for own in found]).unbind(-1)
            totals = Totals.of(cost=cost, opened=opened, scenario_aware=cost, spent=spent)
            outcome = Outcome(totals, sent([own.order for own in found], torch.int32))
            picks, notes = sent([[own.plan.pick, own.plan.note] for own in found], torch.int64).unbind(-1)
            seen = Observation(outcome, sent([own.plan.weight for own in found]), picks, notes)
        learn_played(strategy, Chunk(sent([own.values for own in found]), strategy.constraint, joined), seen)
