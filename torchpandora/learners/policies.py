"""The named policies, as lists of candidates: who proposes the order, and which rule stops it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..arguments import one_of
from ..problem.matroids import Matroid
from ..relaxations.dispatch import is_one_box
from .orders.descent import GradientDescent
from .orders.exact import ExactFTRL
from .orders.ftrl import FTRL, ROUNDINGS, Rounding
from .orders.greedy import Greedy
from .orders.recency import Recency
from .orders.shuffle import Shuffle
from .orders.thompson import Thompson
from .orders.weitzman import Weitzman
from .stretch import Proposer

STOPPINGS = ("balanced", "ski-rental", "break-even", "learned")
Stopping = str | Callable[[Tensor], Tensor]
# The anytime step size in multiples of sqrt(n ln n / energy). Random roundings gain from a sharper x.
BOOST = 2.0


@dataclasses.dataclass(frozen=True)
class Policy:
    """FTRL with a rounding and a stopping rule of your choice.

    `rounding` is "poisson", "paper", "kernel", "cumulative", or a function of x [..., boxes, positions] and
    uniform draws [..., boxes] that returns orders [..., boxes]. `stopping` is "balanced" (Poisson only),
    "ski-rental", "break-even", "learned", or a function of the prices so far [..., opened] that returns
    whether to stop [...].
    """

    rounding: Rounding = "poisson"
    stopping: Stopping = "learned"

    def __post_init__(self) -> None:
        if not callable(self.rounding):
            one_of(self.rounding, ROUNDINGS, "rounding")
        if not callable(self.stopping):
            one_of(self.stopping, STOPPINGS, "stopping rule")
        if self.stopping == "balanced" and self.rounding != "poisson":
            raise ValueError("the balanced stop needs the arrival times of rounding='poisson'")

    def __str__(self) -> str:
        return "+".join(
            p if isinstance(p, str) else getattr(p, "__name__", "custom") for p in (self.rounding, self.stopping)
        )


class Candidate(NamedTuple):
    name: str
    stopping: Stopping  # "own" keeps the limits that come with the order
    doubt: float = 0.0  # its handicap in the mixture


class Context(NamedTuple):
    like: Tensor  # [instances, boxes], of the learner's type and device
    matroid: Matroid
    bandit: bool
    step_size: float | None
    tol: float
    exact: bool


Team = tuple[dict[str, Proposer], list[Candidate]]

_ROUNDED = {
    "poisson": Policy("poisson", "balanced"),
    "paper": Policy("paper", "ski-rental"),
    "kernel": Policy("kernel", "ski-rental"),
    "cumulative": Policy("cumulative", "learned"),
}
_RIVALS: dict[str, tuple[Callable[[Context], Proposer], str]] = {
    "random": (lambda c: Shuffle(), "learned"),
    "greedy": (lambda c: Greedy(c.like), "learned"),
    "weitzman": (lambda c: Weitzman(c.like, conditional=False), "own"),
    "weitzman-conditional": (lambda c: Weitzman(c.like, conditional=True), "own"),
    "ogd": (lambda c: GradientDescent(c.like, c.step_size, c.tol), "learned"),
    "move-to-front": (lambda c: Recency(c.like, fade=0.0, keep=0.0), "learned"),
}
POLICIES = ("auto", *_ROUNDED, *_RIVALS)


def _leader(c: Context, *roundings: Rounding) -> FTRL:
    return (ExactFTRL if c.exact else FTRL)(c.like, roundings, c.step_size, BOOST, c.tol)


def _auto(c: Context) -> Team:
    """A guaranteed policy first, then the heuristics. Proposers' plans line up with the candidates."""
    n = c.like.shape[-1]
    # With full information a handicap only decides who starts. With bandit feedback it grows as noise does,
    # so that the few explored rounds unseat the candidate that learns from every round only on evidence.
    likely, unlikely = (n / 2, n / 2) if c.bandit else (n / 2, 2.0 * n)
    if is_one_box(c.matroid):
        roundings, candidates = ["poisson"], [Candidate("poisson", "own", unlikely)]
    else:
        roundings = ["paper", "poisson"]
        candidates = [Candidate("paper", "break-even", unlikely), Candidate("poisson", "learned", unlikely)]
    slow = None if c.step_size is None else c.step_size / 3
    proposers: dict[str, Proposer] = {
        "ftrl": _leader(c, *roundings, "cumulative"),
        # Its x is only ever ranked, so a rough projection serves.
        "slow": FTRL(c.like, ["cumulative"], slow, BOOST / 3, max(c.tol, 0.03)),
        # A refit costs in proportion to n and a round of FTRL to n², so few boxes get fewer refits.
        "greedy": Greedy(c.like, keep=0.5, novelty=0.03, per_doubling=4 if n <= 24 else 8 if n <= 96 else 16),
        "recent": Recency(c.like, fade=0.98, keep=0.5),
    }
    candidates += [Candidate(name, "learned", likely) for name in ("cumulative", "cumulative-slow")]
    candidates += [
        Candidate("soft-greedy", "learned", likely * c.bandit),
        Candidate("recent", "learned", likely),
    ]
    for name in ("weitzman", "weitzman-conditional", "move-to-front"):
        make, stopping = _RIVALS[name]
        proposers[name] = make(c)
        candidates.append(Candidate(name, stopping, unlikely))
        if n <= 24 and isinstance(refitted := proposers[name], Weitzman):
            refitted.per_doubling = 2
    if c.bandit:
        proposers["thompson"] = Thompson(c.like)
        candidates.append(Candidate("thompson", "learned"))
    return proposers, candidates


def assemble(policy: str | Policy, c: Context) -> Team:
    """The proposers and candidates of a policy."""
    name = str(policy) if isinstance(policy, Policy) else one_of(policy, POLICIES, "policy")
    if name == "auto":
        return _auto(c)
    if name in _RIVALS:
        if c.exact:
            raise ValueError(f"update='exact' is a form of FTRL, which policy={name!r} does not use")
        make, stopping = _RIVALS[name]
        return {name: make(c)}, [Candidate(name, stopping)]
    parts = policy if isinstance(policy, Policy) else _ROUNDED[name]
    return {"ftrl": _leader(c, parts.rounding)}, [
        Candidate(name, "own" if parts.stopping == "balanced" else parts.stopping)
    ]
