"""Thompson sampling, which `auto` follows with bandit feedback. It learns all that it knows from the boxes opened."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Beliefs, Counts, Forgetting, Plan, Prior, Timeline, expected_by_round
from torchpandora_kernels.records import Totals

from ....problem.checks import wide
from ....problem.randomness import Purpose, as_normal
from ....problem.stretch import Stretch
from ....stopping.play import opened_boxes
from ...learned_stop import LearnedStop, StopTuning, as_expected
from ..base import Context, Expert, Observation, Proposal, positive_costs
from ..contextual.families import Families, FamilyTuning, hashes_of
from ..contextual.linear import LinearModel
from ..contextual.neighbourhood import Cases, Neighbourhood, NeighboursTuning, squashed
from ..contextual.relevance import Relevance
from ..fitted.history import History
from ..optimism.histogram import Change, Histogram, Optimism
from .hit_rates import block_end, by_rate, draw_orders, hit_beliefs, holds_values, rank_boxes
from .posterior import KINDS, Posterior
from .spending import Spending


class ThompsonTuning(NamedTuple):
    """See `auto`."""

    blocks: int
    blocks_with_all: int
    longest: int
    prior_hits: float
    prior_hits_with_costs: float
    surcharge: float
    sharpness: float
    shrinkage: float
    optimism: float
    unproven: float
    fade: float
    stop: StopTuning
    neighbours: NeighboursTuning
    linear: bool
    refits: int
    forgetting: Forgetting | None
    values: Optimism | None = None
    families: FamilyTuning | None = None
    eager_until: float = math.inf


def _noise(stretch: Stretch) -> Tensor:
    """Normal [instances, rounds, kinds]. The first draw of this purpose is the stop's."""
    return as_normal(stretch.draws(Purpose.STOPPING, 1 + len(KINDS))[:, :, 0, 1:])


def _of_kind(stretch: Stretch, kind: str) -> Tensor:
    return torch.full_like(stretch.weight, KINDS.index(kind), dtype=torch.int64)


def _opened(stretch: Stretch, seen: Observation) -> Tensor:
    return stretch.costs.expand(stretch.values.shape) >= 0 if seen.revealed else opened_boxes(seen.outcome)


