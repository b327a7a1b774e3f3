"""The named policies. Each is one row: who proposes the order, and which rule stops it."""

import dataclasses
from collections.abc import Callable
from typing import Any

from torchpandora_kernels.arguments import Fading

from ..arguments import one_of
from ..problem.extras import Extras
from . import auto
from .experts.advice import Advice
from .experts.base import Candidate, Context, Expert, Row, Stopping, always
from .experts.descent import GradientDescent
from .experts.ftrl import FTRL, ROUNDINGS, Rounding
from .experts.greedy import Greedy
from .experts.neighbours import Neighbours
from .experts.recency import Recency
from .experts.shuffle import Shuffle
from .experts.weitzman import Weitzman

STOPPINGS = ("balanced", "ski-rental", "break-even", "learned")


@dataclasses.dataclass(frozen=True)
class Policy:
    """FTRL with a rounding and a stopping rule of your choice.

    Args:
        rounding: "poisson", "paper", "kernel", "cumulative", or a function of x [..., boxes, positions] and uniform
            draws [..., boxes] that returns orders [..., boxes].
        stopping: "balanced" (Poisson only), "ski-rental", "break-even", "learned", or a function of the prices so far
            [..., opened] that returns whether to stop [...].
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
        parts = self.rounding, self.stopping
        return "+".join(part if isinstance(part, str) else getattr(part, "__name__", "custom") for part in parts)


def _rounded(name: str, rounding: Rounding, stopping: Stopping) -> Row:
    return Row("ftrl", always, lambda c: FTRL(c, [rounding], auto.FOLLOW), [Candidate(name, stopping)])


def _rival(name: str, make: Callable[[Context], Expert], stopping: str = "learned") -> Row:
    return Row(name, always, make, [Candidate(name, stopping)])


_ROWS = [
    _rounded("poisson", "poisson", "balanced"),
    _rounded("paper", "paper", "ski-rental"),
    _rounded("kernel", "kernel", "ski-rental"),
    _rounded("cumulative", "cumulative", "learned"),
    _rival("random", lambda c: Shuffle()),
    _rival("greedy", lambda c: Greedy(c, keep=0.0, novelty=0.0, refits=16, depth=256)),
    _rival("weitzman", lambda c: Weitzman(c, refits=4, depth=0), "own"),
    _rival("weitzman-conditional", lambda c: Weitzman(c, refits=4, depth=256), "own"),
    _rival("ogd", GradientDescent),
    # With unequal costs, a dear box that keeps hitting must not hide the cheap ones behind it.
    _rival("move-to-front", lambda c: Recency(c, Fading(0.0, 0.0), with_costs=Fading(0.5, 1.0))),
    _rival("neighbours", lambda c: Neighbours(c, auto.NEIGHBOURS), "own"),
    _rival("advice", lambda c: Advice(c, trusting=False), "own"),
]
NAMED = {row.candidates[0].name: row for row in _ROWS}
CONTEXTUAL = {"neighbours": "features", "advice": "advice"}  # these plan from an extra, which only they and `auto` use
POLICIES = ("auto", *(name for name in NAMED if name not in CONTEXTUAL))


def check_policy(policy: str | Policy) -> str | Policy:
    return policy if isinstance(policy, Policy) else one_of(policy, ("auto", *NAMED), "policy")


def row_of(policy: str | Policy) -> Row:
    """The one row of any policy but `auto`."""
    return _rounded(str(policy), policy.rounding, policy.stopping) if isinstance(policy, Policy) else NAMED[policy]


def used_by(policy: str | Policy, extras: Extras[Any]) -> Extras[Any]:
    """Without the features or the advice, if the policy has no use for them."""
    return extras._replace(**{name: None for user, name in CONTEXTUAL.items() if policy not in ("auto", user)})


def needs_positions(policy: str | Policy) -> bool:
    """Whether the policy is defined on a column for every position, so that slots do not apply."""
    if isinstance(policy, Policy):
        return callable(policy.rounding) or policy.rounding == "paper"
    return policy in ("paper", "ogd")
