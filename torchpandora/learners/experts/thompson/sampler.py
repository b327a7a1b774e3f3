"""Thompson sampling, which `auto` follows with bandit feedback. It learns all that it knows from the boxes opened."""

import math
from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchpandora_kernels.arguments import Beliefs, Plan, Timeline
from torchpandora_kernels.constants import LOG_STEPS, OWN
from torchpandora_kernels.records import Totals

from ....problem.checks import wide
from ....problem.randomness import Purpose, as_normal
from ....problem.stretch import Stretch
from ....stopping.play import opened_boxes
from ...learned_stop import LearnedStop, StopTuning, tried_limits
from ...state import running, sums
from ..base import Context, Expert, Observation, Proposal, positive_costs
from ..contextual.linear import LinearModel
from ..contextual.neighbourhood import Cases, Neighbourhood, NeighboursTuning, squashed
from ..contextual.relevance import Relevance
from ..fitted.history import History
from .hit_rates import Forgetting, HitCounts, block_end, by_rate, draw_orders
from .spending import Spending

KINDS = ("rates", "neighbours", "advice")  # of order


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


def _draws(stretch: Stretch) -> Tensor:
    """Uniform [instances, rounds, 1 + kinds]: one for the stop, and one for each kind."""
    return stretch.draws(Purpose.STOPPING, 1 + len(KINDS))[:, :, 0]


def _noise(stretch: Stretch) -> Tensor:
    return as_normal(_draws(stretch)[..., 1:])


def _opened(stretch: Stretch, seen: Observation) -> Tensor:
    return stretch.costs.expand(stretch.values.shape) >= 0 if seen.revealed else opened_boxes(seen.outcome)


class Posterior(HitCounts):
    """The hit counts and, for each kind of order, a learned stop and a fading record of what it has paid."""

    in_cost_units = ("paid",)
    rounds: Tensor  # [instances, kinds]
    paid: Tensor  # above the floor
    squares: Tensor  # of those costs

    def __init__(self, context: Context) -> None:
        super().__init__(context.like)
        self.keep(**{name: sums(context.like, len(KINDS)) for name in ("rounds", "paid", "squares")})
        self.stops: dict[str, LearnedStop] = nn.ModuleDict()  # type: ignore[assignment]
        self.spending: Spending | None = None
        self.relevance: Relevance | None = None

    def rescale(self, ratio: Tensor) -> None:
        super().rescale(ratio)
        self.squares *= ratio[:, None] ** 2


