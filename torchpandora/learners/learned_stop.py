"""Learning when to stop: follow the leader over a family of stops.

Each is `price <= min(ceiling, floor + scale × slope × paid^p)`, for p = 1 or 1.5. The floor is the least cheapest price
of late, so a shift of all the values changes nothing. The ceiling is a few times the cost of every box above it, so no
stop takes a huge price when it could open the rest. The scale is the geometric mean of 1 + cheapest price − floor.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import (
    Evidence,
    LearnedStops,
    Outcome,
    Patience,
    Plan,
    StopFamily,
    StopState,
    expected_by_round,
)
from torchpandora_kernels.constants import BLOCK_GROWTH, LINES, OWN
from torchpandora_kernels.records import Line

from ..backends import operation
from ..problem import host
from ..problem.extras import Extras
from ..problem.randomness import Purpose
from ..problem.stretch import Stretch
from ..problem.timeline import in_order
from ..stopping.lines import line_limits
from ..stopping.play import by_round, capped_loss, guarded, of_the_next, paid_for, settle
from .damage import require
from .state import Stateful


@operation(stepwise=True)
def compare_stops(
    state: StopState, stretch: Stretch, plans: Sequence[Plan], evidence: Evidence, family: StopFamily
) -> LearnedStops:
    """Before each round, give the stop that has lost least so far. Then charge every stop its loss on these orders.

    Where only the first boxes of the order were seen, a stop that would have gone on is charged as if it had ended
    there. So a search tells of all the bolder stops, and is no evidence for or against the more patient ones.
    """
    out = LearnedStops.empty(stretch)
    walks = [_walk(stretch, plan, evidence) for plan in plans]
    for r in range(stretch.rounds):
        floor = state.floor.nan_to_num(posinf=0)[:, None]
        scale = state.level.exp()[:, None]
        if evidence.foretold.numel():
            scale = (scale * (evidence.foretold[:, r, None].exp() - floor).clamp(min=1)).sqrt()
        lines = Line.of(floor=floor, straight=scale * family.straight, curved=scale * family.curved)
        leader = (state.costs + family.prior).argmin(-1)
        out.line.packed[:, r] = lines.packed[torch.arange(len(leader), device=leader.device), leader]
        out.ceiling[:, r] = floor[:, 0] + family.headroom

        cheapest = evidence.cheapest[:, r]
        losses = torch.zeros_like(state.costs)
        for prices, charges, paid, last in ([part[:, r] for part in walk] for walk in walks):
            limits = line_limits(lines, paid).minimum(out.ceiling[:, r, None, None]).masked_fill(last, math.inf)
            losses += capped_loss(settle(prices, limits, charges), cheapest[:, None], family.headroom)
        weight = (evidence.weight[:, r].to(losses.dtype) * _sample_weight(state.rounds, family.thinning))[:, None]
        costs = state.costs + (weight * (losses - losses.amin(-1, keepdim=True))).where(weight > 0, 0)
        after = _with_price(state, cheapest, family.first_epoch)._replace(costs=costs - costs.amin(-1, keepdim=True))
        stretch.update_where_usable(r, state, after, cheapest < math.inf)
    return out


def _walk(stretch: Stretch, plan: Plan, evidence: Evidence) -> tuple[Tensor, ...]:
    """At each place [instances, rounds, 1, boxes]: the price, the charge, the cost paid, and whether it is the last."""
    order = by_round(plan).order[:, :, :1].long().expand(*stretch.weight.shape, 1, -1)
    prices = stretch.constraint.prices(stretch.values[:, :, None], order)
    places = torch.arange(1, order.shape[-1] + 1, device=order.device).expand(order.shape)
    ends = places >= (evidence.opened[:, :, None, None] if evidence.opened.numel() else order.shape[-1])
    ends = ends if plan.indices is None else ends | (prices <= of_the_next(plan.indices, order))
    return prices, in_order(stretch.costs, order), paid_for(order, stretch.costs), ends


def _sample_weight(rounds: Tensor, thinning: int) -> Tensor:
    """One round of each block stands for it all, and it is another in each, so that no cycle in the data is missed."""
    longest = (1 + rounds // BLOCK_GROWTH).clamp(max=thinning)
    stride = 1 + sum(2**power * (longest >= 2 ** (power + 1)) for power in range(thinning.bit_length()))
    return stride * ((rounds + rounds // stride) % stride == 0)


def _with_price(state: StopState, cheapest: Tensor, first_epoch: int) -> StopState:
    """Take one more cheapest price into the floor and the scale. The floor forgets all but the last two epochs."""
    floor = state.floor.minimum(cheapest)
    recent = state.recent.minimum(cheapest)
    rounds = state.rounds + 1
    level = state.level + ((cheapest - floor).log1p() - state.level) / rounds
    ends = rounds >= first_epoch * state.epoch**2
    return StopState(
        state.costs, level, recent.where(ends, floor), recent.where(~ends, math.inf), rounds, state.epoch + ends
    )


class StopTuning(NamedTuple):
    """See `auto`."""

    least_slope: float
    first_slope: float
    straight_penalty: float
    headroom: float
    deeper: float
    first_epoch: int
    thinning: int = 1
    caution: float = 0.0

    def family(self) -> dict[str, np.ndarray]:
        """Half the stops are straight and half curved. In each half the slope rises by √2 from one to the next."""
        curved, rung = np.divmod(np.arange(LINES), LINES // 2)
        slope = self.least_slope * 2 ** (rung / 2)
        prior = self.straight_penalty * (1 - curved) + abs(2 * np.log2(slope / self.first_slope))
        # Losses differ by whole openings. Were the priors to do so too, rounding errors would settle the ties.
        return {"straight": slope * (1 - curved), "curved": slope * curved, "prior": prior * 1.001}

    def patience(self, t: int) -> Patience:
        """Round t tries a more patient stop with probability t^(−1/3)."""
        return Patience(self.caution, min(0.5, (t + 1) ** (-1 / 3)), self.deeper)


def leading_stop(state: StopState, stretch: Stretch, family: StopFamily, caution: float) -> LearnedStops:
    """The present leader for every round, whatever the rounds show."""
    costs = state.costs + family.prior
    if caution:
        costs = costs.addcmul(state.rounds.sqrt()[:, None], (family.straight + family.curved).log2(), value=caution)
    best, shape = costs.argmin(-1, keepdim=True), stretch.weight.shape
    floor, scale = state.floor.nan_to_num(posinf=0)[:, None], state.level.exp()[:, None]
    line = Line.of(
        floor=floor.expand(shape), straight=scale * family.straight[best], curved=scale * family.curved[best]
    )
    return LearnedStops(line, line.floor + family.headroom)


@operation(for_gpus=True)
def try_stops(state: StopState, stretch: Stretch, family: StopFamily, patience: Patience) -> LearnedStops:
    """The stops to play with bandit feedback: the leader, or now and then a more patient one."""
    line, ceiling = leading_stop(state, stretch, family, patience.caution)
    draws = stretch.draws(Purpose.STOPPING, 1)[:, :, 0, 0]
    rungs = ((draws / patience.chance).log() / math.log(patience.deeper)).ceil().clamp(min=0)
    factor = 0.5 ** (rungs / 2)
    return LearnedStops(
        Line.of(floor=line.floor, straight=line.straight * factor, curved=line.curved * factor), ceiling
    )


def as_expected(line: Line, order: Tensor, stretch: Stretch) -> Plan:
    """The plan that stops at this line on what the boxes are expected to cost, which is how `observe` judges it."""
    if stretch.extras.costs is None:
        return Plan(order, line=line)
    return Plan(order, line_limits(line[:, :, None], paid_for(order, expected_by_round(stretch))), OWN)


class LearnedStop(Stateful):
    """The state of `compare_stops`. `like` is [instances, boxes]."""

    in_cost_units = ("costs", "floor", "recent")
    may_be_infinite = ("floor", "recent")

    def __init__(self, like: Tensor, tuning: StopTuning) -> None:
        super().__init__()
        instances, n = like.shape
        self.headroom = tuning.headroom * n
        self.tuning = tuning
        self.keep(False, **{name: host.send(part, like.device, like.dtype) for name, part in tuning.family().items()})
        self.keep(
            costs=like.new_zeros(instances, LINES),
            level=like.new_zeros(instances),
            floor=like.new_full((instances,), math.inf),
            recent=like.new_full((instances,), math.inf),
            rounds=like.new_zeros(instances, dtype=torch.int64),
            epoch=like.new_ones(instances, dtype=torch.int64),
        )

    def plan(self, blank: Stretch, **evidence: Tensor) -> LearnedStops:
        """The leading stop for hidden rounds."""
        return self.update(blank, [], **evidence)

    def update(self, stretch: Stretch, plans: Sequence[Plan], **evidence: Tensor) -> LearnedStops:
        """Learn from these orders, and return the stop that led before each round. See `Evidence`."""
        nothing = stretch.weight[:0]
        given = {"weight": stretch.weight, "opened": nothing, "foretold": nothing} | evidence
        if "cheapest" not in given:
            given["cheapest"] = stretch.survey.cheapest
        plans = [guarded(plan, stretch) for plan in plans]
        return stretch.backend.run(
            compare_stops, self.as_tuple(StopState), stretch, plans, Evidence(**given), self.family
        )

    @property
    def family(self) -> StopFamily:
        tuning = self.tuning
        return StopFamily(self.straight, self.curved, self.prior, self.headroom, tuning.first_epoch, tuning.thinning)

    @property
    def ceiling(self) -> Tensor:
        """[instances, 1]."""
        return self.floor.nan_to_num(posinf=0)[:, None] + self.headroom

    def leader(self, stretch: Stretch) -> LearnedStops:
        return leading_stop(self.as_tuple(StopState), stretch, self.family, self.tuning.caution)

    def tried(self, stretch: Stretch, t: int) -> LearnedStops:
        """See `try_stops`. The chance of a trial is that of round t."""
        return stretch.backend.run(try_stops, self.as_tuple(StopState), stretch, self.family, self.tuning.patience(t))

    def observe(self, stretch: Stretch, outcome: Outcome, counted: Tensor, revealed: bool) -> None:
        """Learn from searches that showed only what they opened. The stops are compared in the rounds `counted`.

        They are compared on what the boxes were expected to cost, since so few of their real costs are seen.
        """
        totals = outcome.totals[:, :, 0]
        evidence = {} if revealed else {"cheapest": totals.cost - totals.spent, "opened": totals.opened}
        if stretch.extras.costs is not None:
            stretch = dataclasses.replace(
                stretch, extras=Extras(expected_by_round(stretch).expand(stretch.values.shape))
            )
        self.update(stretch, [Plan(outcome.order[:, :, None])], weight=counted, **evidence)

    def rescale(self, ratio: Tensor) -> None:
        super().rescale(ratio)
        self.level.expm1_().mul_(ratio).log1p_()

    def check(self) -> None:
        super().check()
        require((self.epoch > 0) & (self.epoch < 2**28), "a stop's epoch is out of range")
