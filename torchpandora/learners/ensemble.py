"""A policy's experts, with what they share: the history, the learned stop, and AdaHedge to choose among them."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchpandora_kernels.arguments import Outcome, Plan
from torchpandora_kernels.constants import BREAK_EVEN, OWN

from ..problem import host
from ..problem.stretch import Stretch
from ..stopping.by_prices import needs_prices, stopped_by_prices
from ..stopping.play import absent_last, followed, limits_of, paid_for, play
from .experts.base import Candidate, Context, Expert, Observation, Proposal, Row
from .experts.history import History
from .hedge import AdaHedge, HedgeTuning
from .learned_stop import LearnedStop


class Decision(NamedTuple):
    """All that is settled before the rounds of a stretch."""

    plans: list[Plan]  # one for each candidate
    picks: Tensor | None  # [instances, rounds, samples]: the candidate to follow, if there is a choice


class Ensemble(nn.Module):
    def __init__(self, context: Context, rows: Iterable[Row], tuning: HedgeTuning) -> None:
        super().__init__()
        self.bandit = context.bandit
        self.experts: Mapping[str, Expert] = nn.ModuleDict()  # type: ignore[assignment]
        self.candidates: list[Candidate] = []
        self.hedge: AdaHedge | None = None
        for row in rows:
            self.add(row, context)
        self.history = History(context.like, self.experts.values(), context.changed_at, context.bandit)
        if len(self.candidates) > 1:
            self.hedge = AdaHedge(context.like, list(map(self._steps, self.candidates)), tuning, context.stop.headroom)
        learns_a_stop = self.hedge is not None or self.candidates[0].stopping == "learned"
        self.stop = LearnedStop(context.like, context.stop) if learns_a_stop else None

    def add(self, row: Row, context: Context) -> None:
        expert = row.make(context)
        expert.candidates = expert.candidates or tuple(row.candidates)
        self.get_submodule("experts").add_module(row.key, expert)
        self.candidates += expert.candidates
        if self.hedge is not None:
            self.hedge.widen(list(map(self._steps, self.candidates)))

    def _steps(self, candidate: Candidate) -> float:
        return candidate.bandit if self.bandit else candidate.full

    def propose(self, stretch: Stretch, keys: Iterable[str] | None = None) -> dict[str, Proposal]:
        """What the experts propose, all or those of these `keys`. One whose extra the rounds lack is left out."""
        experts = self.experts if keys is None else {key: self.experts[key] for key in keys}
        return {
            key: expert.propose(stretch, self.history)
            for key, expert in experts.items()
            if not expert.needs or getattr(stretch.extras, expert.needs) is not None
        }

    def decide(self, stretch: Stretch, proposals: Mapping[str, Proposal]) -> Decision:
        """Give each order its stop, and pick among them. The stop and the mixture learn from what the stretch shows.

        The most favoured of the candidates that have a plan stands in for those that have none.
        """
        offered = {
            candidate: (candidate, plan)
            for key, expert in self.experts.items()
            if key in proposals
            for candidate, plan in zip(expert.candidates, proposals[key].plans, strict=True)
        }
        spare = offered[min(offered, key=self._steps)]
        plans = self.with_stops(stretch, [offered.get(candidate, spare) for candidate in self.candidates])
        return Decision(plans, None if self.hedge is None else self.hedge.pick(stretch, plans))

    def with_stops(self, stretch: Stretch, offered: list[tuple[Candidate, Plan]]) -> list[Plan]:
        """Each plan with its candidate's stop. Break-even stands in for a rule that needs the prices."""
        shared = [Plan(plan.order, rows=plan.rows) for candidate, plan in offered if candidate.stopping == "learned"]
        line, ceiling = (None, None) if self.stop is None else self.stop.learn(stretch, shared)
        plans = []
        for candidate, plan in offered:
            if candidate.stopping == "learned":
                plan = Plan(plan.order, rows=plan.rows, line=line, ceiling=ceiling)
            elif candidate.stopping == "own" and plan.ceiling is None:
                plan = plan._replace(ceiling=ceiling)
            elif candidate.stopping not in ("own", "balanced"):
                plan = Plan(plan.order, stop=BREAK_EVEN, rows=plan.rows)
            plans.append(plan)
        return plans

    def plan_of(self, index: int, blank: Stretch) -> Plan:
        """One candidate's plan for rounds that are not shown, with as little work as will do."""
        candidate = self.candidates[index]
        key, expert = next(pair for pair in self.experts.items() if candidate in pair[1].candidates)
        if not (proposals := self.propose(blank, [key])):
            return self.decide(blank, self.propose(blank)).plans[index]
        return self.with_stops(blank, [(candidate, proposals[key].plans[expert.candidates.index(candidate)])])[0]

    @property
    def stops_by_prices(self) -> bool:
        """Whether it stops by ski rental or a user's rule, which are never mixed."""
        return needs_prices(self.candidates[0].stopping)

    def play(self, stretch: Stretch, decision: Decision, explored: Tensor | None = None) -> Outcome:
        """Play the decision on the values. A round that is `explored` opens every box."""
        plans, picks = decision
        if picks is None and plans[0].totals is not None:
            return Outcome(plans[0].totals, plans[0].order.flatten(2))
        if self.stops_by_prices:
            plans = [stopped_by_prices(self.candidates[0].stopping, plans[0].order, stretch)]
        if stretch.unitless is not None:
            # Only this stop is the same in every unit: when the price is within what has been paid.
            order, limits = followed(stretch, plans, picks)
            limits = paid_for(order, stretch.charges).where(stretch.unitless[:, None, None, None], limits)
            plans, picks = [Plan(order.int(), limits, OWN)], None
        outcome = stretch.backend.run(play, stretch, plans, picks, explored)
        return (
            outcome._replace(order=absent_last(outcome.order, stretch.extras.available)) if stretch.trace else outcome
        )

    def learning_from_play(self) -> list[str]:
        """The keys of the experts that learn from every box opened."""
        return [key for key, expert in self.experts.items() if expert.learns_from_play]

    def block_end(self, start: int) -> float:
        """The round up to which none of those changes its mind."""
        return min(expert.block_end(start) for expert in self.experts.values())

    def observe(self, stretch: Stretch, seen: Observation) -> None:
        """Tell them how rounds went."""
        for expert in (self.experts[key] for key in self.learning_from_play()):
            picks = torch.zeros_like(seen.weight) if seen.picks is None else seen.picks
            expert.observe(stretch, seen, picks == self.candidates.index(expert.candidates[0]))

    def typical(self, blank: Stretch) -> tuple[Tensor, Tensor]:
        """The order and the limits [instances, boxes] of the leader among the candidates that need no extra."""
        offered: list[tuple[Candidate, Plan]] = []
        barred = []
        for expert in self.experts.values():
            offered += zip(expert.candidates, expert.typical(blank, self.history), strict=True)
            barred += [np.inf if expert.needs else 0] * len(expert.candidates)
        plans = self.with_stops(blank, offered)
        everyone = torch.arange(len(blank.keys), device=blank.keys.device)
        best = torch.zeros_like(everyone)
        if self.hedge is not None:
            best = (self.hedge.log_weights() - host.send(np.array(barred), best.device, blank.values.dtype)).argmax(-1)
        orders = torch.stack([plan.order.long() for plan in plans])
        limits = torch.stack([limits_of(plan, blank) for plan in plans])
        return orders[best, everyone, 0, 0], limits[best, everyone, 0, 0]
