"""Where a learner's live searches begin and end. They may overlap, and come from any thread."""

import dataclasses
import math
import threading
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from ....problem.extras import NO_EXTRAS, Extras
from ....problem.randomness import derive
from ....problem.stretch import Stretch
from ...protocol import blank
from ...strategy import Labels, Strategy
from ..keeper import Keeper
from ..undo import Undo
from .plans import RoundPlan, plans_ahead, round_plan
from .replay import RecordedRound
from .results import SearchResult, learn_from

_Out = TypeVar("_Out")
_FREE: Any = type(None)  # called, it gives what a dead reference does
_MOST_AHEAD = 128  # rounds that are planned at once, or replayed on one `Undo`


class SearchStart(NamedTuple):
    """All that a search is given."""

    strategy: Strategy
    names: list[str] | None
    blank: Stretch  # holds the round's draws
    plan: RoundPlan
    unit: float


class _Log(NamedTuple):
    """The results of the rounds from `first` on. Those that the strategy has not counted are waiting to be learned."""

    first: int
    results: list[SearchResult]
    settled: float = 0  # the round up to which they can wait
    undo: Undo | None = None  # to the round `first`, if they are replayed as they come


class Scheduler:
    """Hands out plans and takes in results. It has the strategy's keeper, and the lock that every use of it takes.

    With bandit feedback, plans change only at the end of a block or after exploring. So a block's plans are made
    together, and its results wait to be learned together, which gives what learning each at once would.
    """

    def __init__(self, strategy: Strategy) -> None:
        self.lock = threading.RLock()
        self._keeper = Keeper(strategy)
        self._lanes: tuple[int, list[weakref.ref[Any]]] = 0, []  # a round, and the searches that began in it
        self._log = _Log(0, [])
        self._forget_plans()

    def __reduce__(self) -> tuple[Any, ...]:
        return Scheduler, (self.strategy,)

    def _forget_plans(self) -> None:
        """And the `Undo` of the replayed rounds, which holds only while nothing else touches the strategy."""
        self._log = self._log._replace(undo=None)
        self._recorded: RecordedRound | None = None
        self._ahead: dict[int, SearchStart] = {}

    def _waiting(self) -> list[SearchResult]:
        return self._log.results[self._keeper.rounds - self._log.first :]

    def _current(self) -> Strategy:
        """With any change that did not end undone. Results may be waiting."""
        if self._keeper.unfinished:
            self._forget_plans()
        return self._keeper.strategy

    @property
    def rounds(self) -> int:
        with self.lock:
            return max(self._keeper.rounds, self._log.first + len(self._log.results))

    @property
    def glance(self) -> Strategy:
        """See `Keeper.glance`."""
        return self._keeper.glance

    @property
    def labels(self) -> Labels:
        with self.lock:
            return (self.glance if self._keeper.under_way else self._current()).labels

    @property
    def strategy(self) -> Strategy:
        """With all that was found learned, and no plan made ahead, since the caller may change it.

        From inside a change, it is a copy from before that.
        """
        with self.lock:
            if not self._keeper.under_way:
                return self._learn()
            self._forget_plans()
            copied = self._keeper.copy_from_before()
            if waiting := self._waiting():
                learn_from(copied, waiting)
            return copied

    def replace(self, strategy: Strategy) -> None:
        with self.lock:
            self._learn()
            self._keeper = Keeper(strategy)

    def read(self, work: Callable[[Strategy], _Out]) -> _Out:
        """Work that plans, and changes nothing."""
        with self.lock:
            strategy = self.strategy
            return work(strategy) if self._keeper.under_way else self._keeper.checked(work)

    def change(self, work: Callable[[Strategy], _Out], rounds: int = 0, keep: bool = True) -> _Out:
        """All of the work, which learns at most this many `rounds`, or none of it. See `Keeper.change`."""
        with self.lock:
            self._learn()
            return self._change(work, rounds, keep)

    def _change(self, work: Callable[[Strategy], _Out], rounds: int, keep: bool = True) -> _Out:
        keeper = self._keeper
        return keeper.checked(lambda strategy: keeper.change(Undo(strategy, rounds), lambda: work(strategy), keep))

    def supposing(self, extras: Extras[Any], work: Callable[[Strategy], _Out]) -> _Out:
        """Work that learns nothing, on the strategy as it would be if it expected these extras."""

        def widened(strategy: Strategy) -> _Out:
            strategy.expect(extras)
            return work(strategy)

        with self.lock:
            return self.read(work) if self.strategy.expects(extras) else self.change(widened, keep=False)

    def begin(self, search: Any, extras: Extras[Tensor], learn: bool) -> SearchStart:
        """The first search of a round has the draws that `simulate` would. Each that overlaps it has its own."""
        with self.lock:
            strategy, now = self._current(), self.rounds
            if now > strategy.rounds and now >= self._log.settled:  # after an exception
                self._learn()
            lane = self._lane(search, now)
            if usual := extras is NO_EXTRAS and learn and not lane:
                if now in self._ahead:
                    return self._ahead[now]
                if not (self._recorded and now < self._recorded.until):
                    self._recorded = self._keeper.checked(RecordedRound.of) if RecordedRound.suits(strategy) else None
                if recorded := self._recorded:
                    return SearchStart(strategy, strategy.labels.boxes, recorded.blank, recorded.plan(), recorded.unit)
            start = None
            if strategy.schedule is not None and strategy.expects(extras):
                start = self._keeper.checked(lambda sound: self._from_a_block(sound, extras, usual, lane))
            start = start or self.supposing(extras, lambda ready: self._alone(ready, extras, lane))
            return start if learn or not start.plan.weight else start._replace(plan=start.plan._replace(weight=0.0))

    def _blank(self, strategy: Strategy, extras: Extras[Tensor], rounds: int, lane: int) -> Stretch:
        stretch = blank(strategy, extras=extras, rounds=rounds)
        keys = derive(stretch.keys, -lane) if lane else stretch.keys
        return dataclasses.replace(stretch, start=self.rounds, keys=keys)

    def _from_a_block(self, strategy: Strategy, extras: Extras[Tensor], usual: bool, lane: int) -> SearchStart | None:
        """The next round's start, if it needs nothing more to be learned first. The `usual` later ones are kept."""
        rounds = max(1, int(min(_settled_until(strategy) - self.rounds, _MOST_AHEAD))) if usual else 1
        stretch, unit = self._blank(strategy, extras, rounds, lane), float(strategy.costs.unit)
        plans = plans_ahead(strategy, stretch).items()
        starts = {
            stretch.start + r: SearchStart(strategy, strategy.labels.boxes, stretch, own, unit) for r, own in plans
        }
        self._ahead = starts if rounds > 1 else self._ahead
        return starts.get(stretch.start)

    def _alone(self, strategy: Strategy, extras: Extras[Tensor], lane: int) -> SearchStart:
        stretch = self._blank(strategy, extras, 1, lane)
        plan = round_plan(strategy, stretch)
        return SearchStart(strategy, strategy.labels.boxes, stretch, plan, float(strategy.costs.unit))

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
            strategy = self._current()
            found = found.in_terms_of(strategy.labels)
            if self._recorded and found.extras is NO_EXTRAS and strategy.rounds < self._recorded.until:
                self._replay(self._recorded, found)
                return
            waiting = self._waiting()
            known = strategy.expects(found.extras) and found.feature_names in (None, strategy.labels.features)
            alike = not waiting or all(
                (a is None) == (b is None) for a, b in zip(found.extras, waiting[0].extras, strict=True)
            )
            if waiting and not (known and alike and self.rounds < self._log.settled):
                self._learn()
                waiting = []
            settled = self._log.settled if waiting else _settled_until(strategy)
            if not known or found.plan.weight or self.rounds + 1 >= settled:
                self._learn(found)
            elif waiting:
                self._log.results.append(found)
            else:
                self._log = _Log(strategy.rounds, [found], settled)

    def _replay(self, recorded: RecordedRound, found: SearchResult) -> None:
        """An `Undo` takes longer than the round. So one serves many, and after an exception they are learned again."""
        strategy, log = recorded.strategy, self._log
        if log.undo is None or len(log.results) == _MOST_AHEAD:
            log = self._log = _Log(strategy.rounds, [], undo=Undo(strategy, _MOST_AHEAD))

        def learn() -> None:
            recorded.learn(found.values)
            log.results.append(found)

        assert log.undo is not None
        self._keeper.change(log.undo, learn)

    def _learn(self, *more: SearchResult) -> Strategy:
        """Learn what is waiting, and `more`. Those are dropped if it fails, so that no bad round is tried for ever."""
        strategy = self._current()
        self._forget_plans()
        if found := [*self._waiting(), *more]:
            self._change(lambda sound: learn_from(sound, found), len(found))
        self._log = _Log(0, [])
        return strategy


def _settled_until(strategy: Strategy) -> float:
    """The round up to which learning can wait, unless one explores."""
    end = strategy.ensemble.block_end(strategy.rounds)
    return strategy.rounds if end == math.inf else min(end, strategy.pause())
