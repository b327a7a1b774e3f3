"""The candidate that `auto` follows with bandit feedback: it learns all that it knows from the boxes that it opened."""

import math

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan, Timeline
from torchpandora_kernels.constants import LOG_STEPS, OWN

from ...problem.randomness import Purpose, as_normal
from ...problem.stretch import Stretch
from ...stopping.play import opened_boxes
from ..buffers import running, sums
from ..history import History
from ..neighbourhood import NEAREST, WINDOW, Neighbourhood
from ..patience import Patience
from ..proposer import Candidate, Context, Entry, Heard, Proposal, member
from .thompson import Thompson, draw_orders, drawn_rates

OWN_RATES, NEIGHBOURS, ADVICE = KINDS = range(3)
_SHARPNESS = 6.0  # draws are this many times less variable than the posterior
_SHRINK = 1.0  # how many neighbours a box's own rate counts for
_FADE = 0.9  # of each kind's record, at the end of a block
_PRIOR = 0.5  # hits, beside one miss


class Listener(Thompson):
    """Thompson sampling on the boxes' hit rates, with a stop from `Patience`.

    Features give a second kind of order, from the hit rates of similar rounds, and advice a third. The kind is drawn
    by Thompson sampling too, on what each has lately paid.
    """

    blocks = 8
    record: Tensor  # [instances, 2 (in effect, running), kinds, 3]: rounds, and the sums of their costs and squares
    powers: Tensor

    def __init__(self, c: Context) -> None:
        super().__init__(c)
        self.patience = Patience(c.like, len(KINDS))
        self.register_buffer("record", sums(c.like, 2, len(KINDS), 3))
        self.register_buffer("powers", torch.arange(3, device=c.like.device), persistent=False)
        self.past: Neighbourhood | None = None
        self.waiting: Neighbourhood | None = None
        self.adapt(c.timeline, c)

    def adapt(self, before: Timeline, c: Context) -> None:
        if c.features and self.past is None:
            # Rounds wait until the end of their block, as the counts do.
            self.past, self.waiting = (Neighbourhood(c.like, c.features) for _ in range(2))

    def rescale(self, ratio: Tensor) -> None:
        self.record *= ratio[:, None, None, None] ** self.powers

    def _posterior(self, hits: Tensor, misses: Tensor, costs: Tensor) -> tuple[Tensor, Tensor]:
        """The mean over the cost, and the shape of a Gamma distribution that varies as the Beta one does."""
        total = hits + misses
        return hits / (total * costs), _SHARPNESS * hits * (total + 1) / misses

    def _evidence(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        opened, hits = self.counts[:, 0, :2].to(dtype).unbind(1)
        return _PRIOR + hits, 1 + opened - hits

    def beliefs(self, stretch: Stretch) -> Tensor:
        return torch.stack(self._posterior(*self._evidence(stretch.values.dtype), stretch.planned), 1)

    def _by_neighbours(self, features: Tensor, past: Neighbourhood, stretch: Stretch) -> Tensor:
        rows, weights = past.near(features)
        hits, misses = (part[:, None] for part in self._evidence(rows.dtype))
        near_hits, near_misses = (((rows == mark) * weights[..., None]).sum(2) for mark in (1, -1))
        rate = hits / (hits + misses)
        means = (near_hits + _SHRINK * rate) / ((near_hits + near_misses + _SHRINK) * stretch.planned[:, None])
        rates = drawn_rates(means[:, :, None], self._posterior(hits, misses, rate)[1][:, :, None], stretch)
        return rates.argsort(dim=-1, descending=True, stable=True).int()

    def _kinds(self, draws: Tensor, offered: list[int]) -> Tensor:
        record = self.record[:, 0, None, None]
        (rounds, paid, squares), (count, total, _) = record.unbind(-1), record.sum(-2, keepdim=True).unbind(-1)
        mean, weight = total / count.clamp(min=1), rounds + 0.1
        variance = squares.addcdiv(paid**2, rounds.clamp(min=1e-9), value=-1).clamp(min=0)
        pooled = (variance.sum(-1, keepdim=True).addcmul(mean, mean) + 1e-9) / (count + 1)
        drawn = (paid.add(mean, alpha=0.1) / weight).addcmul((pooled / weight).sqrt(), as_normal(draws))
        for kind in set(KINDS) - set(offered):
            drawn[..., kind].fill_(math.inf)
        return drawn.argmin(-1)

    def propose(self, stretch: Stretch, history: History) -> Proposal:
        order, (_, _, features, advice) = (
            stretch.backend.run(draw_orders, self.beliefs(stretch), stretch),
            stretch.extras,
        )
        others = {}
        if features is not None and self.past is not None:
            others[NEIGHBOURS] = self._by_neighbours(features, self.past, stretch)
        if advice is not None:
            others[ADVICE] = advice.argsort(dim=-1, descending=True, stable=True).int()[:, :, None]
        draws = stretch.draws(Purpose.STOPPING, 1 + len(KINDS))
        kind = (
            self._kinds(draws[..., 1:], [OWN_RATES, *others])
            if others
            else torch.zeros_like(order[..., 0], dtype=torch.int64)
        )
        for which, other in others.items():
            order = other.where((kind == which)[..., None], order)
        block = int(self.pause(stretch.start))
        rungs = self.patience.rungs(kind, draws[..., 0], block)
        limits = self.patience.limits(rungs, order, stretch.foreseen)
        return Proposal([Plan(order, limits, OWN)], notes=torch.stack([kind[..., 0], rungs[..., 0]], -1))

    def summarise(self, blank: Stretch, history: History) -> list[Plan]:
        order = self.beliefs(blank)[:, 0].argsort(dim=-1, descending=True, stable=True)
        return [Plan(order, self.patience.limits(self.patience.best[:, OWN_RATES], order, blank.planned), OWN)]

    def _marks(self, stretch: Stretch, heard: Heard) -> Tensor:
        """[instances, rounds, boxes]: 1 for a box that was useful among those opened, −1 for the others opened."""
        opened = stretch.charges.expand(stretch.values.shape) >= 0 if heard.revealed else opened_boxes(heard.outcome)
        seen = stretch.values.where(opened, math.inf)
        selections, total = self.counts[:, 0, 2:, None].sum(-1, keepdim=True).unbind(1)
        typical = (total / (selections.clamp(min=1) * LOG_STEPS)).expm1()
        return (2 * (stretch.constraint.useful(seen) & (seen <= typical + 1)) - 1).to(seen.dtype) * opened

    def count(self, stretch: Stretch, heard: Heard) -> None:
        if not heard.revealed:
            return super().count(stretch, heard)
        # With every value shown, a tie is selected by its box's number, so all useful boxes count as hits.
        solved = stretch.constraint.price(stretch.values).isfinite()[..., None]
        hits = self.counts[:, 1, 1] + ((self._marks(stretch, heard) > 0) & solved).sum(1)
        super().count(stretch, heard)
        self.counts[:, 1, 1] = hits

    def observe(self, stretch: Stretch, heard: Heard) -> None:
        assert heard.notes is not None
        (kind, rung), cost = heard.notes.unbind(-1), heard.outcome.totals[:, :, 0, 0]
        self.patience.observe(stretch, heard, kind, rung)
        if stretch.extras.features is not None and self.waiting is not None:
            self.waiting.keep(stretch.extras.features, self._marks(stretch, heard), cost < math.inf)
        if stretch.extras.features is not None or stretch.extras.advice is not None:
            counted = heard.followed & (cost < math.inf) & (heard.revealed or ~heard.explored)
            mine = self.patience.marked(kind, counted)
            powers = cost.to(self.record.dtype)[..., None] ** self.powers
            self.record[:, 1] = running(self.record[:, 1], powers[:, :, None].where(mine[..., None], 0))[:, -1]
        if stretch.extras.advice is not None:
            # A box that is opened only when it is advised seems far better than it is, so those rounds go uncounted.
            totals = heard.outcome.totals.where(((kind != ADVICE) | heard.explored)[..., None, None], 0)
            heard = heard._replace(outcome=heard.outcome._replace(totals=totals))
        super().observe(stretch, heard)
        if stretch.numbers.stop == self.pause(stretch.start):
            self.patience.settle()
            self.record[:] = _FADE * self.record[:, 1:]
            if self.past is not None and self.waiting is not None:
                self.past.absorb(self.waiting)

    def held(self, rounds: int) -> int:
        return 0 if self.past is None else 3 * self.past.cells(rounds)

    def cells(self, blank: Stretch) -> int:
        n = blank.values.shape[-1]
        # Its temporaries are a block's, which is at most an eighth of a long stretch.
        return n * (4 * blank.samples + 2) + 64 + (self.past is not None) * (3 * WINDOW + 3 * NEAREST * n)


@member("listener", 70, lambda c: c.bandit and (c.edition > 1 or c.features > 0 or c.advice))
def _listener(c: Context) -> Entry:
    return Entry(Listener(c), [Candidate("thompson" if c.edition > 1 else "listener", "own")])
