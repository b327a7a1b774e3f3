"""Learning an order from the boxes opened alone. Now and then a round explores: it opens them all."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Outcome, Plan

from ..problem.stretch import Stretch
from .exploration import Coins, Intervals, paper_interval
from .full_feedback import FullFeedback
from .proposer import Proposer
from .record import Played
from .strategy import hidden_unless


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

    def run(self, stretch: Stretch, reveal: bool) -> Played:
        weight = stretch.weight if reveal else self.schedule.weights(stretch)
        explored = weight > 0
        shown = hidden_unless(explored, weight, stretch)
        # Which rounds explore depends on the seed alone, so most proposers can plan the whole stretch at once.
        self.history.append(shown)
        ahead = [None if entry.proposer.listens else self.propose(entry, shown) for entry in self.entries]
        listeners = [entry.proposer for entry in self.entries if entry.proposer.listens]
        real = dataclasses.replace(stretch, trace=stretch.trace or bool(listeners))
        outcomes, picks = [], []
        for some in _blocks(stretch, listeners):
            seen, played, plans = shown.part(some), real.part(some), []
            for entry, early in zip(self.entries, ahead, strict=True):
                plans += [_part(plan, some) for plan in early.plans] if early else self.propose(entry, seen).plans
            choice = self.choose(seen, plans)
            outcome = self.outcome(played, plans, choice, None if reveal else explored[:, some])
            for listener in listeners:
                listener.observe(played, None if reveal else outcome)
            outcomes.append(outcome if stretch.trace else Outcome(outcome.totals, outcome.order[..., :0].clone()))
            picks += [choice.picks] if choice else []
        outcome = Outcome(*(torch.cat(parts, 1) for parts in zip(*outcomes, strict=True)))
        return Played(outcome, torch.cat(picks, 1) if picks else None, ahead[0] and ahead[0].report, explored)

    @functools.cached_property
    def schedule(self) -> Coins | Intervals:
        n, options = self.constraint.n, self.options
        if options.policy == "auto" and not options.interval:
            # Exploring costs n, so the default's rate falls with n: it adds at most 4 t^(−1/3) a round.
            return Coins(min(0.5, 4 / n), 1 / 3)
        return Intervals(n, self._interval())

    def _interval(self) -> int | None:
        horizon = self.options.horizon
        return self.options.interval or (paper_interval(self.constraint.n, horizon) if horizon else None)

    def updates(self, rounds: int) -> float:
        return rounds / (self._interval() or 1)

    def margins(self, rounds: range) -> list[float]:
        return self.schedule.margin(rounds)

    def commit(self, blank: Stretch) -> tuple[Plan, Tensor]:
        return super().commit(blank)[0], self.schedule.weights(blank) > 0

    def pause(self) -> float:
        return min([math.inf, *(e.proposer.pause(self.rounds) for e in self.entries if not e.proposer.listens)])

    def cells_per_round(self, blank: Stretch) -> int:
        return super().cells_per_round(dataclasses.replace(blank, trace=True)) - (
            0 if blank.trace else 7 * self.constraint.n
        )
