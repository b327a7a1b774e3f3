"""A policy's experts, with what they share: the history, the learned stop, and AdaHedge to choose among them."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchpandora_kernels.arguments import LearnedStops, Outcome, Plan, Plans, Timeline
from torchpandora_kernels.constants import BREAK_EVEN, OWN
from torchpandora_kernels.records import Report

from ..problem import host
from ..problem.stretch import Stretch
from ..stopping.by_prices import needs_prices, stopped_by_prices
from ..stopping.play import absent_last, by_round, followed, guarded, limits_followed, order_followed, paid_for, play
from .edition import Row
from .experts.base import Candidate, Context, Expert, Observation, Proposal
from .experts.fitted.history import History
from .hedge import AdaHedge, HedgeTuning
from .learned_stop import LearnedStop


class Decision(NamedTuple):
    """All that is settled before the rounds of a stretch."""

    plans: list[Plan]  # one for each candidate
    picks: Tensor | None = None  # [instances, rounds, samples]: the candidate to follow, if there is a choice
    kinds: Tensor | None = None  # see `Proposal`
    report: Report | None = None  # the first expert's


def _decision(plans: list[Plan], picks: Tensor | None, proposals: Mapping[str, Proposal]) -> Decision:
    kinds = next((own.kinds for own in proposals.values() if own.kinds is not None), None)
    return Decision(plans, picks, kinds, next(iter(proposals.values())).report)


def _with_stops(offered: list[tuple[Candidate, Plan]], stops: LearnedStops | None, stretch: Stretch) -> list[Plan]:
    """Each plan with its candidate's stop. Break-even stands in for a rule that needs the prices."""
    line, ceiling = stops or (None, None)
    plans = Plans()
    for candidate, plan in offered:
        if candidate.stopping == "learned":
            plan = Plan(plan.order, rows=plan.rows, line=line, ceiling=ceiling)
        elif candidate.stopping == "own" and plan.ceiling is None:
            plan = plan._replace(ceiling=ceiling)
        elif candidate.stopping not in ("own", "balanced"):
            plan = Plan(plan.order, stop=BREAK_EVEN, rows=plan.rows)
        plans.append(guarded(plan, stretch))
    return plans


