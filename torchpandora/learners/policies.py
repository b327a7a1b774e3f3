"""The named policies. Each is one row: who proposes the order, and which rule stops it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from torchpandora_kernels.arguments import Fading

from ..algorithms.base import Auto, OwnPolicy
from ..algorithms.calling import name_of
from ..arguments import one_of
from ..problem.extras import Extras
from . import auto
from .experts.advice import Advice
from .experts.algorithm import AlgorithmExpert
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


AnyPolicy = str | Policy | OwnPolicy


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
CONTEXTUAL = {"neighbours": "features", "advice": "advice"}  # the extra that each of these plans from
POLICIES = ("auto", *(name for name in NAMED if name not in CONTEXTUAL))


def check_policy(policy: Any) -> AnyPolicy:
    if isinstance(policy, Policy | OwnPolicy):
        return policy
    if isinstance(policy, str) and ":" in policy:
        raise ValueError(f"only a command line or a study file can name {policy!r}; here, give the class itself")
    return one_of(policy, ("auto", *NAMED), "policy") if isinstance(policy, str) else OwnPolicy(policy)


def is_auto(policy: AnyPolicy) -> bool:
    return policy == "auto" or isinstance(policy, Auto)


def own_rows(policy: AnyPolicy) -> list[Row]:
    """The rows that a policy has beside those of `auto`'s table."""
    if isinstance(policy, OwnPolicy):
        makers = [functools.partial(AlgorithmExpert, maker=maker) for maker in policy.algorithms]
        candidates = [Candidate(name_of(maker), "own", auto.OWN_STEPS, auto.OWN_STEPS) for maker in policy.algorithms]
        return [Row(f"own-{place}", always, makers[place], [own]) for place, own in enumerate(candidates)]
    if isinstance(policy, Policy):
        return [_rounded(str(policy), policy.rounding, policy.stopping)]
    return [] if policy == "auto" else [NAMED[policy]]


def uses(policy: AnyPolicy, extra: str) -> bool:
    """Whether the policy has a use for the features or the advice."""
    return is_auto(policy) or (
        policy.uses(extra) if isinstance(policy, OwnPolicy) else CONTEXTUAL.get(str(policy)) == extra
    )


def used_by(policy: AnyPolicy, extras: Extras[Any]) -> Extras[Any]:
    """Without the features or the advice, if the policy has no use for them."""
    return extras._replace(**{name: None for name in CONTEXTUAL.values() if not uses(policy, name)})


def needs_positions(policy: AnyPolicy) -> bool:
    """Whether the policy is defined on a column for every position, so that slots do not apply."""
    if isinstance(policy, Policy):
        return callable(policy.rounding) or policy.rounding == "paper"
    return policy in ("paper", "ogd")
