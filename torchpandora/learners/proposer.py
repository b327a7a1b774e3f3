"""Adding an expert by decorators, for the programs that do. New ones subclass `Algorithm`, which needs no registry."""

from collections.abc import Callable
from typing import NamedTuple

from .edition import Row
from .experts import base
from .experts.base import Proposal
from .experts.own.proposer import Proposer
from .policies import ADDED, NAMED, REGISTERED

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
        return self.n / (2 if self.bandit else 4)


Maker = Callable[[Context], Entry]


def _expert(given: base.Context, make: Maker) -> Proposer:
    context = Context(*given)
    proposer, candidates = make(context)
    behind = [base.Behind(full=own.doubt / context.likely, bandit=own.doubt / context.likely) for own in candidates]
    proposer.candidates = tuple(base.Candidate(*own[:2], steps) for own, steps in zip(candidates, behind, strict=True))
    return proposer


def _always(_: Context) -> bool:
    return True


def policy(name: str) -> Callable[[Maker], Maker]:
    """Offer the entry alone, as `policy=name`."""

    def register(make: Maker) -> Maker:
        if name not in NAMED:
            REGISTERED.setdefault(name, Row(name, _expert, make, []))
        return make

    return register


def member(name: str, place: int, joins: Callable[[Context], bool] = _always) -> Callable[[Maker], Maker]:
    """Add the entry to `auto`, wherever it `joins`. Those added come after the built-in experts, by rising `place`."""

    def register(make: Maker) -> Maker:
        ADDED.setdefault(name, (place, Row(name, _expert, make, [], lambda given: joins(Context(*given)))))
        return make

    return register
