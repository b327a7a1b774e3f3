"""Registering an expert from outside the package, as docs/architecture.md shows under "A candidate"."""

from collections.abc import Callable
from typing import NamedTuple

from . import auto
from .experts import base
from .experts.base import Expert as Proposer
from .experts.base import Proposal
from .policies import NAMED

__all__ = ["Candidate", "Context", "Entry", "Proposal", "Proposer", "member", "policy"]


class Candidate(NamedTuple):
    """One of the proposer's plans. `doubt` is the loss that it starts with in the mixture."""

    name: str
    stopping: base.Stopping = "learned"
    doubt: float = 0.0


class Entry(NamedTuple):
    proposer: Proposer
    candidates: list[Candidate]


class Context(base.Context):
    @property
    def likely(self) -> float:
        """The `doubt` of one step behind."""
        return self.n * (auto.BANDIT_HEDGE if self.bandit else auto.HEDGE).handicap


Maker = Callable[[Context], Entry]


def _row(name: str, make: Maker, joins: Callable[[Context], bool]) -> base.Row:
    def expert(given: base.Context) -> Proposer:
        context = Context(*given)
        proposer, candidates = make(context)
        steps = [candidate.doubt / context.likely for candidate in candidates]
        proposer.candidates = tuple(base.Candidate(*own[:2], s, s) for own, s in zip(candidates, steps, strict=True))
        return proposer

    return base.Row(name, lambda given: joins(Context(*given)), expert, [])


def policy(name: str) -> Callable[[Maker], Maker]:
    """Offer the entry alone, as `policy=name`."""

    def register(make: Maker) -> Maker:
        NAMED.setdefault(name, _row(name, make, base.always))
        return make

    return register


def member(name: str, place: int, joins: Callable[[Context], bool] = base.always) -> Callable[[Maker], Maker]:
    """Add the entry to `auto`, wherever it `joins`. Those added come after the built-in experts, by rising `place`."""

    def register(make: Maker) -> Maker:
        auto.ADDED.setdefault(name, (place, _row(name, make, joins)))
        return make

    return register
