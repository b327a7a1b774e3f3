"""The paper's Algorithm 2: bandit feedback, reduced to full information by rounds that open every box."""

import dataclasses

import torch

from torchpandora_kernels.arguments import LearnedStops, Outcome
from torchpandora_kernels.records import Report, Totals

from ...problem.stretch import Stretch
from ..ensemble import Ensemble
from ..record import Played
from .exploration import Schedule
from .player import Player


def bandit_reduction(ensemble: Ensemble, schedule: Schedule, stretch: Stretch, player: Player, reveal: bool) -> Played:
    """Open every box in the rounds that the schedule draws, and run the full-information learner on those alone.

    Each is weighted by the inverse of its probability, so that summed losses are unbiased. Beyond the paper, an expert
    may also learn from the boxes opened in the other rounds. `reveal` shows every round for free.
    """
    weight = stretch.weight if reveal else player.weights(schedule, stretch)
    shown = stretch.showing(weight)

    # Which rounds explore is settled beforehand, so the experts that learn from nothing else take all the stretch.
    playing = ensemble.learning_from_play()
    ensemble.history.append(shown)
    ahead = ensemble.update_experts(shown, [name for name in ensemble.experts if name not in playing])
    stops = ensemble.stops_ahead(shown, ahead)

    # The others plan a block, see it played, and plan the next.
    traced = dataclasses.replace(stretch, trace=stretch.trace or bool(playing))
    totals, orders, picks, reports = [], [], [], []
    for some in stretch.cut(ensemble.block_end):
        block, hidden = traced.part(some), shown.part(some)
        proposals = {name: early.part(some) for name, early in ahead.items()} | ensemble.update_experts(hidden, playing)
        own_stops = stops and LearnedStops(stops.line[:, some], stops.ceiling[:, some])
        decision = ensemble.decide(hidden, proposals, own_stops)
        seen = player.play(ensemble, block, decision, None if reveal else weight[:, some])
        ensemble.observe(block, seen._replace(revealed=reveal))
        totals.append(seen.outcome.totals.packed)
        orders.append(seen.outcome.order if stretch.trace else seen.outcome.order.new_empty(*hidden.weight.shape, 0))
        picks += [] if seen.picks is None else [seen.picks]
        reports += [] if decision.report is None else [decision.report.packed]

    outcome = Outcome(Totals(torch.cat(totals, 1)), torch.cat(orders, 1))
    schedule.observe(shown, outcome.totals[:, :, 0], reveal)
    report = Report(torch.cat(reports, 1)) if reports else next((own.report for own in ahead.values()), None)
    return Played(outcome, torch.cat(picks, 1) if picks else None, report, weight > 0)
