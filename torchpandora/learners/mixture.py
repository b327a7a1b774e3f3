"""Following the best of several candidate plans, and learning where to stop."""

import bisect
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Choice, Hedge, Plan, Standings
from torchpandora_kernels.constants import LEARNED, PLAYED

from ..backends import Trial, operation
from ..problem import host
from ..problem.randomness import Purpose, derive_one, unit, unit_one
from ..problem.stretch import Stretch
from ..problem.timeline import in_order
from ..stopping.lines import line_family, line_limits, line_prior
from ..stopping.play import by_round, limits_of, made_up_plans, paid_for, settle
from .buffers import Change, Part, require

# AdaHedge's rate times this. Its regret bound grows by a constant; it settles on a clear leader sooner.
EAGERNESS = 16.0


def _learned_line(state: Standings, family: Tensor) -> Tensor:
    return state.tally[:, 1:2].exp() * family.T[state.lines.argmin(-1)]


def _score(stretch: Stretch, r: int, plans: Sequence[Plan], lines: Tensor, line: Tensor) -> tuple[Tensor, Tensor]:
    """Round r's cost above its cheapest price: of each plan's first sample, and of each of `lines` on the plans."""
    unplayed = [plan for plan in plans if plan.stop != PLAYED]
    orders = torch.stack([plan.order[:, r, 0] for plan in unplayed], 1).long()
    prices = stretch.constraint.at(slice(None), r).prices(stretch.values[:, r, None], orders)
    table = stretch.charges if stretch.charges.ndim == 1 else stretch.charges[:, r]
    charges, cheapest = in_order(table, orders), stretch.survey.cheapest[:, r, None]
    now = (Plan(p.order[:, r, :1], None if p.limits is None else p.limits[:, r, :1], p.stop) for p in unplayed)
    limits = torch.cat([limits_of(plan, line, table) for plan in now], 1)
    own = iter(settle(prices, limits, charges)[..., 0].unbind(1))
    costs = [p.limits[:, r, 0, 0] if p.stop == PLAYED and p.limits is not None else next(own) for p in plans]
    paid = paid_for(orders, table)[:, :, None]
    by_line = (
        settle(prices[:, :, None], line_limits(lines[:, None], paid), charges[:, :, None])[..., 0] - cheapest[..., None]
    )
    learned = [by_line[:, index] for index, plan in enumerate(unplayed) if plan.stop == LEARNED]
    return torch.stack(costs, 1) - cheapest, sum(learned, torch.zeros_like(by_line[:, 0]))


def _trial(state: Standings, stretch: Stretch, *_: object) -> tuple[object, ...]:
    small = stretch.miniature(2)
    plans = made_up_plans(small)
    fresh = Mixture(small.values[:, 0], list(range(len(plans))), 0.02)
    fresh.tally += 2
    fresh.tally[:, 0], fresh.standings[:, 0] = 30, 1
    return fresh.state, small, plans, fresh.hedge(small.weight)


@operation(stepwise=True, trial=Trial(_trial, state=lambda state, *_: state))
def mix(state: Standings, stretch: Stretch, plans: Sequence[Plan], hedge: Hedge) -> Choice:
    """AdaHedge (de Rooij, van Erven, Grünwald and Koolen 2014) over the plans, each scored on every usable round.

    Plans with the learned stop share one line: the one that has cost them least so far, at the scale of the
    geometric mean of 1 + the cheapest price. At least one plan must have an order.
    """
    plans, draws = [by_round(plan) for plan in plans], unit(stretch.sample_keys(Purpose.MIXTURE), state.lines.dtype)
    choice, handicaps = Choice.empty(stretch), hedge.handicaps.expand(-1, stretch.rounds, -1)
    for r in range(stretch.rounds):
        choice.line[:, r] = line = _learned_line(state, hedge.lines)
        behind = state.candidates + handicaps[:, r] * (1 + hedge.growth * state.tally[:, :1])
        behind, eta = behind - behind.amin(-1, keepdim=True), hedge.rate / state.tally[:, :1]
        ladder = (-eta * behind).exp().cumsum(-1)
        choice.picks[:, r] = (ladder[:, None, :-1] < (draws[:, r] * ladder[:, -1:])[..., None]).sum(-1)
        if stretch.peek:
            continue

        total, level, count = state.tally.split(1, -1)
        scores = _score(stretch, r, plans, level.exp()[..., None] * hedge.lines.T, line)
        loss, by_line = (stretch.weight[:, r, None] * score for score in scores)
        log_weights = (-eta * behind).log_softmax(-1)
        mix_loss = -(log_weights - eta * loss).logsumexp(-1, keepdim=True) / eta
        gap = ((log_weights.exp() * loss).sum(-1, keepdim=True) - mix_loss).clamp(min=0)
        level = level + (stretch.survey.cheapest[:, r, None].log1p() - level) / (count + 1)
        raised = state.candidates + loss, state.lines + by_line
        after = *(part - part.amin(-1, keepdim=True) for part in raised), torch.cat([total + gap, level, count + 1], -1)
        for old, new in zip(state, after, strict=True):
            old.copy_(new.where(stretch.usable[:, r, None], old))
    return choice


