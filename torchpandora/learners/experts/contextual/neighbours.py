"""Greedy on the past rounds with the most similar features."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan, Timeline, expected_by_round

from ....problem import host
from ....problem.stretch import Stretch
from ..base import Context, Proposal, positive_costs
from ..fitted.history import History
from ..fitted.weighted_greedy import serving, weighted, weighted_greedy
from .base import Contextual
from .families import Families, FamilyTuning, hashed, hashes_of
from .linear import LinearModel
from .neighbourhood import Cases, Near, Neighbourhood, NeighboursTuning, squashed
from .relevance import NeighbourRelevance, forecast


def _cases(stretch: Stretch) -> Cases:
    """A row says how far each value is above the dearest one selected."""
    rows, usable = stretch.shortfalls, stretch.usable
    prices, costs = stretch.survey.cheapest.where(usable, 0), stretch.costs.clamp(min=0).expand(rows.shape)
    return Cases(squashed(stretch), rows, prices, usable, costs)


def _cap(stretch: Stretch, tuning: NeighboursTuning) -> float:
    """A box that is far dearer than the rest does not count in the cost of every box."""
    timeline = stretch.timeline
    return tuning.cap * (timeline.edges[-1] if timeline.truer is None else timeline.shape[0])


def _greedy_scores(rows: Tensor, weights: Tensor, stretch: Stretch, tuning: NeighboursTuning) -> Tensor:
    """Scores that fall in greedy's order: next comes the box that lowers the neighbours' values most, for its cost."""
    rank, n = stretch.constraint.rank, rows.shape[-1]
    depth = min(n - 1, 2 * rank + tuning.depth, 64)
    rows = (rows / _cap(stretch, tuning)).clamp(max=1)
    level = torch.ones_like(weights[..., None])
    # A box's turn counts down from `depth`, and is 0 until it is placed. One that is absent takes no place.
    turn = rows.new_zeros(*rows.shape[:2], n).masked_fill(expected_by_round(stretch) == 0, math.nan)
    for place in range(depth + 1):
        falls = (level - rows).clamp(min=0)
        gains = (falls * weights[..., None]).sum(2) / stretch.timeline.weights[:, None]
        if place < depth:
            box = gains.where(turn == 0, -1).argmax(-1, keepdim=True)
            turn = turn.scatter(-1, box, turn.gather(-1, box).where(turn.gather(-1, box) != 0, depth - place))
            level = level - (1 - tuning.keep) / rank * falls.gather(-1, box[:, :, None].expand(level.shape))
    # Free boxes come first, and where absent ones come does not matter.
    return (gains / (1 + gains)).where(turn == 0, 1 + turn).nan_to_num(math.inf)


def _scores_with_costs(near: Near, usual: Tensor, stretch: Stretch, tuning: NeighboursTuning) -> Tensor:
    """The same, where each neighbour has its own costs."""
    assert near.shares is not None and near.past.costs is not None
    rows = (near.past.rows / _cap(stretch, tuning)).clamp(max=1)
    available = stretch.extras.available
    usual = usual[:, None] if available is None else usual[:, None].where(available, math.inf)
    past = weighted(rows, near.past.costs, near.shares, usual, tuning.with_costs)
    order = stretch.backend.run(weighted_greedy, past, serving(stretch.constraint.rank, tuning.with_costs))
    return -order.argsort(-1)


class NeighbourPlans(NamedTuple):
    """See `Neighbours`."""

    neighbours: NeighboursTuning
    linear: bool
    families: FamilyTuning | None = None


class _Verdict(NamedTuple):
    """What the past says of some rounds. Each is [instances, rounds, ...]."""

    scores: Tensor
    level: Tensor  # a forecast of ln(1 + cheapest price)
    rates: Tensor  # by the linear model; no boxes without one


class Neighbours(Contextual):
    """Order the boxes by what they held in the nearest past rounds, whose prices also set the scale of the stop.

    With `linear`, a second plan ranks them by a linear model of the same past rounds. It has the same stop.
    With `families`, a round whose like has nearly left the window goes by all the past rounds with its features.
    Where costs vary, both are trusted only while the features have been seen to tell something.
    """

    needs = "features"
    per_box = {**Contextual.per_box, "hit_rates": 0.5}

    def __init__(self, context: Context, plans: NeighbourPlans) -> None:
        super().__init__(context)
        self.plans, self.tuning = plans, plans.neighbours
        self.keep(plans.linear, hit_rates=torch.full_like(context.like, 0.5))
        self._begin(context)
        self.adapt(context.timeline, context)

    def _begin(self, context: Context) -> None:
        """With no past, for this many features."""
        like, d, (tuning, linear, families) = context.like, context.features, self.plans
        self.past = Neighbourhood(like, d, math.inf, tuning)
        self.past.in_cost_units += ("rows",)
        self.model = LinearModel(like, d, tuning.linear) if linear else None
        self.families = families and Families(like, families)
        self.relevance: NeighbourRelevance | None = None

    def adapt(self, before: Timeline, context: Context) -> None:
        if context.features != self.past.features.shape[-1]:  # the first have come in
            self._begin(context)
        if context.keeps_costs and not self.past.keeps_costs:
            self.past.keep_costs(before.weights)
            self.relevance = NeighbourRelevance(context.like, self.tuning.relevance)
            self.keep(costs=before.weights.expand(context.like.shape).clone())
            self.in_cost_units, self.per_box = ("costs",), {**self.per_box, "costs": 1}

    def _usual(self, stretch: Stretch) -> Tensor:
        """What each box costs when it is there, [instances or 1, boxes]."""
        return positive_costs(stretch) if self.relevance is None else self.costs

    def _with_features(self, stretch: Stretch) -> Stretch:
        """In rounds that come with none, each is missing."""
        if stretch.extras.features is not None:
            return stretch
        missing = stretch.values.new_full((*stretch.weight.shape, self.past.features.shape[-1]), math.nan)
        return dataclasses.replace(stretch, extras=stretch.extras._replace(features=missing))

    def plan(self, blank: Stretch, history: History) -> Proposal:
        blank = self._with_features(blank)
        # A single round is searched as `update` would search it, so that ties fall the same way.
        cases = _cases(blank)
        verdict = self._verdict(
            self.past.near(cases.features, blank.backend, cases if blank.rounds == 1 else None), blank
        )
        plans = self._plans(self.planned(verdict.scores, blank, foretold=verdict.level), verdict)
        return Proposal(plans, trusted=None if self.relevance is None else self.relevance.shown())

    def update(self, shown: Stretch, history: History) -> Proposal:
        shown = self._with_features(shown)
        verdicts, forecasts, rounds = [], [], _cases(shown)
        for some, renewed in self.past.pieces(shown):
            cases = rounds.part(some)
            near = self.past.near(cases.features, shown.backend, cases)
            verdicts.append(self._verdict(near, shown.part(some)))
            forecasts += [] if self.relevance is None else [forecast(near)]
            self.past.append(cases)
            if renewed:
                self.past.standardise()
                self._refit(shown)
        verdict = _Verdict(*(torch.cat(pieces, 1) for pieces in zip(*verdicts, strict=True)))
        plans = self._plans(self.learned(verdict.scores, shown, foretold=verdict.level), verdict)
        if self.relevance is None:
            return Proposal(plans)
        return Proposal(plans, trusted=self.relevance.scored(torch.cat(forecasts, 1), rounds))

    def _verdict(self, near: Near, stretch: Stretch) -> _Verdict:
        weights, usual = near.weights, self._usual(stretch)
        if self.relevance is None:
            weights = weights.add(weights > 0, alpha=self.tuning.flat / self.tuning.nearest)
            scores = _greedy_scores(near.pick(near.past.rows), weights, stretch, self.tuning)
        else:
            scores = _scores_with_costs(near, usual, stretch, self.tuning)
        prices = near.pick(near.past.prices[..., None])[..., 0]
        level = (prices.log1p() * weights).sum(-1) / weights.sum(-1).clamp(min=1e-9)
        rates = scores[..., :0] if self.model is None else self.model.rates(near.standard, self.hit_rates, usual)
        if self.families is None or self.families.is_empty:
            return _Verdict(scores, level, rates)
        pooled, rounds = self.families.rates(
            hashes_of(stretch), self.hit_rates, usual, (self.hit_rates / usual)[:, None]
        )
        equal = (near.distances == 0).sum(-1, keepdim=True)
        rare = (equal < self.families.tuning.few) & (equal < rounds)
        return _Verdict(pooled.where(rare, scores), level, pooled.where(rare, rates))

    def _plans(self, plan: Plan, verdict: _Verdict) -> list[Plan]:
        if self.model is None:
            return [plan]
        by_rate = verdict.rates.argsort(dim=-1, descending=True, stable=True)
        return [plan, plan._replace(order=by_rate.int()[:, :, None])]

    def _refit(self, stretch: Stretch) -> None:
        """A hit is a value within one opening of the selection. A box that cost nothing and failed was absent."""
        if self.model is None:
            return
        features, rows, _, usable, costs = self.past.cases
        hits, seen = (rows <= 1).to(rows.dtype), usable[..., None].expand(rows.shape)
        seen = seen if costs is None else seen & ((costs > 0) | (rows < math.inf))
        count = seen.sum(1) + 1
        self.hit_rates = ((hits * seen).sum(1) + 0.5) / count
        if costs is not None:
            self.costs = ((costs * seen).sum(1) + positive_costs(stretch)) / count
        self.model.fit(self.past.standard(features), seen, hits, costs)
        if self.families is None or usable.shape[1] < self.tuning.window:
            return
        # The window has just turned over. Features that never repeat in it make no families.
        hashes = hashed(features)
        if host.pending(repeat := (hashes.sort(1).values.diff(dim=1) == 0).any(1, keepdim=True)):
            costs = positive_costs(stretch)[:, None] if costs is None else costs
            self.families.append(hashes, usable & repeat, seen, hits > 0, costs)
            self.families.pool()

    def typical(self, blank: Stretch, history: History) -> list[Plan]:
        return super().typical(blank, history) * len(self.candidates)
