"""A policy at work on a stretch of rounds: plan, play, and learn from what may be seen."""

import dataclasses
import math
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from .. import backends
from ..problem.matroids import Matroid, UniformMatroid
from ..problem.randomness import Purpose, derive, uniform
from ..projection.solver import exp_flushed
from ..rounding.plan import Plan
from ..stopping.custom import stepwise
from ..stopping.play import openings, play
from ..stopping.ski_rental import ski_rental
from .exploration import Coins, Intervals
from .mixture import Mixture
from .non_adaptive.explore_exploit import ExploreExploit
from .orders.descent import GradientDescent
from .orders.ftrl import FTRL
from .orders.thompson import Thompson, block_end
from .policies import Team
from .stretch import Proposer, Stretch

_Part = TypeVar("_Part", bound=Proposer)


class Decision(NamedTuple):
    """What is settled before each round of a stretch is played."""

    plan: Plan
    picks: Tensor | None  # [instances, rounds, samples]: the candidate followed, if there is a choice
    report: Tensor | None
    chosen_set: Tensor | None = None  # [instances, rounds, boxes], against the non-adaptive benchmark


class Played(NamedTuple):
    outcome: Tensor  # [instances, rounds, samples, 3]: cost, boxes opened, scenario-aware cost
    decision: Decision
    explored: Tensor | None = None
    mistakes: Tensor | None = None


