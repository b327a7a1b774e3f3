"""From a policy to its entries: who proposes the orders, and which rules stop them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from ..arguments import one_of
from ..problem.extras import Extras
from .orders.ftrl import FTRL, ROUNDINGS, Rounding
from .proposer import MEMBERS, NAMED, Candidate, Context, Entry, Stopping

STOPPINGS = ("balanced", "ski-rental", "break-even", "learned")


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


_ROUNDED = {
    "poisson": Policy("poisson", "balanced"),
    "paper": Policy("paper", "ski-rental"),
    "kernel": Policy("kernel", "ski-rental"),
    "cumulative": Policy("cumulative", "learned"),
}
_RIVALS = ("random", "greedy", "weitzman", "weitzman-conditional", "ogd", "move-to-front")
# These plan from an extra, which only they and `auto` use.
INFORMED = {"neighbours": "features", "advice": "advice"}
POLICIES = tuple(dict.fromkeys(("auto", *_ROUNDED, *_RIVALS, *(name for name in NAMED if name not in INFORMED))))


def check_policy(policy: str | Policy) -> str | Policy:
    return policy if isinstance(policy, Policy) else one_of(policy, dict.fromkeys((*POLICIES, *NAMED)), "policy")


def used_by(policy: str | Policy, extras: Extras[Any]) -> Extras[Any]:
    """Without the features or the advice, if the policy has no use for them."""
    return extras._replace(**{name: None for user, name in INFORMED.items() if policy not in ("auto", user)})


def needs_positions(policy: str | Policy) -> bool:
    """Whether the policy is defined on a column for every position, so that slots do not apply."""
    if isinstance(policy, Policy):
        return callable(policy.rounding) or policy.rounding == "paper"
    return policy in ("paper", "ogd")


def line_up(c: Context) -> list[str]:
    """The members that join `auto`."""
    return sorted((name for name in MEMBERS if MEMBERS[name].joins(c)), key=lambda name: MEMBERS[name].place)


def assemble(policy: str | Policy, c: Context, members: Sequence[str] | None = None) -> dict[str, Entry]:
    """A policy's entries by name. For `auto`, `members` replaces the present line-up."""
    if policy == "auto":
        return {name: MEMBERS[one_of(name, MEMBERS, "candidate")].make(c) for name in members or line_up(c)}
    if isinstance(policy, str) and policy in NAMED:
        if c.exact:
            raise ValueError(f"update='exact' is a form of FTRL, which policy={policy!r} does not use")
        return {policy: NAMED[policy](c)}
    parts = policy if isinstance(policy, Policy) else _ROUNDED[policy]
    candidate = Candidate(str(policy), "own" if parts.stopping == "balanced" else parts.stopping)
    return {"ftrl": Entry(FTRL(c, {parts.rounding: candidate.stopping}), [candidate])}
