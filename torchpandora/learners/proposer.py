"""The interface of a candidate, and the register that makes one a named policy or a member of `auto`."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchpandora_kernels.arguments import Outcome, Plan, Timeline

from ..problem.constraints import Constraint
from ..problem.stretch import Stretch
from .buffers import Growing
from .history import History

Stopping = str | Callable[[Tensor], Tensor]


class Proposal(NamedTuple):
    plans: list[Plan]  # one for each of the proposer's candidates
    report: Tensor | None = None  # [instances, rounds, 4]: relaxed cost, its gap, sweeps and residual


class Proposer(Growing):
    """Learns from rounds and plans the next. All its state is in buffers, whose first dimension is the instance."""

    remembers: tuple[str, ...] = ()  # the kinds of history that it reads
    listens = False  # it learns from what was opened, so it plans only as far as `pause` between two plays

    def propose(self, stretch: Stretch, history: History) -> Proposal:
        """Plan each round from the earlier ones only, and learn from all that are usable."""
        raise NotImplementedError

    def observe(self, stretch: Stretch, outcome: Outcome | None) -> None:
        """If it `listens`, learn from the boxes that were opened. With no outcome, all were."""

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

    # With full information a handicap only decides who starts. With bandit feedback it grows as noise does,
    # so that the few explored rounds unseat the candidate that learns from every round only on evidence.
    @property
    def likely(self) -> float:
        return self.like.shape[-1] / 2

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
