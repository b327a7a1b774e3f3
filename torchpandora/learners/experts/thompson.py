"""Thompson sampling, which `auto` follows with bandit feedback. It learns all that it knows from the boxes opened."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchpandora_kernels.arguments import Beliefs, Plan, Timeline
from torchpandora_kernels.constants import LOG_STEPS, OWN
from torchpandora_kernels.records import Totals

from ...problem.randomness import Purpose, as_normal
from ...problem.stretch import Stretch
from ...stopping.play import opened_boxes
from ..learned_stop import LearnedStop, StopTuning, tried_limits
from ..state.buffers import running, sums
from .base import Context, Expert, Observation, Proposal
from .history import History
from .hit_rates import HitCounts, block_end, draw_orders, drawn_rates
from .neighbourhood import Cases, Neighbourhood, NeighboursTuning, squashed

KINDS = ("rates", "neighbours", "advice")  # of order


class ThompsonTuning(NamedTuple):
    """See `auto`."""

    blocks: int
    prior_hits: float
    sharpness: float
    shrinkage: float
    fade: float
    stop: StopTuning
    neighbours: NeighboursTuning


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

    def rescale(self, ratio: Tensor) -> None:
        super().rescale(ratio)
        self.squares *= ratio[:, None] ** 2


class ThompsonSampler(Expert):
    """Rank boxes by a draw from the posterior of their hit rates, over their cost.

    Features give a second kind of order, from the hit rates of similar rounds, and advice a third. The kind is drawn by
    Thompson sampling too. What a block of rounds shows takes effect at its end, so that a block is planned at once.
    """

    learns_from_play = plans_blocks = True

    def __init__(self, context: Context, tuning: ThompsonTuning) -> None:
        super().__init__()
        self.tuning = tuning
        self.changed_at = context.changed_at
        self.in_force = Posterior(context)
        self.running = Posterior(context)
        self.past: Neighbourhood | None = None
        self.waiting: Neighbourhood | None = None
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

    def block_end(self, start: int) -> int:
        return block_end(start, self.changed_at, self.tuning.blocks)

    def propose(self, stretch: Stretch, history: History) -> Proposal:
        orders = {"rates": stretch.backend.run(draw_orders, self._beliefs(stretch), stretch)}
        if stretch.extras.features is not None:
            orders["neighbours"] = self._by_neighbours(stretch.extras.features, stretch)
        if stretch.extras.advice is not None:
            orders["advice"] = stretch.extras.advice.argsort(dim=-1, descending=True, stable=True).int()[:, :, None]
        draws = stretch.draws(Purpose.STOPPING, 1 + len(KINDS))[:, :, 0]
        order = orders["rates"]
        line, ceiling = self.in_force.stops["rates"].leader(stretch)
        kinds = (
            torch.zeros_like(ceiling, dtype=torch.int64) if len(orders) == 1 else self._kinds(draws[..., 1:], orders)
        )
        for kind in orders.keys() - {"rates"}:
            chosen = kinds == KINDS.index(kind)
            order = orders[kind].where(chosen[..., None, None], order)
            line = self.in_force.stops[kind].leader(stretch).line.where(chosen, line)
        limits = tried_limits(line, order, draws[..., 0], stretch, self.block_end(stretch.start), self.tuning.stop)
        return Proposal([Plan(order, limits, OWN, ceiling=ceiling)], notes=kinds)

    def typical(self, blank: Stretch, history: History) -> list[Plan]:
        order = self._beliefs(blank).mean.argsort(dim=-1, descending=True, stable=True)
        return [Plan(order[:, None, None], **self.in_force.stops["rates"].leader(blank)._asdict())]

    def _rates(self, like: Tensor) -> Beliefs:
        """Each box's mean hit rate, and the shape of a Gamma distribution that varies as its Beta posterior does."""
        hits = self.in_force.hits.to(like.dtype) + self.tuning.prior_hits
        total = self.in_force.opened.to(like.dtype) + (self.tuning.prior_hits + 1)
        return Beliefs(hits / total, self.tuning.sharpness * hits * (total + 1) / (total - hits))

    def _beliefs(self, stretch: Stretch) -> Beliefs:
        rates = self._rates(stretch.values)
        return rates._replace(mean=rates.mean / stretch.planned)

    def _by_neighbours(self, features: Tensor, stretch: Stretch) -> Tensor:
        assert self.past is not None
        near, own = self.past.near(squashed(features, stretch.values)), self._rates(stretch.values)
        hits, misses = (((near.rows == mark) * near.weights[..., None]).sum(2) for mark in (1, -1))
        rates = (hits + self.tuning.shrinkage * own.mean[:, None]) / (hits + misses + self.tuning.shrinkage)
        drawn = drawn_rates((rates / stretch.planned[:, None])[:, :, None], own.gamma_shape[:, None, None], stretch)
        return drawn.argsort(dim=-1, descending=True, stable=True).int()

    def _kinds(self, draws: Tensor, offered: dict[str, Tensor]) -> Tensor:
        """The kind whose mean cost, drawn from a normal posterior with a pooled variance, is least."""
        rounds, paid, squares = (
            part[:, None] for part in (self.in_force.rounds, self.in_force.paid, self.in_force.squares)
        )
        count = rounds.sum(-1, keepdim=True)
        mean = paid.sum(-1, keepdim=True) / count.clamp(min=1)
        scatter = squares.addcdiv(paid**2, rounds.clamp(min=1e-9), value=-1).clamp(min=0).sum(-1, keepdim=True)
        variance = (scatter.addcmul(mean, mean) + 1e-9) / (count + 1)
        weight = rounds + 0.1  # a tenth of a round at the mean of all
        drawn = (paid.add(mean, alpha=0.1) / weight).addcmul((variance / weight).sqrt(), as_normal(draws))
        for kind in set(KINDS) - offered.keys():
            drawn[..., KINDS.index(kind)].fill_(math.inf)
        return drawn.argmin(-1)

    def observe(self, stretch: Stretch, seen: Observation, followed: Tensor) -> None:
        assert seen.notes is not None
        totals, explored = seen.outcome.totals[:, :, 0], seen.weight > 0
        price = totals.cost - totals.spent
        for kind, stop in self.running.stops.items():
            stop.observe(stretch, seen.outcome, followed & (seen.notes == KINDS.index(kind)), seen.revealed)
        if stretch.extras.features is not None and self.waiting is not None:
            features, solved = squashed(stretch.extras.features, price), price < math.inf
            self.waiting.append(Cases(features, self._marks(stretch, seen), price.where(solved, 0), solved))
        if stretch.extras.features is not None or stretch.extras.advice is not None:
            self._record(seen, followed & (price < math.inf) & (seen.revealed or ~explored))
        self._count(stretch, seen)
        if stretch.numbers.stop == self.block_end(stretch.start):
            for record in (self.running.rounds, self.running.paid, self.running.squares) * (
                len(self.running.stops) > 1
            ):
                record *= self.tuning.fade
            self.in_force.become(self.running)
            if self.past is not None and self.waiting is not None:
                self.past.absorb(self.waiting)

    def _floor(self, stretch: Stretch) -> Tensor:
        """The floor of one box's value, [instances]; inf until a price has been seen."""
        return self.in_force.stops["rates"].floor / stretch.constraint.rank

    def _marks(self, stretch: Stretch, seen: Observation) -> Tensor:
        """[instances, rounds, boxes]: 1 for a box that was useful among those opened, −1 for the others opened."""
        opened = stretch.charges.expand(stretch.values.shape) >= 0 if seen.revealed else opened_boxes(seen.outcome)
        values = stretch.values.where(opened, math.inf)
        level = self.in_force.log_values.sum(-1) / (self.in_force.selected.sum(-1).clamp(min=1) * LOG_STEPS)
        typical = self._floor(stretch) + level.exp()
        return (2 * (stretch.constraint.useful(values) & (values <= typical[:, None, None])) - 1).to(
            values.dtype
        ) * opened

    def _count(self, stretch: Stretch, seen: Observation) -> None:
        if seen.revealed:
            # With every value shown, a tie is selected by its box's number, so all useful boxes count as hits.
            hits = self.running.hits + ((self._marks(stretch, seen) > 0) & stretch.usable[..., None]).sum(1)
            self.running.count(stretch, None, self.in_force, self._floor(stretch))
            self.running.hits.copy_(hits)
            return
        outcome = seen.outcome
        if stretch.extras.advice is not None:
            # A box that is opened only when it is advised seems far better than it is, so those rounds go uncounted.
            counted = (seen.notes != KINDS.index("advice")) | (seen.weight > 0)
            outcome = outcome._replace(totals=Totals(outcome.totals.packed.where(counted[..., None, None], 0)))
        self.running.count(stretch, outcome, self.in_force, self._floor(stretch))

    def _record(self, seen: Observation, counted: Tensor) -> None:
        """Add the `counted` rounds' costs to their kinds. As in the mixture, a selection counts up to the ceiling."""
        assert seen.notes is not None
        totals, stop = seen.outcome.totals[:, :, 0], self.in_force.stops["rates"]
        cost = totals.spent + (totals.cost - totals.spent - stop.floor[:, None]).clamp(0, stop.headroom)
        mine = (seen.notes[..., None] == torch.arange(len(KINDS), device=cost.device)) & counted[..., None]
        paid = cost[..., None].to(self.running.paid.dtype).where(mine, 0)
        self.running.rounds.copy_(running(self.running.rounds, mine)[:, -1])
        self.running.paid.copy_(running(self.running.paid, paid)[:, -1])
        self.running.squares.copy_(running(self.running.squares, paid**2)[:, -1])

    def cells_per_round(self, blank: Stretch) -> int:
        # Its temporaries are a block's, which is at most an eighth of a long stretch.
        n = blank.values.shape[-1]
        return n * (2 * blank.samples + 2) + 64 + (0 if self.past is None else self.past.cells_per_round(n))