class Strategy(nn.Module):
    """Proposers, the mixture over their plans if one is needed, and the exploration `schedule` if any."""

    def __init__(self, like: Tensor, team: Team, schedule: Intervals | Coins | None) -> None:
        super().__init__()
        self.proposers, self.candidates, self.schedule = nn.ModuleDict(team[0]), team[1], schedule
        mixed = len(self.candidates) > 1 or self.candidates[0].stopping == "learned"
        self.mixture = Mixture(like, [c.doubt for c in self.candidates]) if mixed else None

    def part(self, kind: type[_Part]) -> _Part | None:
        """The first proposer of a kind."""
        return next((p for p in self.proposers.values() if isinstance(p, kind)), None)

    def fractional_order(self) -> Tensor | None:
        if leader := self.part(FTRL):
            return exp_flushed(leader.log_x())
        return descent.x.clone() if (descent := self.part(GradientDescent)) else None

    def summary(self, blank: Stretch) -> tuple[Tensor, Tensor]:
        """The leading candidate's typical order and limits, both [instances, boxes]. See `Learner.plan`."""
        stop = self.mixture.line() if self.mixture else openings(blank.values).expand_as(blank.values[:, 0])
        if fixed := self.part(ExploreExploit):
            return fixed.x.argsort(dim=-1, descending=True, stable=True), stop
        leader, plans = self.part(FTRL), self.proposals(blank)[0]
        # The leader's plans come first, and one order stands for all its roundings.
        orders = [leader.typical_order(blank).long()] * len(leader.roundings) if leader else []
        for order, _ in plans[len(orders) :]:
            if order.shape[2] > 1:
                orders.append(order[:, 0].argsort(-1).sum(1).argsort(dim=-1, stable=True))
            else:
                orders.append(order[:, 0, 0].long())
        stops = [stop if limits is None else limits[:, 0].median(1).values for _, limits in plans]
        everyone = torch.arange(len(stop), device=stop.device)
        best = self.mixture.leader(*self.margin(range(blank.start, blank.start + 1))) if self.mixture else 0 * everyone
        return torch.stack(orders)[best, everyone], torch.stack(stops)[best, everyone]

    def runs_on(self, backend: str, matroid: Matroid) -> str:
        """`backend` if its kernels do the learning here, else "torch"."""
        if leader := self.part(FTRL):
            return backend if backend == "triton" or leader.fused(backend, matroid) else "torch"
        return backend if backend == "numba" and not self.part(ExploreExploit) else "torch"

    def next_pause(self, start: int) -> float:
        """The round at which a stretch must end, because play so far feeds the next plans."""
        return block_end(start) if self.part(Thompson) else math.inf

    def margin(self, rounds: range) -> list[float]:
        return self.schedule.margin(rounds) if isinstance(self.schedule, Coins) else [1.0] * len(rounds)

    def cells_per_round(self, n: int, samples: int, backend: str, matroid: Matroid) -> int:
        """About how many numbers one round of one instance holds in a stretch."""
        matrices = sum(
            4 * p.needs_x(backend, matroid) if isinstance(p, FTRL) else p.matrices  # type: ignore[misc]
            for p in self.proposers.values()
        )
        in_torch = backend != "numba" or not isinstance(matroid, UniformMatroid) or matrices > 0
        return matrices * n * n + (n + 4) * (2 * len(self.candidates) + samples * (24 if in_torch else 4))

    def exploration(self, stretch: Stretch) -> Tensor | None:
        """The weight of each round that explores and 0 elsewhere; None with full information."""
        if self.schedule is None:
            return None
        rounds = range(stretch.start, stretch.start + stretch.rounds)
        return self.schedule.weights(derive(stretch.keys, Purpose.EXPLORATION), rounds, stretch.values.dtype)

    def proposals(self, shown: Stretch) -> tuple[list[Plan], Tensor | None]:
        """Each candidate's plan, without limits where the stop is learned or depends on the prices."""
        proposed = [proposer.propose(shown) for proposer in self.proposers.values()]  # type: ignore[operator]
        plans = []
        for plan, candidate in zip((p for some, _ in proposed for p in some), self.candidates, strict=True):
            if candidate.stopping == "break-even":
                plan = plan._replace(limits=openings(shown.values).expand(plan.order.shape))
            elif candidate.stopping != "own":
                plan = plan._replace(limits=None)
            plans.append(plan)
        return plans, proposed[0][1]

    def decide(self, shown: Stretch) -> Decision:
        if fixed := self.part(ExploreExploit):
            x = fixed.sets(shown)
            return Decision(fixed.round(x, shown), None, None, x > 0)
        plans, report = self.proposals(shown)
        if self.mixture is None:
            return Decision(plans[0], None, report)
        margin = shown.values.new_tensor(self.margin(range(shown.start, shown.start + shown.rounds)))
        return Decision(*self.mixture.mix(shown, plans, margin), report)

    def outcome(self, stretch: Stretch, plan: Plan, explored: Tensor | None) -> Tensor:
        """Play `plan` on the values. An exploring round opens every box."""
        instances, rounds, n = stretch.values.shape
        shape = instances, rounds, stretch.samples, n
        order, limits, prices = plan.order.expand(shape), plan.limits, None
        if limits is None or stretch.backend != "numba" or not isinstance(stretch.matroid, UniformMatroid):
            prices = stretch.matroid._prices(stretch.values[:, :, None], order.long())
            rule = self.candidates[0].stopping
            if callable(rule):
                limits = stepwise(rule, prices)
            elif limits is None:
                limits = ski_rental(prices, uniform(stretch.sample_keys(Purpose.STOPPING), n, prices.dtype))
        assert limits is not None
        if explored is not None:
            limits = limits.where(~explored[:, :, None, None], -math.inf)
        if prices is not None:
            return play(prices, limits)
        flat = (part.flatten(0, 1) for part in (stretch.values, stretch.quota, order.int(), limits.expand(shape)))
        return backends.kernels("numba", "play").play(*flat).unflatten(0, (instances, rounds))

    def run(self, stretch: Stretch, trace: bool, reveal: bool) -> Played:
        """Play a stretch and learn from it. `trace` needs the orders; `reveal` shows every value for free."""
        leader, (only, *others) = self.part(FTRL), self.candidates
        fusable = self.schedule is None and not (trace or others) and only.stopping == "own"
        fusable = fusable and isinstance(stretch.matroid, UniformMatroid)
        if fusable and leader and leader.fused(stretch.backend, stretch.matroid):
            out = leader.play_poisson(stretch)
            return Played(out.played, Decision(Plan(out.order), None, out.report))

        weight = None if reveal and not self.part(ExploreExploit) else self.exploration(stretch)
        explored, shown = None, stretch
        if weight is not None:
            explored = weight > 0
            shown = dataclasses.replace(
                stretch, values=stretch.values.where(explored[..., None], math.inf), weight=weight
            )
        decision = self.decide(shown)
        outcome = self.outcome(stretch, decision.plan, explored)

        if listener := self.part(Thompson):
            opened = opened_boxes(decision.plan, outcome) | reveal
            listener.observe(shown, stretch.values.where(opened, math.inf), opened)
        mistakes = None
        if decision.chosen_set is not None and explored is not None:
            failed = stretch.matroid._price(stretch.values.where(decision.chosen_set, math.inf)).isinf()
            mistakes = failed & ~explored & outcome[:, :, 0, 0].isfinite()
        return Played(outcome, decision, explored, mistakes)


def opened_boxes(plan: Plan, outcome: Tensor) -> Tensor:
    """[instances, rounds, boxes]: which boxes the first sample opened."""
    order = plan.order[:, :, 0].long()
    within = torch.arange(order.shape[-1], device=order.device) < outcome[:, :, 0, 1:2]
    return torch.zeros_like(within).scatter(-1, order, within)
