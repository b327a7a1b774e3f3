"""Cutting rounds into stretches, which the algorithms take whole. Results do not depend on where the cuts are."""

import dataclasses
import math
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

from ..problem import host
from ..problem.extras import NO_EXTRAS, Chunk, Extras
from ..problem.stretch import Given, Stretch
from ..stopping.play import opened_boxes
from .experts.base import Observation
from .experts.fixed import FixedPlan
from .feedback.bandit import bandit_reduction
from .feedback.explore_exploit import explore_and_exploit
from .feedback.full import full_information
from .record import Played, summarise
from .state.buffers import parts
from .strategy import Strategy

_ROWS_AT_ONCE = 256  # of features, in all the instances together


def as_stretch(strategy: Strategy, chunk: Chunk, samples: int = 1, trace: bool = False, peek: bool = False) -> Stretch:
    """The next rounds, in the strategy's unit."""
    costs, estimator = strategy.costs, strategy.estimator
    values, constraint, extras = costs.in_units(chunk)
    weight = values.new_full(values.shape[:2], float(not peek))
    given = isinstance(strategy.options.policy, FixedPlan)  # its limits are in the user's units, whatever the costs
    unitless = None if estimator is None or given else estimator.unitless(strategy.rounds)
    drawn = strategy.keys, strategy.rounds, samples, strategy.backend, trace, peek
    charged = (costs.given if chunk.extras.costs is None else chunk.extras.costs).expand(values.shape)
    described = extras, costs.usual, unitless, Given(chunk.values, charged, costs.unit)
    return Stretch(values.contiguous(), weight, constraint, costs.timeline, *drawn, *described)


def blank(
    strategy: Strategy, samples: int = 1, trace: bool = True, extras: Extras[Tensor] = NO_EXTRAS, rounds: int = 1
) -> Stretch:
    """The next rounds with nothing shown: what is planned for them is all that the learner has committed to."""
    values = strategy.like.new_full((len(strategy.keys), rounds, strategy.constraint.n), math.inf)
    return as_stretch(strategy, Chunk(values, strategy.constraint, extras), samples, trace, peek=True)


def play_rounds(
    strategy: Strategy, chunk: Chunk, samples: int = 1, trace: bool = False, reveal: bool = False
) -> Iterator[dict[str, Tensor]]:
    """Play and learn rounds whose extras are expected, and yield the fields of `Rounds` a stretch at a time."""
    first, total = strategy.rounds, chunk.values.shape[1]
    # With bandit feedback, the orders tell which costs were seen.
    partly = strategy.estimator is not None and strategy.schedule is not None and not reveal
    while (done := strategy.rounds - first) < total:
        part = chunk.part(slice(done, int(min(total, strategy.pause() - first))))
        with torch.no_grad():
            stretch = as_stretch(strategy, part, samples, trace or partly)
            if stretch.unitless is not None:
                stretch = _with_a_unit(strategy, stretch, part, _rehearsed(strategy, stretch) if partly else None)
            played = _run(strategy, stretch, reveal)
            fields = summarise(played, stretch, strategy.costs.unit, trace)
            _move_on(strategy, part, opened_boxes(played.outcome) if partly else None)
        if host.pending(~(fields["residual"] <= strategy.options.tol)):
            advice = "use a smaller step_size, a larger tol or float64"
            message = f"a projection missed tol={strategy.options.tol:g} (see .residual); {advice}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        yield fields


def play_frozen(strategy: Strategy, chunk: Chunk, offset: int, samples: int, trace: bool) -> dict[str, Tensor]:
    """Play what has been learned, with the draws of the rounds from `offset` on. Nothing changes, or explores."""
    with torch.no_grad():
        stretch = dataclasses.replace(as_stretch(strategy, chunk, samples, trace), start=strategy.rounds + offset)
        return summarise(_frozen(strategy, stretch), stretch, strategy.costs.unit, trace)


def learn_played(strategy: Strategy, chunk: Chunk, seen: Observation | None) -> None:
    """Learn from rounds that were played live, and that end by `pause`. The totals `seen` are in the user's units."""
    stretch = as_stretch(strategy, chunk, trace=seen is not None)
    opened = None if seen is None or strategy.estimator is None else opened_boxes(seen.outcome)
    if stretch.unitless is not None:
        stretch = _with_a_unit(strategy, stretch, chunk, opened)
    shown = stretch if seen is None else stretch.showing(seen.weight)
    learn_shown(strategy, shown)
    if seen is not None and strategy.schedule is not None:
        totals = seen.outcome.totals
        for amount in (totals.cost, totals.scenario_aware, totals.spent):
            amount /= strategy.costs.unit
        strategy.ensemble.observe(stretch, seen)
        strategy.schedule.observe(shown, totals[:, :, 0], False)
    _move_on(strategy, chunk, opened)


