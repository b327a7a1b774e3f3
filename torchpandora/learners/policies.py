"""The named policies. Each is one row: who proposes the order, and which rule stops it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

from torchpandora_kernels.arguments import Fading

from ..algorithms.base import Auto, OwnPolicy, asks
from ..algorithms.calling import name_of
from ..arguments import one_of
from ..problem.extras import Extras
from ..problem.plan import Plan
from ..rounding.dispatch import ROUNDINGS, Rounding
from ..stopping.rules import USUAL_STOPS, check_stop
from . import auto
from .experts.advice import Advice
from .experts.algorithm import AlgorithmExpert
from .experts.base import Candidate, Context, Expert, Row, Stopping, always
from .experts.descent import GradientDescent
from .experts.fixed import Fixed, FixedPlan
from .experts.fractional_algorithm import FractionalExpert
from .experts.ftrl import FTRL
from .experts.greedy import Greedy
from .experts.neighbours import Neighbours
from .experts.recency import Recency
from .experts.shuffle import Shuffle
from .experts.weitzman import Weitzman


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
            check_stop(self.rounding, self.stopping, "stopping rule")

    def __str__(self) -> str:
        parts = self.rounding, self.stopping
        return "+".join(part if isinstance(part, str) else getattr(part, "__name__", "custom") for part in parts)


AnyPolicy = str | Policy | OwnPolicy | FixedPlan


def _rounded(name: str, rounding: Rounding, stopping: Stopping) -> Row:
    return Row("ftrl", always, lambda c: FTRL(c, [rounding], auto.FOLLOW), [Candidate(name, stopping)])


def _rival(name: str, make: Callable[[Context], Expert], stopping: str = "learned") -> Row:
    return Row(name, always, make, [Candidate(name, stopping)])


_ROWS = [
    *(_rounded(rounding, rounding, stopping) for rounding, stopping in USUAL_STOPS.items()),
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


def check_policy(policy: Any, names: Sequence[str] | None = None) -> AnyPolicy:
    """`names` are those of the boxes, for a plan that calls them by name."""
    if isinstance(policy, Policy | OwnPolicy | FixedPlan):
        return policy
    if isinstance(policy, Plan):
        return FixedPlan.of(policy, names)
    if isinstance(policy, str) and ":" in policy:
        raise ValueError(f"only a command line or a study file can name {policy!r}; here, give the class itself")
    return one_of(policy, ("auto", *NAMED), "policy") if isinstance(policy, str) else OwnPolicy(policy)


def is_auto(policy: AnyPolicy) -> bool:
    return policy == "auto" or isinstance(policy, Auto)


def _own(key: str, maker: Any) -> Row:
    candidate = Candidate(name_of(maker), "own", auto.OWN_STEPS, auto.OWN_STEPS)
    if "order" in asks(maker):
        return Row(key, always, functools.partial(AlgorithmExpert, maker=maker), [candidate])
    return Row(key, always, functools.partial(FractionalExpert, maker=maker, candidate=candidate), [candidate])


def own_rows(policy: AnyPolicy) -> list[Row]:
    """The rows that a policy has beside those of `auto`'s table."""
    if isinstance(policy, OwnPolicy):
        return [_own(f"own-{place}", maker) for place, maker in enumerate(policy.algorithms)]
    if isinstance(policy, FixedPlan):
        return [Row("plan", always, functools.partial(Fixed, plan=policy), [Candidate("plan", "own")])]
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
