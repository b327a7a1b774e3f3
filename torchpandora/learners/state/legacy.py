"""Earlier editions of the default policy, with which stored learners go on."""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Beliefs, Fading, Plan
from torchpandora_kernels.constants import ROUGH

from ...problem.stretch import Stretch
from .. import auto
from ..experts.base import Candidate, Context, Expert, Observation, Proposal, Row
from ..experts.ftrl import FTRL
from ..experts.greedy import Greedy
from ..experts.history import History
from ..experts.hit_rates import HitCounts, block_end, draw_orders
from ..experts.neighbours import Neighbours
from ..experts.rates import Rates, RatesTuning
from ..experts.recency import Recency
from ..experts.thompson import ThompsonSampler
from ..experts.weitzman import Weitzman
from ..feedback.exploration import CoinFlips
from ..hedge import HedgeTuning
from ..policies import NAMED
from ..renewal import DOUBLING, Renewal


class FirstSampler(Expert):
    """Thompson sampling on Gamma(1 + hits) / (2 + openings), for the cost. It shares the learned stop."""

    learns_from_play = True

    def __init__(self, context: Context) -> None:
        super().__init__()
        self.changed_at = context.changed_at
        self.running = HitCounts(context.like)
        self.in_force = HitCounts(context.like)

    def block_end(self, start: int) -> float:
        return block_end(start, self.changed_at, 32)

    def propose(self, stretch: Stretch, history: History) -> Proposal:
        hits = 1 + self.in_force.hits.to(stretch.values.dtype)
        beliefs = Beliefs((hits / ((2 + self.in_force.opened) * stretch.planned))[:, None], hits, hits[:0])
        return Proposal([Plan(stretch.backend.run(draw_orders, beliefs, stretch))])

    def observe(self, stretch: Stretch, seen: Observation, followed: Tensor) -> None:
        floor = torch.zeros_like(stretch.weight[:, 0])
        self.running.count(stretch, None if seen.revealed else seen.outcome, self.in_force, floor)
        if stretch.numbers.stop == self.block_end(stretch.start):
            self.in_force.become(self.running)


def _slow(context: Context) -> FTRL:
    """A third of the step size. Its x is only ever ranked, so a rough projection serves."""
    step_size = context.step_size and context.step_size / 3
    slower = context._replace(step_size=step_size, tol=max(context.tol, ROUGH), exact=False)
    return FTRL(slower, ["cumulative"], auto.FOLLOW._replace(boost=auto.FOLLOW.boost / 3))


def _second_sampler(context: Context) -> ThompsonSampler:
    return ThompsonSampler(context, auto.THOMPSON._replace(longest=1024, linear=False, forgetting=None))


def _never(_: Context) -> bool:
    return False


def _informed_bandit(context: Context) -> bool:
    return context.bandit and (context.features > 0 or context.advice)


def _greedy(keep: float, novelty: float) -> Callable[[Context], Expert]:
    return lambda c: Greedy(c, keep, novelty, 4 if c.n <= 24 else 16 if c.n > 96 and c.timeline.plain else 8, 256)


def _row(row: Row, steps: Mapping[str, float], makers: Mapping[str, Callable[[Context], Expert]]) -> Row:
    """A later edition's row, with other steps for some candidates, or another expert."""
    candidates = [own._replace(full=steps.get(own.name, own.full)) for own in row.candidates if own.name != "linear"]
    return row._replace(make=makers.get(row.key, row.make), candidates=candidates)


_SECOND_EXPERTS: Mapping[str, Callable[[Context], Expert]] = {
    "ftrl": lambda c: FTRL(c, ["paper", "poisson", "cumulative"][c.constraint.one_box :], auto.FOLLOW),
    "greedy": _greedy(0.4, 0.01),
    "recent": lambda c: Recency(c, Fading(0.98, 0.5)),
    "latest": lambda c: Recency(c, Fading(0.9, 0.5)),
    "neighbours": lambda c: Neighbours(c, auto.NEIGHBOURS),
    "rate": lambda c: Rates(c.like, RatesTuning(0.5, None)),
    "sampler": _second_sampler,
    "weitzman": lambda c: Weitzman(c, 2 if c.n <= 24 else 4, 0),
    "weitzman-conditional": lambda c: Weitzman(c, 2 if c.n <= 24 else 4, 32),
}
_SECOND = auto.AUTO._replace(
    experts=[_row(row, {"rate": -4}, _SECOND_EXPERTS) for row in auto.EXPERTS],
    stop=auto.STOP,
    cost_memory=math.inf,
    cost_renewals=(Renewal(doublings=3, longest=4096), DOUBLING),
)
_FIRST_STEPS = {"recent": 1, "weitzman": 4, "weitzman-conditional": 4}
_FIRST = _SECOND._replace(
    experts=[
        *(_row(row, _FIRST_STEPS, {"greedy": _greedy(0.5, 0.03)}) for row in _SECOND.experts if row.key != "sampler"),
        Row("slow", _never, _slow, [Candidate("cumulative-slow", "learned", 1, 1)]),
        Row("move-to-front", _never, NAMED["move-to-front"].make, [Candidate("move-to-front", "learned", 4, 1)]),
        Row("thompson", _never, FirstSampler, [Candidate("thompson")]),
        Row("sampler", _informed_bandit, _second_sampler, [Candidate("listener", "own")]),
    ],
    hedge=auto.HEDGE._replace(handicap=1 / 2, prior_power=0.0),
    exploration=lambda c: CoinFlips(min(0.5, 4 / c.n), 1 / 3),
)
EDITIONS = {1: _FIRST, 2: _SECOND, auto.EDITION: auto.AUTO}


def hedge_for(context: Context) -> HedgeTuning:
    edition = EDITIONS[context.edition]
    return edition.bandit_hedge if context.bandit else auto.VARYING_HEDGE if context.keeps_costs else edition.hedge
