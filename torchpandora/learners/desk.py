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

from ..problem import host
from ..problem.constraints import Constraint
from ..problem.extras import NO_EXTRAS, Chunk, Extras
from ..problem.names import columns_at
from ..problem.randomness import derive
from ..problem.stretch import Stretch
from .routine import Routine
from .strategy import Commitment, Strategy, Told

_FREE: Any = type(None)  # called, it gives what a dead reference does


class Findings(NamedTuple):
    """A finished search, in the user's units and in the numbering of `names`."""

    names: list[str] | None
    values: np.ndarray  # [boxes]: inf where none was reported
    extras: Extras[Tensor]  # each [1, 1, ...]
    order: np.ndarray  # the boxes that were opened come first
    totals: tuple[float, float, float, float]
    commitment: Commitment


class Ticket(NamedTuple):
    strategy: Strategy
    names: list[str] | None
    blank: Stretch  # holds the round's draws
    commitment: Commitment
    unit: float


def _renumbered(found: Findings, names: list[str]) -> Findings:
    """For a search that began before boxes were added or removed. A new box counts as one that found nothing."""
    old = {name: box for box, name in enumerate(found.names or ())}
    source = np.array([old.get(name, -1) for name in names])
    places = np.r_[found.order.argsort(), len(old)][source]

    costs, available, features, advice = found.extras
    if costs is not None:  # a cost that nobody saw must not be learned
        there = torch.ones_like(costs, dtype=torch.bool) if available is None else available
        available = columns_at(there, source, False)
    else:
        available = columns_at(available, source, True)
    extras = Extras(columns_at(costs, source, 0), available, features, columns_at(advice, source, -math.inf))
    totals = found.totals[0], float((places < found.totals[1]).sum()), *found.totals[2:]
    weight = None if found.commitment.weight is None else 0.0
    commitment = found.commitment._replace(pick=-1, weight=weight)
    return Findings(
        names, np.r_[found.values, math.inf][source], extras, places.argsort(kind="stable"), totals, commitment
    )


class Desk:
    """It holds the strategy, and the lock that every use of it takes.

    With bandit feedback, plans change only at the end of a block or after exploring. So a block's plans are made
    together, and its findings wait to be learned together, which gives what learning each at once would.
    """

    def __init__(self, strategy: Strategy, names: list[str] | None) -> None:
        self._strategy, self.names = strategy, names
        self._clear()

    def _clear(self) -> None:
        self.lock = threading.RLock()
        self._waiting: list[Findings] = []
        self._ahead: dict[int, Ticket] = {}
        self._routine: Routine | None = None
        self._settled = 0.0  # the round up to which findings can wait
        self._lanes: tuple[int, list[weakref.ref[Any]]] = 0, []  # a round, and the searches that began in it

    def __getstate__(self) -> dict[str, Any]:
        with self.lock:
            return {"_strategy": self.strategy, "names": self.names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._clear()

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

    def replace(self, strategy: Strategy, names: list[str] | None) -> None:
        with self.lock:
            self._waiting, self._ahead, self._routine, self._strategy, self.names = [], {}, None, strategy, names

    def begin(self, search: Any, extras: Extras[Tensor], learn: bool) -> Ticket:
        """The first search of a round has the draws that `simulate` would. Each that overlaps it has its own."""
        with self.lock:
            now = self._strategy.rounds + len(self._waiting)
            lane = self._lane(search, now)
            if usual := extras is NO_EXTRAS and learn and not lane:
                if ticket := self._ahead.get(now):
                    return ticket
                if not (self._routine and now < self._routine.until):
                    self._routine = Routine.of(self._strategy)
                if self._routine:
                    return Ticket(
                        self._strategy, self.names, self._routine.blank, self._routine.commit(), self._routine.unit
                    )
            if self._strategy.makeup.widened(extras, now) != self._strategy.makeup:
                self._learn()
            strategy = self._strategy
            strategy.expect(extras)
            rounds = int(min(strategy.settled() - now, 128)) if usual else 1
            blank = strategy.blank(extras=extras, rounds=max(1, rounds))
            if lane or now != blank.start:
                blank = dataclasses.replace(blank, start=now, keys=derive(blank.keys, -lane) if lane else blank.keys)
            unit = float(strategy.unit)
            tickets = {
                now + r: Ticket(strategy, self.names, blank, commitment, unit)
                for r, commitment in enumerate(strategy.foresee(blank))
                if commitment
            }
            if rounds > 1:
                self._ahead = tickets
            if not (ticket := tickets.get(now)):
                self._learn()
                blank = blank if rounds <= 1 else blank.part(slice(1))
                ticket = Ticket(strategy, self.names, blank, strategy.commit(blank), float(strategy.unit))
            return (
                ticket
                if learn or not ticket.commitment.weight
                else ticket._replace(commitment=ticket.commitment._replace(weight=0.0))
            )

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

    def hand_in(self, found: Findings) -> None:
        with self.lock:
            if found.names is not self.names and self.names and found.names and found.names != self.names:
                found = _renumbered(found, self.names)
            if self._routine and found.extras is NO_EXTRAS and self._strategy.rounds < self._routine.until:
                self._routine.learn(found.values)
                return
            kinds = [part is None for part in found.extras]
            if self._waiting and kinds != [part is None for part in self._waiting[0].extras]:
                self._learn()
            if not self._waiting:
                self._strategy.expect(found.extras)
                self._settled = self._strategy.settled()
            self._waiting.append(found)
            if found.commitment.weight or self._strategy.rounds + len(self._waiting) >= self._settled:
                self._learn()

    def _learn(self) -> None:
        found, self._waiting, self._ahead, self._routine = self._waiting, [], {}, None
        if not found:
            return
        strategy, like = self._strategy, self._strategy.like

        def sent(rows: list[Any], dtype: torch.dtype = like.dtype) -> Tensor:
            return host.send(np.array([rows]), like.device, dtype)

        # A search may have begun before the learner was moved.
        parts = zip(*(own.extras.map(lambda part: part.to(like.device)) for own in found), strict=True)
        extras = Extras(*(None if part[0] is None else torch.cat(part, 1) for part in parts))
        chunk, told = Chunk(sent([own.values for own in found]), strategy.constraint, extras), None
        if found[0].commitment.weight is not None:
            totals = sent([own.totals for own in found])
            totals[..., [0, 2, 3]] /= strategy.unit if isinstance(strategy.unit, float) else strategy.unit[..., None]
            _, _, _, picks, weights, notes = zip(*(own.commitment for own in found), strict=True)
            outcome = Outcome(totals[:, :, None], sent([own.order for own in found], torch.int32))
            told = Told(outcome, sent([*weights]), sent([*picks], torch.int64), sent([*notes], torch.int64))
        strategy.take_in(chunk, told)