def learn_shown(strategy: Strategy, shown: Stretch) -> None:
    """All that the ensemble learns from a stretch, with nothing played."""
    strategy.ensemble.history.append(shown)
    strategy.ensemble.decide(shown, strategy.ensemble.propose(shown))


def typical_plan(strategy: Strategy) -> tuple[Tensor, Tensor]:
    """The order and the limits [instances, boxes], in the user's units. See `Learner.plan`."""
    order, limits = _typical(strategy, None)
    return order[:, 0], limits[:, 0]


def fractional_order(strategy: Strategy) -> Tensor | None:
    """x [instances, boxes, slots], if it keeps one."""
    x = next(iter(strategy.ensemble.experts.values())).fractional_order(blank(strategy))
    strategy.raise_faults()
    return x


def plans_for(strategy: Strategy, features: Tensor) -> tuple[Tensor, Tensor]:
    """The same [instances, rows, boxes], if the next round had each row of `features` [instances, rows, d]."""
    step = max(1, _ROWS_AT_ONCE // len(features))
    orders, limits = zip(*(_typical(strategy, some) for some in features.split(step, 1)), strict=True)
    return torch.cat(orders, 1), torch.cat(limits, 1)


def _typical(strategy: Strategy, features: Tensor | None) -> tuple[Tensor, Tensor]:
    stretch = blank(strategy, samples=5, rounds=1 if features is None else features.shape[1])
    estimator = strategy.estimator
    costs = None if estimator is None else estimator.usual[:, None].expand(stretch.values.shape).contiguous()
    order, limits = strategy.ensemble.typical(dataclasses.replace(stretch, extras=Extras(costs, None, features)))
    strategy.raise_faults()
    return order, (limits.flatten(1) * strategy.costs.unit).view(order.shape)


def _run(strategy: Strategy, stretch: Stretch, reveal: bool) -> Played:
    if strategy.schedule is None:
        return full_information(strategy.ensemble, stretch)
    if strategy.options.against == "non-adaptive":
        return explore_and_exploit(strategy.ensemble, strategy.schedule, stretch)
    return bandit_reduction(strategy.ensemble, strategy.schedule, stretch, reveal)


def _frozen(strategy: Strategy, stretch: Stretch, explored: Tensor | None = None) -> Played:
    hidden = dataclasses.replace(stretch.showing(torch.zeros_like(stretch.weight)), peek=True)
    decision = strategy.ensemble.decide(hidden, strategy.ensemble.propose(hidden))
    strategy.raise_faults()
    return Played(strategy.ensemble.play(stretch, decision, explored), decision.picks)


def _rehearsed(strategy: Strategy, stretch: Stretch) -> Tensor:
    """The boxes that bandit play is about to open. Without a unit, that does not depend on the unit."""
    assert strategy.schedule is not None
    return opened_boxes(_frozen(strategy, stretch, strategy.schedule.weights(stretch) > 0).outcome)


def _with_a_unit(strategy: Strategy, stretch: Stretch, chunk: Chunk, opened: Tensor | None) -> Stretch:
    """The same round, to be played as before, and learned from in the unit that it shows."""
    assert strategy.estimator is not None
    strategy.estimator.find_unit(chunk, opened)
    return dataclasses.replace(as_stretch(strategy, chunk, stretch.samples, stretch.trace), unitless=stretch.unitless)


def _move_on(strategy: Strategy, played: Chunk, opened: Tensor | None) -> None:
    """Count these rounds, note the costs of the boxes `opened`, and renew the estimates if that is due."""
    start, estimator = strategy.rounds, strategy.estimator
    strategy.rounds += played.values.shape[1]
    strategy.raise_faults()
    if estimator is None:
        return
    estimator.observe(played, opened)
    if strategy.rounds == estimator.renewal.next(estimator.since, start):
        before = estimator.timeline
        ratio = estimator.renew()
        for part in parts(strategy):
            part.rescale(ratio)
        strategy.adapt(before)