class Ensemble(nn.Module):
    def __init__(self, context: Context, rows: Iterable[Row], tuning: Callable[[Context], HedgeTuning]) -> None:
        super().__init__()
        self.tuning = tuning
        self.experts: Mapping[str, Expert] = nn.ModuleDict()  # type: ignore[assignment]
        self.candidates: list[Candidate] = []
        self.steps: list[float] = []
        self.hedge: AdaHedge | None = None
        for row in rows:
            self.add(row, context)
        self.history = History(context.like, self.experts.values(), context.changed_at, context.bandit)
        if len(self.candidates) > 1:
            self.hedge = AdaHedge(context.like, self.steps, tuning(context), context.stop.headroom)
        shares_a_stop = self.hedge is not None or self.candidates[0].stopping == "learned"
        self.stop = LearnedStop(context.like, context.stop) if shares_a_stop else None
        self.learns_a_stop = any(isinstance(part, LearnedStop) for part in self.modules())

    def add(self, row: Row, context: Context) -> None:
        expert = row.make(context)
        self.get_submodule("experts").add_module(row.name, expert)
        self.candidates += expert.candidates
        self._set_priors(context)

    def adapt(self, before: Timeline, context: Context) -> None:
        """See `Expert.adapt`."""
        for expert in self.experts.values():
            expert.adapt(before, context)
        self.history.keep_costs(context.like, self.experts.values(), before.weights)
        self._set_priors(context)

    def _set_priors(self, context: Context) -> None:
        before, self.steps = self.steps, [candidate.behind.steps(context) for candidate in self.candidates]
        if self.hedge is not None and (self.steps, self.tuning(context)) != (before, self.hedge.tuning):
            self.hedge.tuning = self.tuning(context)
            self.hedge.widen(self.steps)

    def plan(self, blank: Stretch) -> Decision:
        """Each candidate's plan for hidden rounds, and the one that each round follows. Nothing changes."""
        proposals = {name: self.experts[name].plan(blank, self.history) for name in self._able(blank, self.experts)}
        return _decision(self._planned_stops(blank, self._offered(proposals)), self.pick(blank), proposals)

    def pick(self, blank: Stretch) -> Tensor | None:
        """The `picks` of `plan`."""
        return None if self.hedge is None else self.hedge.plan(blank)

    def plan_of(self, index: int, blank: Stretch) -> Decision:
        """One candidate's part of `plan`, with as little work as will do."""
        candidate = self.candidates[index]
        name, expert = next(pair for pair in self.experts.items() if candidate in pair[1].candidates)
        proposal = expert.plan(blank, self.history) if self._able(blank, [name]) else None
        if proposal is None or (proposal.trusted is not None and not proposal.trusted.all()):
            return Decision([self.plan(blank).plans[index]])
        offered = [(candidate, proposal.plans[expert.candidates.index(candidate)])]
        return Decision(self._planned_stops(blank, offered), kinds=proposal.kinds)

    def update(self, shown: Stretch, ready: Mapping[str, Proposal]) -> Decision:
        """Learn from rounds, and return what was decided before each. The experts in `ready` have been updated."""
        self.history.append(shown)
        others = self.update_experts(shown, [name for name in self.experts if name not in ready])
        return self.decide(shown, {**ready, **others})

    def update_experts(self, shown: Stretch, names: Iterable[str]) -> dict[str, Proposal]:
        return {name: self.experts[name].update(shown, self.history) for name in self._able(shown, names)}

    def _able(self, stretch: Stretch, names: Iterable[str]) -> list[str]:
        """Without the experts whose extra the rounds lack. One that is alone must do without."""
        return [name for name in names if len(self.experts) == 1 or self.experts[name].is_served(stretch)]

    def decide(self, shown: Stretch, proposals: Mapping[str, Proposal], stops: LearnedStops | None = None) -> Decision:
        """Give each order its stop, and pick among them. The stop and the mixture learn from what is shown.

        `stops` are those from `stops_ahead`, if it gave any.
        """
        offered = self._offered(proposals)
        plans = _with_stops(offered, stops or self._learned(shown, offered), shown)
        return _decision(plans, None if self.hedge is None else self.hedge.update(shown, plans), proposals)

    def _offered(self, proposals: Mapping[str, Proposal]) -> list[tuple[Candidate, Plan]]:
        """A plan for each candidate. The most favoured one that is sure of its own stands in for the others."""
        plans, trusted = dict[Candidate, Plan](), dict[Candidate, Tensor]()
        for key, expert in self.experts.items():
            if (proposal := proposals.get(key)) is not None:
                plans.update(zip(expert.candidates, proposal.plans, strict=True))
                trusted.update({} if proposal.trusted is None else dict.fromkeys(expert.candidates, proposal.trusted))
        sure = [own for own in plans if own not in trusted]
        spare = min(sure or plans, key=lambda own: self.steps[self.candidates.index(own)])
        for candidate, where in trusted.items():
            order = plans[candidate].order.where(where[..., None, None], by_round(plans[spare]).order)
            plans[candidate] = plans[candidate]._replace(order=order)
        return [(own, plans[own]) if own in plans else (spare, plans[spare]) for own in self.candidates]

    def stops_ahead(self, stretch: Stretch, proposals: Mapping[str, Proposal]) -> LearnedStops | None:
        """The learned stop for all the stretch, unless an expert that has yet to propose shares it."""
        later = (expert for key, expert in self.experts.items() if key not in proposals)
        if not proposals or any(own.stopping == "learned" for expert in later for own in expert.candidates):
            return None
        pairs = (zip(self.experts[key].candidates, own.plans, strict=True) for key, own in proposals.items())
        return self._learned(stretch, itertools.chain(*pairs))

    def _learned(self, stretch: Stretch, offered: Iterable[tuple[Candidate, Plan]]) -> LearnedStops | None:
        shared = [Plan(plan.order, rows=plan.rows) for candidate, plan in offered if candidate.stopping == "learned"]
        return None if self.stop is None else self.stop.update(stretch, shared)

    def _planned_stops(self, blank: Stretch, offered: list[tuple[Candidate, Plan]]) -> list[Plan]:
        return _with_stops(offered, None if self.stop is None else self.stop.plan(blank), blank)

    @property
    def stops_by_prices(self) -> bool:
        """Whether it stops by ski rental or a user's rule, which are never mixed."""
        return needs_prices(self.candidates[0].stopping)

    def as_played(self, stretch: Stretch, decision: Decision) -> tuple[list[Plan], Tensor | None]:
        """The plans and the picks, with the stops that only the round itself can settle."""
        plans, picks = decision.plans, decision.picks
        if self.stops_by_prices:
            plans = [stopped_by_prices(self.candidates[0].stopping, plans[0].order, stretch)]
        if stretch.unitless is None:
            return plans, picks
        # Only this stop is the same in every unit: when the price is within what has been paid.
        order = order_followed(stretch, plans, picks)
        limits = paid_for(order, stretch.costs)
        if stretch.start > 0:  # some instances may have a unit by now
            limits = limits.where(stretch.unitless[:, None, None, None], limits_followed(stretch, plans, picks))
        return [Plan(order.int(), limits, OWN)], None

    def play(self, stretch: Stretch, decision: Decision, explored: Tensor | None = None) -> Outcome:
        """Play the decision on the values. A round for which `explored` is above 0 opens every box."""
        outcome = stretch.backend.run(play, stretch, *self.as_played(stretch, decision), explored)
        if not stretch.trace:
            return outcome
        return outcome._replace(order=absent_last(outcome.order, stretch.extras.available))

    def learning_from_play(self) -> list[str]:
        """The keys of the experts that learn from every box opened."""
        return [key for key, expert in self.experts.items() if expert.learns_from_play]

    def block_end(self, start: int) -> float:
        """The first round at which one of those may plan differently for what it has observed."""
        return min(expert.block_end(start) for expert in self.experts.values())

    def observe(self, stretch: Stretch, seen: Observation) -> None:
        """Tell them how rounds went."""
        for expert in (self.experts[key] for key in self.learning_from_play()):
            picks = torch.zeros_like(seen.weight) if seen.picks is None else seen.picks
            expert.observe(stretch, seen, picks == self.candidates.index(expert.candidates[0]))

    def typical(self, blank: Stretch) -> tuple[Tensor, Tensor]:
        """The orders and limits [instances, rounds, boxes] of the leader among the candidates that lack no extra."""
        hinted = [key for key, expert in self.experts.items() if expert.needs and expert.is_served(blank)]
        proposals = {key: self.experts[key].plan(blank, self.history) for key in hinted}
        barred = []
        for key, expert in self.experts.items():
            barred += [np.inf if expert.needs and key not in proposals else 0] * len(expert.candidates)
            if key not in proposals:
                proposals[key] = Proposal(expert.typical(blank, self.history))
        plans = self._planned_stops(blank, self._offered(proposals))
        best = torch.zeros_like(blank.keys)
        if self.hedge is not None:
            best = (self.hedge.log_weights() - host.send(np.array(barred), best.device, blank.values.dtype)).argmax(-1)
        order, limits = followed(dataclasses.replace(blank, samples=1), plans, best[:, None, None])
        return order[:, :, 0], limits[:, :, 0]