class ThompsonSampler(Expert):
    """Rank boxes by a draw from the posterior of their hit rates, over their cost.

    Where the boxes hold values, they go by their optimistic indices instead. The search then ends at the next index or
    at the learned stop, whichever comes first: the indices alone are too patient if a round's values rise together.

    Features give a second kind of order, from the hit rates of similar rounds, and advice a third. The kind is drawn by
    Thompson sampling too. What a block of rounds shows takes effect at its end, so that a block is planned at once.
    """

    learns_from_play = True

    def __init__(self, context: Context, tuning: ThompsonTuning) -> None:
        super().__init__()
        self.tuning = tuning
        self.changed_at = context.changed_at
        self.in_force = Posterior(context)
        self.running = Posterior(context)
        self.past: Neighbourhood | None = None
        self.waiting: Neighbourhood | None = None
        self.model: LinearModel | None = None
        self.families: Families | None = None
        self.unpooled: Families | None = None
        self.seen = tuning.values and Histogram(context.like, context.timeline.weights, tuning.values)
        self.adapt(context.timeline, context)

    def adapt(self, before: Timeline, context: Context) -> None:
        for kind, offered in zip(KINDS, (True, context.features, context.advice), strict=True):
            if offered and kind not in self.running.stops:
                tuning = self.tuning.stop._replace(headroom=context.stop.headroom) if kind == "rates" else context.stop
                self.in_force.stops[kind] = LearnedStop(context.like, tuning)
                self.running.stops[kind] = LearnedStop(context.like, tuning)
        if context.features and self.past is None:
            self.past = Neighbourhood(context.like, context.features, 0, self.tuning.neighbours)
            self.waiting = Neighbourhood(context.like, context.features, 0, self.tuning.neighbours)
            if self.tuning.families:
                self.families, self.unpooled = (Families(context.like, self.tuning.families) for _ in range(2))
            if self.tuning.linear:
                self.model = LinearModel(context.like, context.features, self.tuning.neighbours.linear)
        hits = self.tuning.prior_hits_with_costs if context.keeps_costs else self.tuning.prior_hits
        self.prior = Prior(hits, self.tuning.sharpness)
        hinted = len(self.running.stops) > 1
        self.blocks = self.tuning.blocks_with_all if context.keeps_costs and hinted else self.tuning.blocks
        if context.keeps_costs and self.running.spending is None:
            for posterior in (self.in_force, self.running):
                posterior.spending = Spending(context.like, self.tuning.surcharge)
        if context.keeps_costs and self.model is not None and self.running.relevance is None:
            for posterior in (self.in_force, self.running):
                posterior.relevance = Relevance(context.like, self.tuning.neighbours.relevance)
        for rounds in (self.past, self.waiting):
            if rounds is not None and context.keeps_costs and not rounds.keeps_costs:
                rounds.keep_costs(before.weights)

    def block_end(self, start: int) -> int:
        blocks = self.blocks if start - self.changed_at < self.tuning.eager_until else self.tuning.blocks_with_all
        return block_end(start, self.changed_at, blocks, self.tuning.longest)

    def plan(self, stretch: Stretch, history: History) -> Proposal:
        orders, indices, t = {}, None, self.block_end(stretch.start)
        if self.in_force.may_ignore(stretch.extras.features):
            beliefs, indices = self._without_features(stretch)
            orders["rates"] = stretch.backend.run(draw_orders, beliefs, stretch)
        if stretch.extras.features is not None:
            rates, costs, beliefs = self._beliefs(stretch)
            informed = beliefs._replace(mean=self._by_features(stretch, rates, costs))
            orders["neighbours"] = stretch.backend.run(draw_orders, informed, stretch)
        if stretch.extras.advice is not None:
            orders["advice"] = stretch.extras.advice.argsort(dim=-1, descending=True, stable=True).int()[:, :, None]
        first, *others = orders
        order, (line, ceiling) = orders[first], self.in_force.stops[first].tried(stretch, t)
        if first != "rates":  # whose stop has seen the most prices
            ceiling = self.in_force.stops["rates"].ceiling.expand(ceiling.shape)
        if others:
            kinds = self.in_force.cheapest_kind(stretch.shared(_noise), orders)
        else:
            kinds = stretch.shared(_of_kind, first)
        for kind in others:
            chosen = kinds == KINDS.index(kind)
            order = orders[kind].where(chosen[..., None, None], order)
            line = self.in_force.stops[kind].tried(stretch, t).line.where(chosen, line)
            indices = None if indices is None else expected_by_round(stretch).where(chosen[..., None], indices)
        return Proposal([as_expected(line, order, stretch)._replace(ceiling=ceiling, indices=indices)], kinds=kinds)

    def _without_features(self, stretch: Stretch) -> tuple[Beliefs, Tensor | None]:
        """See `rank_boxes`. With the beliefs come the `Plan.indices` of their orders."""
        if self.seen is None:
            return self._beliefs(stretch)[2], None
        counts, costs = self.in_force.as_tuple(Counts), self._costs(stretch)
        given = counts, costs, stretch.expected, self.prior, self.seen.indices, stretch.rank
        mean, shape, limits = stretch.backend.run(rank_boxes, *given)
        later = self._later(costs)
        later = later.masked_fill(holds_values(counts), 1) if len(later) else later
        limits = limits[:, None] if stretch.available is None else limits[:, None].where(stretch.available, 0)
        return Beliefs(mean[:, None], shape, later), limits

    def typical(self, blank: Stretch, history: History) -> list[Plan]:
        (means, _, later), indices = self._without_features(blank)
        stop = self.in_force.stops["rates"].leader(blank)
        if blank.extras.features is not None:
            offered = KINDS[:2] if self.in_force.may_ignore(blank.extras.features) else KINDS[1:2]
            helps = self.in_force.cheapest_kind(blank.weight[..., None] * 0, offered) > 0
            means = self._by_features(blank, *self._beliefs(blank)[:2]).where(helps[..., None], means)
            stop = stop._replace(line=self.in_force.stops["neighbours"].leader(blank).line.where(helps, stop.line))
            indices = None if indices is None else expected_by_round(blank).where(helps[..., None], indices)
        return [Plan(by_rate(means[:, :, None], later), indices=indices, **stop._asdict())]

    def _costs(self, stretch: Stretch) -> Tensor:
        spending = self.in_force.spending
        return positive_costs(stretch) if spending is None else spending.costs(positive_costs(stretch))

    def _beliefs(self, stretch: Stretch) -> tuple[Tensor, Tensor, Beliefs]:
        """Each box's mean hit rate, its cost, and a Gamma distribution that varies as the rate's posterior does."""
        costs = self._costs(stretch)
        rates, shape = hit_beliefs(self.in_force.as_tuple(Counts), costs, self.prior)
        return rates, costs, Beliefs((rates / costs)[:, None], shape, self._later(costs))

    def _later(self, costs: Tensor) -> Tensor:
        spending = self.in_force.spending
        return costs[:0] if spending is None else spending.after_a_miss(costs, self.prior.hits)

    def _by_features(self, stretch: Stretch, own: Tensor, usual: Tensor) -> Tensor:
        """Hits over cost [instances, rounds, boxes]: the geometric mean of the neighbours' and the linear model's.

        Both lean towards each box's `own` hit rate and `usual` cost, and further until the features have proved useful.
        A round whose features have been seen before goes by the whole past of that family instead.
        """
        assert self.past is not None
        overall = (own / usual)[:, None]
        if (spending := self.in_force.spending) is not None:
            # In set cover a box that lost a tie has no hit, but it would have served had it been tried first.
            own = own.where(holds_values(self.in_force.as_tuple(Counts)), spending.rates(self.prior.hits).to(own.dtype))
        near, shrinkage = self.past.near(squashed(stretch), stretch.backend), self.tuning.shrinkage
        if near.shares is None:
            marks = near.pick(near.past.rows)
            hits, misses = (((marks == mark) * near.weights[..., None]).sum(2) for mark in (1, -1))
            costs = (hits + misses) * usual[:, None]
        else:
            assert near.past.costs is not None
            seen = torch.cat([near.past.rows.clamp(min=0), near.past.costs], -1).to(wide(own.device))
            hits, costs = (near.shares.to(seen.dtype) @ seen).to(own.dtype).chunk(2, -1)
        imagined = shrinkage if near.shares is None else shrinkage / self.tuning.optimism
        rates = hits.add(own[:, None], alpha=shrinkage) / costs.add(usual[:, None], alpha=imagined)
        if self.model is not None:
            rates = (rates * self.model.rates(near.standard, own, usual)).sqrt()
        if self.in_force.relevance is not None:
            plain = (own / usual)[:, None]
            rates = rates.where(
                self.in_force.relevance.shown()[..., None], plain * (rates / plain) ** self.tuning.unproven
            )
        if self.families is None or self.families.is_empty:
            return rates
        pooled, rounds = self.families.rates(hashes_of(stretch), own, usual, overall)
        return pooled.where(rounds > 0, rates)

    def observe(self, stretch: Stretch, seen: Observation, followed: Tensor) -> None:
        assert seen.kinds is not None
        for kind, stop in self.running.stops.items():
            counted = followed & (seen.kinds == KINDS.index(kind)) if len(self.running.stops) > 1 else followed
            stop.observe(stretch, seen.outcome, counted, seen.revealed)
        costs = None
        if self.running.spending is not None:
            costs = self.running.spending.count(stretch, None if seen.revealed else seen.outcome, self._costs(stretch))
        if stretch.extras.features is not None or stretch.extras.advice is not None:
            self._judge_hints(stretch, seen, followed, costs)
        self._count(stretch, seen)
        if stretch.numbers.stop == self.block_end(stretch.start):
            self._end_block(stretch)

    def _judge_hints(self, stretch: Stretch, seen: Observation, followed: Tensor, costs: Tensor | None) -> None:
        """Learn from rounds that came with features or advice. `costs` are those that were seen, where they vary."""
        totals, explored = seen.outcome.totals[:, :, 0], seen.weight > 0
        price = totals.cost - totals.spent
        solved = price < math.inf
        if stretch.extras.features is not None:
            marks = self.in_force.marks(stretch, _opened(stretch, seen) if costs is None else costs >= 0)
            paid = None if costs is None else costs.clamp(min=0)
            self._keep(Cases(squashed(stretch), marks, price.where(solved, 0), solved, paid))
            if self.unpooled is not None:
                self.unpooled.append(hashes_of(stretch), solved, marks != 0, marks > 0, stretch.costs)
        self.running.record(seen, followed & solved & (seen.revealed or ~explored), self.in_force)

    def _keep(self, cases: Cases) -> None:
        """Hold rounds for the end of the block, and see whether the linear model foretold them."""
        assert self.past is not None and self.waiting is not None
        self.waiting.append(cases)
        if self.running.relevance is not None and self.model is not None and cases.costs is not None:
            standard, hits = self.past.standard(cases.features), cases.rows.clamp(min=0)
            self.running.relevance.add(
                self.model.agreement(standard, cases.rows != 0, hits, cases.costs) * cases.usable
            )

    def _end_block(self, stretch: Stretch) -> None:
        """Forget a little, and put what the block showed in force."""
        end, tuning = stretch.numbers.stop, self.tuning
        if len(self.running.stops) > 1:
            for record in (self.running.rounds, self.running.paid, self.running.squares):
                record *= tuning.fade
        change = None
        if tuning.forgetting and end - self.changed_at > tuning.forgetting.start:
            changed, moved = self.running.forget(self.in_force, tuning.forgetting, stretch)
            for kind in self.running.stops.keys() - {"rates"}:  # as `forget_hits` did with that one
                self.running.stops[kind].costs.masked_fill_(changed[:, None], 0)
            if self.running.spending is not None:
                self.running.spending.fade(tuning.forgetting.most(changed[:, None]))
            change = Change(changed, moved, self.running.floor_of_one(stretch))
        self.in_force.become(self.running)
        if self.seen is not None:
            self.seen.fit(stretch, self._costs(stretch), end - self.changed_at, change)
        if self.past is None or self.waiting is None:
            return
        if self.families is not None and self.unpooled is not None:
            self.families.absorb(self.unpooled)
        self.past.absorb(self.waiting)
        if self.model is None:
            self.past.standardise()
        elif end == block_end(end - 1, self.changed_at, tuning.refits, 4 * tuning.longest):
            self.past.standardise()
            features, marks, _, usable, costs = self.past.cases
            seen = (marks != 0) & usable[..., None]
            turned_over = end - self.changed_at > tuning.neighbours.window
            self.model.fit(self.past.standard(features), seen, marks.clamp(min=0), costs, turned_over)

    def _count(self, stretch: Stretch, seen: Observation) -> None:
        if seen.revealed:
            # With every value shown, a tie is selected by its box's number, so all useful boxes count as hits.
            useful = self.in_force.marks(stretch, _opened(stretch, seen)) > 0
            hits = self.running.hits + (useful & stretch.usable[..., None]).sum(1)
            self.running.count(stretch, None, self.in_force, self.in_force.floor_of_one(stretch))
            self.running.hits.copy_(hits)
            if self.seen is not None:
                self.seen.count(stretch, None)
            return
        outcome = seen.outcome
        if stretch.extras.advice is not None:
            # A box that is opened only when it is advised seems far better than it is, so those rounds go uncounted.
            counted = (seen.kinds != KINDS.index("advice")) | (seen.weight > 0)
            outcome = outcome._replace(totals=Totals(outcome.totals.packed.where(counted[..., None, None], 0)))
        self.running.count(stretch, outcome, self.in_force, self.in_force.floor_of_one(stretch))
        if self.seen is not None:
            self.seen.count(stretch, outcome)
