"""The paper's Algorithm 2: bandit feedback, reduced to full information by rounds that open every box."""

import dataclasses
from collections.abc import Iterator

import torch

from torchpandora_kernels.arguments import LearnedStops, Outcome
from torchpandora_kernels.records import Report, Totals

from ...problem.stretch import Stretch
from ..ensemble import Ensemble
from ..experts.base import Observation
from ..record import Played
from .exploration import Schedule


def bandit_reduction(ensemble: Ensemble, schedule: Schedule, stretch: Stretch, reveal: bool) -> Played:
    """Open every box in the rounds that the schedule draws, and run the full-information learner on those alone.

    Each is weighted by the inverse of its probability, so that summed losses are unbiased. Beyond the paper, an expert
    may also learn from the boxes opened in the other rounds. `reveal` shows every round for free.
    """
    weight = stretch.weight if reveal else schedule.weights(stretch)
    explored = weight > 0
    shown = stretch.showing(weight)

    # Which rounds explore is settled beforehand, so the experts that learn from nothing else plan all the stretch.
    playing = ensemble.learning_from_play()
    ensemble.history.append(shown)
    ahead = ensemble.propose(shown, (key for key in ensemble.experts if key not in playing))
    stops = ensemble.stops_ahead(shown, ahead)

    # The others plan a block, see it played, and plan the next.
    traced = dataclasses.replace(stretch, trace=stretch.trace or bool(playing))
    totals, orders, picks, reports = [], [], [], []
    for some in _blocks(ensemble, stretch):
        block, hidden = traced.part(some), shown.part(some)
        fresh = ensemble.propose(hidden, playing)
        proposals = {key: early.part(some) for key, early in ahead.items()} | fresh
        decision = ensemble.decide(
            hidden, proposals, stops and LearnedStops(stops.line[:, some], stops.ceiling[:, some])
        )
        outcome = ensemble.play(block, decision, None if reveal else explored[:, some])
        notes = next((proposal.notes for proposal in fresh.values() if proposal.notes is not None), None)
        followed = None if decision.picks is None else decision.picks[..., 0]
        ensemble.observe(block, Observation(outcome, weight[:, some], followed, notes, reveal))
        reports += [] if ahead else [own.report.packed for own in fresh.values() if own.report is not None]
        totals.append(outcome.totals.packed)
        orders.append(outcome.order if stretch.trace else outcome.order[..., :0].clone())
        picks += [] if decision.picks is None else [decision.picks]

    outcome = Outcome(Totals(torch.cat(totals, 1)), torch.cat(orders, 1))
    schedule.observe(shown, outcome.totals[:, :, 0], reveal)
    report = Report(torch.cat(reports, 1)) if reports else next((own.report for own in ahead.values()), None)
    return Played(outcome, torch.cat(picks, 1) if picks else None, report, explored)


def _blocks(ensemble: Ensemble, stretch: Stretch) -> Iterator[slice]:
    start = stretch.start
    while start < stretch.numbers.stop:
        stop = int(min(stretch.numbers.stop, ensemble.block_end(start)))
        yield slice(start - stretch.start, stop - stretch.start)
        start = stop