class Mixture(Part):
    """The state of `mix`. Candidate c is handicapped by `doubts[c]` times the round's margin.

    With `growth`, part of a handicap is a prior weight, which keeps its force whatever the scale of the losses.
    """

    priced, signed = ("standings", "lines"), ("tally",)
    doubts: Tensor
    family: Tensor
    standings: Tensor
    lines: Tensor
    tally: Tensor

    def __init__(self, like: Tensor, doubts: Sequence[float], growth: float = 0.0) -> None:
        super().__init__()
        self.growth = growth
        self.register_buffer(
            "doubts", host.send(np.array([[doubts]], float), like.device, like.dtype), persistent=False
        )
        self.register_buffer("family", line_family(like), persistent=False)
        self.register_buffer("standings", like.new_zeros(len(like), len(doubts)))
        self.register_buffer("lines", line_prior(like).repeat(len(like), 1))
        self.register_buffer("tally", like.new_zeros(len(like), 3))
        self.tally[:, 0] = 1e-3

    @property
    def state(self) -> Standings:
        return Standings(self.standings, self.lines, self.tally)

    def rescale(self, ratio: Tensor) -> None:
        super().rescale(ratio)
        self.tally[:, 0].mul_(ratio)
        self.tally[:, 1].expm1_().mul_(ratio).log1p_()

    def inherit(self, old: Any, change: Change) -> None:
        """With other boxes, no candidate stays far behind on its old record."""
        super().inherit(old, change)
        self.standings.clamp_(max=change.after.edges[-1] / 2)

    def check(self) -> None:
        super().check()
        require((self.tally[:, 0] > 0) & (self.tally[:, 2] >= 0), "the mixture's tally is negative")

    def admit(self, doubts: Sequence[float]) -> None:
        """Add candidates, which start level with the leader."""
        self.doubts = torch.cat([self.doubts, self.doubts.new_tensor([[doubts]])], -1)
        self.standings = torch.nn.functional.pad(self.standings, (0, len(doubts)))

    def hedge(self, margins: Tensor | None) -> Hedge:
        """`margins` [instances or 1, rounds] are 1 if they are left out."""
        handicaps = self.doubts if margins is None else (margins[..., None] * self.doubts).contiguous()
        return Hedge(handicaps, self.family, EAGERNESS * math.log(max(2, handicaps.shape[-1])), self.growth)

    def choose(self, stretch: Stretch, plans: Sequence[Plan], margins: Tensor | None = None) -> Choice:
        return stretch.backend.run(mix, self.state, stretch, plans, self.hedge(margins))

    def picker(self, keys: Tensor, margin: float = 1.0) -> Callable[[int], tuple[int, list[float]]]:
        """What `choose` gives a single instance in a round, worked out on the host. On a CPU it follows the state."""
        standings, lines, tally = (part[0].cpu().numpy() for part in self.state)
        doubts, family, growth = self.doubts.tolist()[0][0], self.family.T.tolist(), self.growth
        key, rate = derive_one(keys.tolist()[0], Purpose.MIXTURE), EAGERNESS * math.log(max(2, len(doubts)))

        def pick(start: int) -> tuple[int, list[float]]:
            gap, level, _ = tally.tolist()
            scale, line = (1 + growth * gap) * margin, family[lines.argmin()]
            behind = [own + scale * doubt for own, doubt in zip(standings.tolist(), doubts, strict=True)]
            least, eta, size = min(behind), rate / gap, math.exp(level)
            ladder = list(itertools.accumulate([math.exp(eta * (least - own)) for own in behind]))
            target = unit_one(derive_one(derive_one(key, start), 0)) * ladder[-1]
            return bisect.bisect_left(ladder, target, hi=len(ladder) - 1), [size * line[0], size * line[1]]

        return pick

    def behind(self, margins: Tensor | None) -> Tensor:
        """[instances, candidates]: the standings, with the handicaps of one round."""
        return self.standings + self.hedge(margins).handicaps[:, 0] * (1 + self.growth * self.tally[:, :1])

    def line(self) -> Tensor:
        """[instances, 2]: the learned stop."""
        return _learned_line(self.state, self.family)