class ThompsonSampler(Expert):
    """Rank boxes by a draw from the posterior of their hit rates, over their cost.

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
        self.adapt(context.timeline, context)

    def adapt(self, before: Timeline, context: Context) -> None:
        for kind, offered in zip(KINDS, (True, context.features, context.advice), strict=True):
            if offered and kind not in self.running.stops:
                tuning = self.tuning.stop if kind == "rates" else context.stop
                self.in_force.stops[kind] = LearnedStop(context.like, tuning)
                self.running.stops[kind] = LearnedStop(context.like, tuning)
        if context.features and self.past is None:
            self.past = Neighbourhood(context.like, context.features, 0, self.tuning.neighbours)
            self.waiting = Neighbourhood(context.like, context.features, 0, self.tuning.neighbours)
            if self.tuning.linear:
                self.model = LinearModel(context.like, context.features, self.tuning.neighbours.linear)
        self.prior_hits = self.tuning.prior_hits_with_costs if context.keeps_costs else self.tuning.prior_hits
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
                rounds.keep_costs(before.table)

    def block_end(self, start: int) -> int:
        return block_end(start, self.changed_at, self.blocks, self.tuning.longest)

    def plan(self, stretch: Stretch, history: History) -> Proposal:
        rates, costs, beliefs = self._beliefs(stretch)
        orders = {"rates": stretch.backend.run(draw_orders, beliefs, stretch)}
        if stretch.extras.features is not None:
            informed = beliefs._replace(mean=self._by_features(stretch, rates, costs))
            orders["neighbours"] = stretch.backend.run(draw_orders, informed, stretch)
        if stretch.extras.advice is not None:
            orders["advice"] = stretch.extras.advice.argsort(dim=-1, descending=True, stable=True).int()[:, :, None]
        order = orders["rates"]
        line, ceiling = self.in_force.stops["rates"].leader(stretch)
        kinds = torch.zeros_like(ceiling, dtype=torch.int64)
        if len(orders) > 1:
            kinds = self._kinds(stretch.shared(_noise), orders)
        for kind in orders.keys() - {"rates"}:
            chosen = kinds == KINDS.index(kind)
            order = orders[kind].where(chosen[..., None, None], order)
            line = self.in_force.stops[kind].leader(stretch).line.where(chosen, line)
        draws = _draws(stretch)[..., 0]
        limits = tried_limits(line, order, draws, stretch, self.block_end(stretch.start), self.tuning.stop)
        return Proposal([Plan(order, limits, OWN, ceiling=ceiling)], kinds=kinds)

    def typical(self, blank: Stretch, history: History) -> list[Plan]:
        rates, costs, (means, _, later) = self._beliefs(blank)
        stop = self.in_force.stops["rates"].leader(blank)
        if blank.extras.features is not None:
            helps = self._kinds(blank.weight[..., None] * 0, ("rates", "neighbours")) > 0
            means = self._by_features(blank, rates, costs).where(helps[..., None], means)
            stop = stop._replace(line=self.in_force.stops["neighbours"].leader(blank).line.where(helps, stop.line))
        return [Plan(by_rate(means[:, :, None], later), **stop._asdict())]

    def _costs(self, stretch: Stretch) -> Tensor:
        spending = self.in_force.spending
        return positive_costs(stretch) if spending is None else spending.costs(positive_costs(stretch))

    def _beliefs(self, stretch: Stretch) -> tuple[Tensor, Tensor, Beliefs]:
        """Each box's mean hit rate, its cost, and a Gamma distribution that varies as the rate's posterior does."""
        hits = self.in_force.hits.to(stretch.values.dtype) + self.prior_hits
        total = self.in_force.opened.to(hits.dtype) + (self.prior_hits + 1)
        rates, costs, spending = hits / total, self._costs(stretch), self.in_force.spending
        shape = self.tuning.sharpness * hits * (total + 1) / (total - hits)
        later = hits[:0] if spending is None else spending.after_a_miss(costs, self.prior_hits)
        return rates, costs, Beliefs((rates / costs)[:, None], shape, later)

    def _by_features(self, stretch: Stretch, own: Tensor, usual: Tensor) -> Tensor:
        """Hits over cost [instances, rounds, boxes]: the geometric mean of the neighbours' and the linear model's.

        Both lean towards each box's `own` hit rate and `usual` cost, and further until the features have proved useful.
        """
        assert self.past is not None
        if (spending := self.in_force.spending) is not None:
            # In set cover a box that lost a tie has no hit, but it would have served had it been tried first.
            is_cover = self.in_force.log_values.sum(-1, keepdim=True) == 0
            own = spending.rates(self.prior_hits).to(own.dtype).where(is_cover, own)
        near, shrinkage = self.past.near(squashed(stretch)), self.tuning.shrinkage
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
        if self.in_force.relevance is None:
            return rates
        plain = (own / usual)[:, None]
        return rates.where(self.in_force.relevance.shown()[..., None], plain * (rates / plain) ** self.tuning.unproven)

    def _kinds(self, noise: Tensor, offered: Collection[str]) -> Tensor:
        """The kind whose mean cost, drawn from a normal posterior with a pooled variance, is least.

        Where costs vary, a few timeouts would decide that, so features are always used: see `_by_features`.
        """
        rounds, paid, squares = (
            part[:, None] for part in (self.in_force.rounds, self.in_force.paid, self.in_force.squares)
        )
        count = rounds.sum(-1, keepdim=True)
        mean = paid.sum(-1, keepdim=True) / count.clamp(min=1)
        scatter = squares.addcdiv(paid**2, rounds.clamp(min=1e-9), value=-1).clamp(min=0).sum(-1, keepdim=True)
        variance = (scatter.addcmul(mean, mean) + 1e-9) / (count + 1)
        weight = rounds + 0.1  # a tenth of a round at the mean of all
        drawn = (paid.add(mean, alpha=0.1) / weight).addcmul((variance / weight).sqrt(), noise)
        for kind in set(KINDS) - set(offered):
            drawn[..., KINDS.index(kind)].fill_(math.inf)
        if self.in_force.relevance is not None and "neighbours" in offered:
            drawn[..., KINDS.index("rates")].fill_(math.inf)
        return drawn.argmin(-1)

    def observe(self, stretch: Stretch, seen: Observation, followed: Tensor) -> None:
        assert seen.kinds is not None
        totals, explored = seen.outcome.totals[:, :, 0], seen.weight > 0
        price = totals.cost - totals.spent
        for kind, stop in self.running.stops.items():
            stop.observe(stretch, seen.outcome, followed & (seen.kinds == KINDS.index(kind)), seen.revealed)
        solved, costs = price < math.inf, None
        if self.running.spending is not None:
            costs = self.running.spending.count(stretch, None if seen.revealed else seen.outcome, self._costs(stretch))
        if stretch.extras.features is not None:
            marks = self._marks(stretch, _opened(stretch, seen) if costs is None else costs >= 0)
            paid = None if costs is None else costs.clamp(min=0)
            self._keep(Cases(squashed(stretch), marks, price.where(solved, 0), solved, paid))
        if stretch.extras.features is not None or stretch.extras.advice is not None:
            self._record(seen, followed & solved & (seen.revealed or ~explored))
        self._count(stretch, seen)
        if stretch.numbers.stop == self.block_end(stretch.start):
            self._end_block(stretch)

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
        if tuning.forgetting and end - self.changed_at > tuning.forgetting.start:
            changed = self.running.forget(self.in_force, tuning.forgetting)
            for stop in self.running.stops.values():  # the old stop may end a search before the box that is now good
                stop.costs.masked_fill_(changed, 0)
            if self.running.spending is not None:
                self.running.spending.fade(tuning.forgetting.most(changed))
        self.in_force.become(self.running)
        if self.past is None or self.waiting is None:
            return
        self.past.absorb(self.waiting)
        if self.model is None:
            self.past.standardise()
        elif end == block_end(end - 1, self.changed_at, tuning.refits, 4 * tuning.longest):
            self.past.standardise()
            features, marks, _, usable, costs = self.past.cases
            seen = (marks != 0) & usable[..., None]
            turned_over = end - self.changed_at > tuning.neighbours.window
            self.model.fit(self.past.standard(features), seen, marks.clamp(min=0), costs, turned_over)

    def _floor(self, stretch: Stretch) -> Tensor:
        """The floor of one box's value, [instances]; inf until a price has been seen."""
        return self.in_force.stops["rates"].floor / stretch.constraint.rank

    def _marks(self, stretch: Stretch, opened: Tensor) -> Tensor:
        """[instances, rounds, boxes]: 1 for a box that was useful among those opened, −1 for the others opened."""
        values = stretch.values.where(opened, math.inf)
        level = self.in_force.log_values.sum(-1) / (self.in_force.selected.sum(-1).clamp(min=1) * LOG_STEPS)
        typical = self._floor(stretch) + level.exp()
        hit = stretch.constraint.useful(values) & (values <= typical[:, None, None])
        return (2 * hit - 1).to(values.dtype) * opened

    def _count(self, stretch: Stretch, seen: Observation) -> None:
        if seen.revealed:
            # With every value shown, a tie is selected by its box's number, so all useful boxes count as hits.
            useful = self._marks(stretch, _opened(stretch, seen)) > 0
            hits = self.running.hits + (useful & stretch.usable[..., None]).sum(1)
            self.running.count(stretch, None, self.in_force, self._floor(stretch))
            self.running.hits.copy_(hits)
            return
        outcome = seen.outcome
        if stretch.extras.advice is not None:
            # A box that is opened only when it is advised seems far better than it is, so those rounds go uncounted.
            counted = (seen.kinds != KINDS.index("advice")) | (seen.weight > 0)
            outcome = outcome._replace(totals=Totals(outcome.totals.packed.where(counted[..., None, None], 0)))
        self.running.count(stretch, outcome, self.in_force, self._floor(stretch))

    def _record(self, seen: Observation, counted: Tensor) -> None:
        """Add the `counted` rounds' costs to their kinds. As in the mixture, a selection counts up to the ceiling."""
        assert seen.kinds is not None
        totals, stop = seen.outcome.totals[:, :, 0], self.in_force.stops["rates"]
        cost = totals.spent + (totals.cost - totals.spent - stop.floor[:, None]).clamp(0, stop.headroom)
        mine = (seen.kinds[..., None] == torch.arange(len(KINDS), device=cost.device)) & counted[..., None]
        paid = cost[..., None].to(self.running.paid.dtype).where(mine, 0)
        self.running.rounds.copy_(running(self.running.rounds, mine)[:, -1])
        self.running.paid.copy_(running(self.running.paid, paid)[:, -1])
        self.running.squares.copy_(running(self.running.squares, paid**2)[:, -1])
