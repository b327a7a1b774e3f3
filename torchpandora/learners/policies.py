"""The forms that a policy can take, and the table of experts that each stands for."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from ..algorithms.base import Auto, OwnPolicy, asks
from ..algorithms.calling import name_of
from ..arguments import one_of
from ..problem.extras import Extras
from ..problem.plan import Plan
from ..rounding.dispatch import ROUNDINGS, Rounding
from ..stopping.rules import USUAL_STOPS, check_stop
from . import auto
from .edition import Edition, Row
from .experts.base import Behind, Candidate, Stopping
from .experts.ftrl import FTRL
from .experts.own.algorithm import AlgorithmExpert, OwnCode
from .experts.own.fixed import Fixed, FixedPlan
from .experts.own.fractional_algorithm import FractionalExpert


@dataclasses.dataclass(frozen=True)
class Policy:
    """FTRL over fractional orders, with a rounding and a stopping rule of your choice.

    If g_s is a subgradient of `relaxed_cost` in round s, and η is the step size, then round t plays a rounding of

        x_t = argmin Σ_{s<t} <g_s, x> + Σ x ln x / η  =  sinkhorn(−η Σ_{s<t} g_s)

    Args:
        rounding: What turns x into an order: "poisson", "paper", "kernel" or "cumulative". It may also be a function of
            x `[..., boxes, positions]` and uniform draws `[..., boxes]` that returns orders `[..., boxes]`.
        stopping: What ends a search: "balanced" (for Poisson rounding only), "ski-rental", "break-even" or "learned".
            It may also be a function of the prices so far, `[..., opened]`, that returns whether to stop, `[...]`.

    Source:
        Gergatsouli and Tzamos, *Online Learning for Min Sum Set Cover and Pandora's Box*, ICML 2022, Algorithm 1.

    Examples:
        A rule that always stops takes the first box that it can select.

        >>> hasty = tp.Policy("cumulative", lambda prices: prices[..., -1] >= 0)
        >>> tp.simulate(tp.streams.independent(8, 20), policy=hasty).opened.max().item()
        1.0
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


CONTEXTUAL = {"neighbours": "features", "advice": "advice"}  # the extra that each of these plans from
NAMED = (*USUAL_STOPS, *(row.name for row in auto.RIVALS))
POLICIES = ("auto", *NAMED)
# By `proposer`: policies of their own, and members of `auto`, each with its place.
REGISTERED: dict[str, Row] = {}
ADDED: dict[str, tuple[int, Row]] = {}


def check_policy(policy: Any, names: Sequence[str] | None = None) -> AnyPolicy:
    """`names` are those of the boxes, for a plan that calls them by name."""
    if isinstance(policy, Policy | OwnPolicy | FixedPlan):
        return policy
    if isinstance(policy, Plan):
        return FixedPlan.of(policy, names)
    if isinstance(policy, str) and ":" in policy:
        raise ValueError(f"only a command line or a study file can name {policy!r}; here, give the class itself")
    return one_of(policy, (*POLICIES, *REGISTERED), "policy") if isinstance(policy, str) else OwnPolicy(policy)


def is_auto(policy: AnyPolicy) -> bool:
    return policy == "auto" or isinstance(policy, Auto)


def follows_the_leader(policy: AnyPolicy) -> bool:
    """Whether it has FTRL."""
    return is_auto(policy) or isinstance(policy, Policy) or (isinstance(policy, str) and policy in USUAL_STOPS)


def _own(key: str, maker: Any, edition: Edition) -> Row:
    candidate = Candidate(name_of(maker), "own", Behind(full=edition.own_steps, bandit=edition.own_steps))
    expert = AlgorithmExpert if "order" in asks(maker) else FractionalExpert
    return Row(key, expert, OwnCode(maker, candidate), [candidate])


def _rounded(name: str, policy: Policy, edition: Edition) -> Row:
    return Row(
        "ftrl", FTRL, edition.named_ftrl._replace(roundings=[policy.rounding]), [Candidate(name, policy.stopping)]
    )


def table_of(policy: AnyPolicy, edition: Edition) -> list[Row]:
    """All the experts that the policy may have."""
    mixed = [*edition.experts, *(row for _, row in sorted(ADDED.values(), key=lambda placed: placed[0]))]
    if isinstance(policy, OwnPolicy):
        own = [_own(f"own-{place}", maker, edition) for place, maker in enumerate(policy.algorithms)]
        return mixed + own if is_auto(policy) else own
    if isinstance(policy, FixedPlan):
        return [Row("plan", Fixed, policy, [Candidate("plan", "own")])]
    if isinstance(policy, Policy):
        return [_rounded(str(policy), policy, edition)]
    if policy in USUAL_STOPS:
        return [_rounded(policy, Policy(policy, USUAL_STOPS[policy]), edition)]
    return mixed if policy == "auto" else [(REGISTERED | {row.name: row for row in edition.rivals})[policy]]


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
