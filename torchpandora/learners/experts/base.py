"""What an expert is: it plans the next rounds, and learns from those that it is shown."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Outcome, Plan, Timeline
from torchpandora_kernels.constants import OWN
from torchpandora_kernels.records import Report

from ...backends import Backend
from ...problem.constraints import Constraint
from ...problem.stretch import Stretch
from ...stopping.play import by_round
from ..learned_stop import StopTuning
from ..state import Stateful
from .fitted.history import History

Stopping = str | Callable[[Tensor], Tensor]


class Behind(NamedTuple):
    """The steps that a candidate starts behind in a mixture, in each setting. A step is in `HedgeTuning`."""

    full: float = 0.0  # with full feedback
    bandit: float = 0.0
    varying: float | None = None  # in place of `full`, where costs vary
    absences: float | None = None  # in place of that, where boxes also come and go

    def steps(self, context: "Context") -> float:
        if context.bandit:
            return self.bandit
        if context.keeps_costs and context.absences and self.absences is not None:
            return self.absences
        return self.varying if context.keeps_costs and self.varying is not None else self.full


class Candidate(NamedTuple):
    """One of an expert's plans."""

    name: str
    stopping: Stopping = "learned"  # "own" and "balanced" keep the stop that comes with the order
    behind: Behind = Behind()


class Context(NamedTuple):
    """What an expert is made from."""

    like: Tensor  # [instances, boxes], of the learner's type and device
    constraint: Constraint
    timeline: Timeline
    backend: Backend
    stop: StopTuning
    bandit: bool
    step_size: float | None
    tol: float
    exact: bool
    varies: bool  # costs or absences change by round, so `timeline` holds estimates
    absences: bool
    features: int  # how many come with a round
    advice: bool
    changed_at: int  # the round at which boxes were last added or removed
    keeps_costs: bool  # costs vary, and the experts fit to each past round's own, not to their means

    @property
    def n(self) -> int:
        return self.like.shape[-1]

    def cheapest_first(self) -> Tensor:
        return self.timeline.weights.argsort(dim=-1, stable=True).to(torch.int32).expand(self.like.shape).clone()


class Proposal(NamedTuple):
    """An expert's plans for the rounds of a stretch."""

    plans: list[Plan]  # one for each of its candidates
    report: Report | None = None
    kinds: Tensor | None = None  # [instances, rounds]: the kind of each order, if it draws among several
    trusted: Tensor | None = None  # [instances, rounds]: where it is False, another expert's order stands in

    def part(self, some: slice) -> "Proposal":
        """The plans of some of the rounds."""

        def cut(plan: Plan) -> Plan:
            rows = np.arange(some.start, some.stop) if plan.rows is None else plan.rows[some]
            ceiling = None if plan.ceiling is None else plan.ceiling[:, some]
            return plan._replace(rows=rows, line=plan.line and plan.line[:, some], ceiling=ceiling)

        return Proposal([cut(plan) for plan in self.plans])


class Observation(NamedTuple):
    """What was played in some rounds, and what came of it. Tensors are [instances, rounds]."""

    outcome: Outcome
    weight: Tensor  # with bandit feedback, above 0 in a round that explored
    picks: Tensor | None  # the candidate followed, if there is a choice; −1 where a search was cut short
    kinds: Tensor | None  # see `Proposal`
    revealed: bool = False  # every value was shown for free


class Expert(Stateful):
    """It is made from a `Context` and its tuning, and gives `plan`. Most give `update` too."""

    candidates: tuple[Candidate, ...] = ()  # its row in a policy's table sets them
    remembers: tuple[str, ...] = ()  # the kinds of `History` that it reads. The first has the shortest window
    needs: str | None = None  # the extra that it plans from. In a round without it, another plan stands in
    learns_from_play = False  # with bandit feedback it learns from every box opened, and not only from exploring

    def is_served(self, stretch: Stretch) -> bool:
        """Whether the rounds come with what it `needs`."""
        return not self.needs or getattr(stretch.extras, self.needs) is not None

    def plan(self, blank: Stretch, history: History) -> Proposal:
        """Plan rounds whose values are hidden, all from what it has learned so far. Nothing changes."""
        raise NotImplementedError

    def update(self, shown: Stretch, history: History) -> Proposal:
        """Learn from these rounds in turn, and return what it would have planned before each.

        The mixture needs those plans, to see what each would have paid.
        """
        return self.plan(shown, history)

    def observe(self, stretch: Stretch, seen: Observation, followed: Tensor) -> None:
        """If it `learns_from_play`, do so. `followed` [instances, rounds] is where its own plan was played."""

    def block_end(self, start: int) -> float:
        """If it `learns_from_play`, the round at which what it observes from `start` on first changes its plans."""
        return math.inf

    def adapt(self, before: Timeline, context: Context) -> None:
        """Go on in a new context: the costs of `before` have been estimated anew, or a kind of extra has come in."""

    def typical(self, blank: Stretch, history: History) -> list[Plan]:
        """Each candidate's typical plan: boxes by their mean place over the samples, and median limits."""
        plans = []
        for plan in map(by_round, self.plan(blank, history).plans):
            order = plan.order.argsort(-1).sum(2, keepdim=True).argsort(dim=-1, stable=True)
            if plan.limits is not None:
                plan = plan._replace(limits=plan.limits.sort(2).values[:, :, (plan.limits.shape[2] - 1) // 2, None])
            plans.append(plan._replace(order=order))
        return plans


class Fractional(Expert):
    """An expert whose plans are roundings of a fractional order."""

    def fractional_order(self, blank: Stretch) -> Tensor | None:
        """x [instances, boxes, slots] for the next round, or None if only a round's own extras would tell."""
        raise NotImplementedError


def held(order: Tensor, limits: Tensor | None, rounds: int) -> Proposal:
    """One plan for all the rounds, from an order and any limits [instances, boxes]."""
    plan = Plan(order[:, None, None], rows=np.zeros(rounds, np.int64))
    return Proposal([plan if limits is None else plan._replace(limits=limits[:, None, None], stop=OWN)])


def positive_costs(stretch: Stretch) -> Tensor:
    """[instances or 1, boxes]: expected costs to divide by. A fixed cost may be 0, so the timeline's stands in."""
    return stretch.timeline.weights if stretch.extras.costs is None else stretch.expected
