"""The interface of a candidate, and the register that makes one a named policy or a member of `auto`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Outcome, Plan, Timeline

from ..backends import Backend
from ..problem.constraints import Constraint
from ..problem.stretch import Stretch
from .buffers import Part
from .history import History

EDITION = 2  # of the constants in `auto`. A stored learner keeps its own
Stopping = str | Callable[[Tensor], Tensor]


class Proposal(NamedTuple):
    plans: list[Plan]  # one for each of the proposer's candidates
    report: Tensor | None = None  # [instances, rounds, 4]: relaxed cost, its gap, sweeps and residual
    notes: Tensor | None = None  # [instances, rounds, ...]: what a proposer that listens must be told again


class Heard(NamedTuple):
    """How a proposer's rounds went. Tensors are [instances, rounds, ...]."""

    outcome: Outcome
    followed: Tensor  # whether its own plan was played
    explored: Tensor
    notes: Tensor | None
    revealed: bool  # every value was shown for free


class Proposer(Part):
    """Learns from rounds and plans the next. All its state is in buffers, whose first dimension is the instance."""

    remembers: tuple[str, ...] = ()  # the kinds of history that it reads
    listens = False  # it learns from what was opened, so it plans only as far as `pause` between two plays
    needs: str | None = None  # the extra that it plans from. In a round without it, another plan stands in

    def propose(self, stretch: Stretch, history: History) -> Proposal:
        """Plan each round from the earlier ones only, and learn from all that are usable."""
        raise NotImplementedError

    def observe(self, stretch: Stretch, heard: Heard) -> None:
        """If it `listens`, learn from the boxes that were opened."""

    def adapt(self, before: Timeline, c: "Context") -> None:
        """Costs, which were those of `before`, have been estimated anew; or a kind of extra has come in."""

    def summarise(self, blank: Stretch, history: History) -> list[Plan]:
        """Each candidate's typical plan [instances, boxes]: boxes by mean place over the samples, median limits."""
        return [
            Plan(
                plan.order[:, 0].argsort(-1).sum(1).argsort(dim=-1, stable=True),
                None if plan.limits is None else plan.limits[:, 0].sort(1).values[:, (plan.limits.shape[2] - 1) // 2],
                plan.stop,
            )
            for plan in self.propose(blank, history).plans
        ]

    def fractional_order(self, timeline: Timeline) -> Tensor | None:
        """[instances, boxes, slots], if it keeps one."""
        return None

    def pause(self, start: int) -> float:
        """The round at which a call of `propose` that begins at `start` must end."""
        return math.inf

    def steady(self, blank: Stretch) -> float:
        """The round before which `propose`, on one round, only launches CPU kernels, and on the same buffers."""
        return math.inf if self.needs else 0

    def held(self, rounds: int) -> int:
        """How many numbers its growing buffers hold for one instance, after that many rounds."""
        return 0

    def cells(self, blank: Stretch) -> int:
        """About how many numbers one round of one instance holds in a stretch."""
        return blank.values.shape[-1] * blank.samples


class Candidate(NamedTuple):
    name: str
    stopping: Stopping = "learned"  # "own" keeps the limits that come with the order
    doubt: float = 0.0  # its handicap in the mixture


class Entry(NamedTuple):
    proposer: Proposer
    candidates: list[Candidate]


class Context(NamedTuple):
    """What a proposer is made from."""

    like: Tensor  # [instances, boxes], of the learner's type and device
    constraint: Constraint
    timeline: Timeline
    bandit: bool
    step_size: float | None
    tol: float
    exact: bool
    backend: Backend
    edition: int = EDITION
    varies: bool = False  # costs or absences change by round, so `timeline` holds estimates
    features: int = 0  # how many come with a round
    advice: bool = False
    changed: int = 0  # the round at which boxes were last added or removed

    def cheapest_first(self) -> Tensor:
        return self.timeline.table.argsort(dim=-1, stable=True).to(torch.int32).expand(self.like.shape).clone()

    # With full information a handicap is a prior. With bandit feedback it grows as noise does,
    # so that the few explored rounds unseat the candidate that learns from every round only on evidence.
    @property
    def by_prior(self) -> bool:
        return self.edition > 1 and not self.bandit

    @property
    def likely(self) -> float:
        return self.like.shape[-1] / (4 if self.by_prior else 2)

    @property
    def growth(self) -> float:
        """See `Mixture`. With full information, a `likely` candidate is behind by a share of the summed gap too."""
        return 0.3 / self.likely if self.by_prior else 0.0

    @property
    def unlikely(self) -> float:
        return self.likely if self.bandit else 4 * self.likely


Maker = Callable[[Context], Entry]


class Member(NamedTuple):
    make: Maker
    place: int  # in the line-up
    joins: Callable[[Context], bool]


NAMED: dict[str, Maker] = {}
MEMBERS: dict[str, Member] = {}


def policy(name: str) -> Callable[[Maker], Maker]:
    """Offer the entry alone, as `policy=name`."""
    return lambda make: NAMED.setdefault(name, make)


def member(name: str, place: int, joins: Callable[[Context], bool] = lambda _: True) -> Callable[[Maker], Maker]:
    """Offer the entry to `auto`. A stored learner names its members, and keeps one that no longer `joins`."""
    return lambda make: MEMBERS.setdefault(name, Member(make, place, joins)).make


def retired(_: Context) -> bool:
    return False
