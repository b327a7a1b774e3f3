"""Learning an order from the boxes opened alone. Now and then a round explores: it opens them all."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Outcome, Plan

from ..problem.constraints import Constraint
from ..problem.stretch import Stretch
from .exploration import Budget, Coins, Intervals, paper_interval
from .full_feedback import FullFeedback
from .options import Options
from .proposer import Heard, Proposal, Proposer
from .record import Played
from .strategy import Commitment, Makeup, Told, hidden_unless


def _part(plan: Plan, some: slice) -> Plan:
    """The plan of some of its rounds."""
    return Plan(*plan[:3], np.arange(some.start, some.stop) if plan.rows is None else plan.rows[some])


def _blocks(stretch: Stretch, listeners: list[Proposer]) -> Iterator[slice]:
    """The pieces of a stretch within which no listener changes its mind."""
    start = stretch.start
    while start < stretch.numbers.stop:
        stop = int(min([stretch.numbers.stop, *(listener.pause(start) for listener in listeners)]))
        yield slice(start - stretch.start, stop - stretch.start)
        start = stop


class BanditFeedback(FullFeedback):
    """Proposers and the mixture are shown the explored rounds. Those that listen hear of every box opened."""

    def __init__(
        self, options: Options, constraint: Constraint, keys: Tensor, dtype: torch.dtype, backend: str, makeup: Makeup
    ) -> None:
        super().__init__(options, constraint, keys, dtype, backend, makeup)
        self.schedule: Budget | Coins | Intervals
        if options.policy != "auto" or options.interval:
            self.schedule = Intervals(constraint.n, self._interval())
        elif makeup.edition == 1:
            self.schedule = Coins(min(0.5, 4 / constraint.n), 1 / 3)
        else:
            self.schedule = Budget(self.like.new_zeros(len(keys), constraint.n), constraint.rank)

    def run(self, stretch: Stretch, reveal: bool) -> Played:
        weight = stretch.weight if reveal else self.schedule.weights(stretch)
        explored = weight > 0
        shown = hidden_unless(explored, weight, stretch)
        # Which rounds explore is settled before the stretch, so most proposers can plan all of it at once.
        self.history.append(shown)
        ahead = [None if entry.proposer.listens else self.propose(entry, shown) for entry in self.entries]
        listeners = [entry.proposer for entry in self.entries if entry.proposer.listens]
        real = dataclasses.replace(stretch, trace=stretch.trace or bool(listeners))
        outcomes, picks, margins = [], [], self.margins(shown)
        for some in _blocks(stretch, listeners):
            seen, played = shown.part(some), real.part(some)
            proposals = [
                self.propose(entry, seen) if early is None else Proposal([_part(plan, some) for plan in early.plans])
                for entry, early in zip(self.entries, ahead, strict=True)
            ]
            plans = self.lined_up(proposals)
            choice = self.choose(seen, plans, None if margins is None else margins[:, some])
            outcome = self.outcome(played, plans, choice, None if reveal else explored[:, some])
            picks += [choice.picks] if choice else []
            notes = [proposal.notes for proposal in proposals]
            self.tell(played, outcome, choice and choice.picks[..., 0], explored[:, some], notes, reveal)
            outcomes.append(outcome if stretch.trace else Outcome(outcome.totals, outcome.order[..., :0].clone()))
        outcome = Outcome(*(torch.cat(parts, 1) for parts in zip(*outcomes, strict=True)))
        self.schedule.note(shown, outcome.totals[:, :, 0], reveal)
        return Played(outcome, torch.cat(picks, 1) if picks else None, ahead[0] and ahead[0].report, explored)

    def tell(
        self,
        played: Stretch,
        outcome: Outcome,
        picks: Tensor | None,
        explored: Tensor,
        notes: Sequence[Tensor | None],
        reveal: bool = False,
    ) -> None:
        """Let those that listen hear how these rounds went. `notes` has an item for each entry."""
        place = 0
        for (proposer, candidates), own in zip(self.entries, notes, strict=True):
            if proposer.listens:
                followed = torch.ones_like(explored) if picks is None else picks == place
                proposer.observe(played, Heard(outcome, followed, explored, own, reveal))
            place += len(candidates)

    def _interval(self) -> int | None:
        horizon = self.options.horizon
        return self.options.interval or (paper_interval(self.constraint.n, horizon) if horizon else None)

    def updates(self, rounds: int) -> float:
        return rounds / (self._interval() or 1)

    def margins(self, shown: Stretch) -> Tensor | None:
        return self.schedule.margins(shown)

    def commit(self, blank: Stretch) -> Commitment:
        return super().commit(blank)._replace(weight=float(self.schedule.weights(blank)))

    def foresee(self, blank: Stretch) -> Sequence[Commitment | None]:
        """Those of the rounds in which a listener that has its own stop is followed."""
        weights, found = self.schedule.weights(blank).tolist()[0], list[Commitment | None]([None] * blank.rounds)
        for entry in (
            entry for entry in self.entries if entry.proposer.listens and entry.candidates[0].stopping == "own"
        ):
            (plan,), _, notes = self.propose(entry, blank)
            choice, place = (
                self.choose(blank, [plan] * len(self.candidates), self.margins(blank)),
                self.candidates.index(entry.candidates[0]),
            )
            assert choice is not None and plan.limits is not None and notes is not None
            orders, limits, picks, noted = (
                part[0].cpu().numpy() for part in (plan.order, plan.limits, choice.picks, notes)
            )
            for r in np.flatnonzero(picks[:, 0] == place).tolist():
                found[r] = Commitment(orders[r, 0], limits[r, 0], (1.0, 0.0), place, weights[r], noted[r])
        return found

    def settled(self) -> float:
        return min([self.pause(), *(e.proposer.pause(self.rounds) for e in self.entries if e.proposer.listens)])

    def learn(self, stretch: Stretch, told: Told | None) -> None:
        assert told is not None
        super().learn(shown := hidden_unless(told.weight > 0, told.weight, stretch), None)
        self.tell(stretch, told.outcome, told.picks, told.weight > 0, [told.notes] * len(self.entries))
        self.schedule.note(shown, told.outcome.totals[:, :, 0], False)

    def pause(self) -> float:
        return min(super().pause(), self.schedule.pause(self.rounds))

    def cells_per_round(self, blank: Stretch) -> int:
        return super().cells_per_round(dataclasses.replace(blank, trace=True)) - (
            0 if blank.trace else 7 * self.constraint.n
        )
