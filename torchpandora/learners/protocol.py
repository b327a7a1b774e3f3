"""The one protocol: plan the rounds, play the plans, update from what was seen. Every driver goes through it."""

import dataclasses
import math

import torch
from torch import Tensor

from ..problem.extras import NO_EXTRAS, Chunk, Extras
from ..problem.stretch import Given, Stretch
from ..stopping.play import opened_boxes
from .ensemble import Decision
from .experts.own.fixed import FixedPlan
from .feedback.bandit import bandit_reduction
from .feedback.explore_exploit import explore_and_exploit
from .feedback.full import full_information
from .feedback.player import Player
from .record import Played
from .state import parts
from .strategy import Strategy


def as_stretch(strategy: Strategy, chunk: Chunk, samples: int = 1, trace: bool = False) -> Stretch:
    """The next rounds, in the strategy's unit."""
    costs, estimator = strategy.costs, strategy.estimator
    values, constraint, extras = costs.in_units(chunk)
    fixed = isinstance(strategy.options.policy, FixedPlan)  # its limits are in the user's units, whatever the costs
    charged = (costs.given if chunk.extras.costs is None else chunk.extras.costs).expand(values.shape)
    return Stretch(
        values=values.contiguous(),
        weight=values.new_ones(values.shape[:2]),
        constraint=constraint,
        timeline=costs.timeline,
        keys=strategy.keys,
        start=strategy.rounds,
        samples=samples,
        backend=strategy.backend,
        expected=costs.expected,
        trace=trace,
        extras=extras,
        unitless=None if estimator is None or fixed else estimator.unitless(strategy.rounds),
        given=Given(chunk.values, charged, costs.unit),
        surcharge=costs.surcharge,
        guarded=strategy.edition.guards and strategy.ensemble.learns_a_stop,
        abreast=strategy.abreast,
    )


def blank(strategy: Strategy, samples: int = 1, extras: Extras[Tensor] = NO_EXTRAS, rounds: int = 1) -> Stretch:
    """The next rounds with nothing shown: what is planned for them is all that the learner has committed to."""
    values = strategy.like.new_full((len(strategy.keys), rounds, strategy.constraint.n), math.inf)
    stretch = as_stretch(strategy, Chunk(values, strategy.constraint, extras), samples, trace=True)
    stretch.weight.zero_()
    return stretch


def plan(strategy: Strategy, hidden: Stretch, candidate: int | None = None) -> Decision:
    """Plan hidden rounds from what has been learned, with every candidate or with this one. Nothing changes."""
    ensemble = strategy.ensemble
    decision = ensemble.plan(hidden) if candidate is None else ensemble.plan_of(candidate, hidden)
    hidden.faults.report(strategy.first_instance)
    return decision


def plan_and_play(strategy: Strategy, stretch: Stretch, player: Player, weight: Tensor | None = None) -> Played:
    """The first two steps, with no update. A round whose `weight` is above 0 opens every box."""
    decision = plan(strategy, stretch.showing(torch.zeros_like(stretch.weight)))
    seen = player.play(strategy.ensemble, stretch, decision, weight)
    return Played(seen.outcome, seen.picks)


def play_and_update(
    strategy: Strategy, chunk: Chunk, player: Player, samples: int = 1, trace: bool = False, reveal: bool = False
) -> tuple[Played, Stretch]:
    """All three steps, for rounds whose extras it expects and that end by its `pause`.

    An update returns the plans that stood before each round, so none is made twice. `reveal` shows every value.
    """
    # With bandit feedback, the orders tell which costs were seen.
    partly = strategy.estimator is not None and strategy.schedule is not None and not reveal
    stretch = as_stretch(strategy, chunk, samples, trace or partly)
    if stretch.unitless is not None:
        stretch = _with_a_unit(strategy, stretch, chunk, player, partly)
    if strategy.schedule is None:
        played = full_information(strategy.ensemble, stretch, player)
    elif strategy.options.against == "non-adaptive":
        played = explore_and_exploit(strategy.ensemble, strategy.schedule, stretch, player)
    else:
        played = bandit_reduction(strategy.ensemble, strategy.schedule, stretch, player, reveal)
    stretch.faults.report(strategy.first_instance)
    strategy.rounds += stretch.rounds
    _update_costs(strategy, chunk, opened_boxes(played.outcome) if partly else None)
    return played, stretch


def _with_a_unit(strategy: Strategy, stretch: Stretch, chunk: Chunk, player: Player, partly: bool) -> Stretch:
    """A learner whose costs vary takes its unit from the first ones that it sees, and learns that round in it.

    Until then its stop is the same in every unit, so the boxes that it will open are known before the unit is.
    """
    assert strategy.estimator is not None
    opened = None
    if partly and strategy.schedule is not None:
        weight = player.weights(strategy.schedule, stretch)
        opened = opened_boxes(plan_and_play(strategy, stretch, player, weight).outcome)
    strategy.estimator.find_unit(chunk, opened)
    return dataclasses.replace(as_stretch(strategy, chunk, stretch.samples, stretch.trace), unitless=stretch.unitless)


def _update_costs(strategy: Strategy, played: Chunk, opened: Tensor | None) -> None:
    """Note the costs of the boxes `opened` in the latest rounds, and renew the estimates if that is due."""
    if (estimator := strategy.estimator) is None:
        return
    estimator.observe(played, opened)
    if strategy.rounds == estimator.renewal.next(estimator.since, strategy.rounds - played.values.shape[1]):
        before = estimator.timeline
        ratio = estimator.renew()
        for part in parts(strategy):
            part.rescale(ratio)
        strategy.adapt(before)
