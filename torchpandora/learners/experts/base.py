"""What an expert is: it learns from rounds, and proposes an order for each next one."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Outcome, Plan, Timeline
from torchpandora_kernels.records import Report

from ...backends import Backend
from ...problem.constraints import Constraint
from ...problem.stretch import Stretch
from ...stopping.play import by_round
from ..learned_stop import StopTuning
from ..state.buffers import Stateful
from .history import History

Stopping = str | Callable[[Tensor], Tensor]


class Candidate(NamedTuple):
    """One of an expert's plans, with its stop, and the steps that it starts behind in a mixture."""

    name: str
    stopping: Stopping = "learned"  # "own" and "balanced" keep the stop that comes with the order
    full: float = 0.0
    bandit: float = 0.0
    varying: float | None = None  # in place of `full`, where costs vary
    absences: float | None = None  # in place of that, where boxes also come and go

    def steps(self, context: "Context") -> float:
        if context.bandit:
            return self.bandit
        if context.keeps_costs and context.absences and self.absences is not None:
            return self.absences
        return self.varying if context.keeps_costs and self.varying is not None else self.full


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
    edition: int  # of the experts, see `auto.Edition`

    @property
    def n(self) -> int:
        return self.like.shape[-1]

    @property
    def keeps_costs(self) -> bool:
        """Whether the experts fit to each past round's own costs, and not to their means."""
        return self.varies and self.edition >= 3

    def cheapest_first(self) -> Tensor:
        return self.timeline.table.argsort(dim=-1, stable=True).to(torch.int32).expand(self.like.shape).clone()


class Proposal(NamedTuple):
    """An expert's plans for the rounds of a stretch."""

    plans: list[Plan]  # one for each of its candidates
    report: Report | None = None
    notes: Tensor | None = None  # [instances, rounds]: what an expert that learns from play must be told again
    trusted: Tensor | None = None  # [instances, rounds]: where it is False, another expert's order stands in

    def part(self, some: slice) -> "Proposal":
        """The plans of some of the rounds."""

        def cut(plan: Plan) -> Plan:
            rows = np.arange(some.start, some.stop) if plan.rows is None else plan.rows[some]
            ceiling = None if plan.ceiling is None else plan.ceiling[:, some]
            return plan._replace(rows=rows, line=plan.line and plan.line[:, some], ceiling=ceiling)

        return Proposal([cut(plan) for plan in self.plans])


class Observation(NamedTuple):
    """What bandit feedback showed of some rounds. Tensors are [instances, rounds]."""

    outcome: Outcome
    weight: Tensor  # above 0 in a round that explored
    picks: Tensor | None  # the candidate followed, if there is a choice; −1 where a search was cut short
    notes: Tensor | None
    revealed: bool = False  # every value was shown for free


class Expert(Stateful):
    """Subclasses give `propose`. The other methods have defaults that suit most."""

    candidates: tuple[Candidate, ...] = ()  # its row in a policy's table sets them
    remembers: tuple[str, ...] = ()  # the kinds of `History` that it reads. The first has the shortest window
    needs: str | None = None  # the extra that it plans from. In a round without it, another plan stands in
    learns_from_play = False  # with bandit feedback it learns from every box opened, and not only from exploring
    plans_blocks = False  # and holds its mind, stop included, for a block of rounds

    def propose(self, stretch: Stretch, history: History) -> Proposal:
        """Plan each round from the earlier ones only, and learn from all that are usable."""
        raise NotImplementedError

    def observe(self, stretch: Stretch, seen: Observation, followed: Tensor) -> None:
        """If it `learns_from_play`, do so. `followed` [instances, rounds] is where its own plan was played."""

    def block_end(self, start: int) -> float:
        """If it `learns_from_play`, the round up to which its plans are settled."""
        return math.inf

    def adapt(self, before: Timeline, context: Context) -> None:
        """Go on in a new context: the costs of `before` have been estimated anew, or a kind of extra has come in."""

    def typical(self, blank: Stretch, history: History) -> list[Plan]:
        """Each candidate's typical plan: boxes by their mean place over the samples, and median limits."""
        plans = []
        for plan in map(by_round, self.propose(blank, history).plans):
            order = plan.order.argsort(-1).sum(2, keepdim=True).argsort(dim=-1, stable=True)
            if plan.limits is not None:
                plan = plan._replace(limits=plan.limits.sort(2).values[:, :, (plan.limits.shape[2] - 1) // 2, None])
            plans.append(plan._replace(order=order))
        return plans

    def fractional_order(self, blank: Stretch) -> Tensor | None:
        """x [instances, boxes, slots], if it keeps one."""
        return None

    def replayable_until(self, blank: Stretch) -> float:
        """The round before which `propose`, on one round, only launches CPU kernels, and on the same buffers."""
        return math.inf if self.needs else 0

    def raise_faults(self, first_instance: int) -> None:
        """Raise for a bad plan that it has proposed since the last call. Its instances are numbered from this one."""

    def cells_per_round(self, blank: Stretch) -> int:
        """About how many numbers one round of one instance holds in a stretch."""
        return blank.values.shape[-1] * blank.samples


class Row(NamedTuple):
    """A row of a policy's table."""

    key: str  # of the expert in a stored learner
    present: Callable[[Context], bool]
    make: Callable[[Context], Expert]
    candidates: list[Candidate]


def always(_: Context) -> bool:
    return True
