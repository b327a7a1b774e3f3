"""A learner's options: checked once, and passed on as one object."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

from ..algorithms.base import OwnPolicy
from ..arguments import one_of, positive, whole
from ..problem.costs import Fixed, check_fixed
from ..problem.extras import Extras
from ..problem.timeline import SLOTS
from .experts.own.fixed import FixedPlan
from .policies import CONTEXTUAL, AnyPolicy, Policy, check_policy, follows_the_leader, is_auto, needs_positions, uses

FEEDBACKS = ("full", "bandit")
BENCHMARKS = ("partially-adaptive", "non-adaptive")
UPDATES = ("subgradient", "exact")
SOLVERS = ("interior", "ellipsoid")


@dataclasses.dataclass(frozen=True)
class Options:
    """Everything but the boxes and the constraint that decides how a learner plays. See `Learner`."""

    feedback: str = "full"
    against: str = "partially-adaptive"
    policy: AnyPolicy = "auto"
    opening_cost: Fixed = 1.0
    step_size: float | str | None = None
    tol: float = 1e-3
    horizon: int | None = None
    interval: int | None = None
    update: str = "subgradient"
    solver: str = "interior"
    slots: str = "auto"

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        """The options among a function's arguments."""
        return cls(
            **{field.name: arguments[field.name] for field in dataclasses.fields(cls) if field.name in arguments}
        )

    def __post_init__(self) -> None:
        def settle(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        for name, choices in (
            ("feedback", FEEDBACKS),
            ("against", BENCHMARKS),
            ("update", UPDATES),
            ("solver", SOLVERS),
            ("slots", SLOTS),
        ):
            one_of(getattr(self, name), choices, name)
        settle("policy", check_policy(self.policy))
        settle("opening_cost", check_fixed(self.opening_cost))
        settle("tol", positive(self.tol, "tol"))
        if self.update == "exact" and isinstance(self.opening_cost, tuple):
            raise ValueError("update='exact' is the paper's program, in which every box costs the same to open")
        for name in ("horizon", "interval"):
            settle(name, None if getattr(self, name) is None else whole(getattr(self, name), name))
        if self.step_size is not None and self.step_size != "paper":
            settle("step_size", positive(self.step_size, "step_size (if not None or 'paper')"))
        if self.step_size == "paper" and self.horizon is None:
            raise ValueError("step_size='paper' is sqrt(ln n / T), so it needs the horizon T")
        if self.against == "non-adaptive":
            settle("feedback", "bandit")
            if self.policy not in ("auto", "paper") or self.interval or self.step_size or self.update == "exact":
                raise ValueError(
                    "against='non-adaptive' has one algorithm, the paper's: "
                    "leave policy, step_size, interval and update out"
                )
        elif self.solver != "interior":
            raise ValueError("solver chooses how the program of against='non-adaptive' is solved; set that too")
        if self.interval and self.feedback != "bandit":
            raise ValueError("interval is the spacing of exploration rounds, so it needs feedback='bandit'")
        if self.update == "exact" and not follows_the_leader(self.policy):
            raise ValueError(f"update='exact' is a form of FTRL, which policy={str(self.policy)!r} does not use")
        if needs_positions(self.policy):
            settle("slots", "all")

    @property
    def has_own_code(self) -> bool:
        return isinstance(self.policy, OwnPolicy)

    @property
    def explores_by_itself(self) -> bool:
        """Whether bandit feedback leaves its rounds alone. A subgradient is known only where every box was opened."""
        if self.interval or is_auto(self.policy):
            return False
        if isinstance(self.policy, OwnPolicy):
            return not self.policy.uses("subgradient")
        return isinstance(self.policy, FixedPlan) or self.policy == "optimistic-weitzman"

    @property
    def uses_horizon(self) -> bool:
        """Whether the horizon changes how a round is played: it sets the paper's step size and its exploration."""
        named = not (self.interval or is_auto(self.policy) or self.explores_by_itself)
        by_intervals = self.feedback == "bandit" and named
        return self.step_size == "paper" or self.against == "non-adaptive" or by_intervals

    def for_instances(self, batch_shape: Sequence[int], some: slice = slice(None)) -> "Options":
        """Those of some instances of a batch, each of which may have a plan of its own."""
        if not isinstance(self.policy, FixedPlan):
            return self
        return dataclasses.replace(self, policy=self.policy.for_instances(batch_shape, some))

    def check_extras(self, extras: Extras[Any]) -> None:
        """Refuse what this learner would have to ignore. One that lacks its extra plays on, with a warning."""
        if self.update == "exact" and extras.varies:
            raise ValueError("update='exact' is the paper's program, which has no absent boxes or costs that vary")
        for policy, name in CONTEXTUAL.items():
            given = getattr(extras, name) is not None
            if given and self.against == "non-adaptive":
                raise ValueError(f"against='non-adaptive' learns one set for all rounds, so it cannot use {name}")
            if given and not uses(self.policy, name):
                raise ValueError(f"policy={str(self.policy)!r} does not use {name}; 'auto' and {policy!r} do")
            if self.policy == policy and not given:
                warnings.warn(f"policy={policy!r} needs {name}; without, every round looks alike to it", stacklevel=2)

    def describe(self) -> dict[str, Any]:
        """Plain data. A user's function is known by its name only."""
        plain = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if isinstance(self.policy, Policy):
            plain["policy"] = str(self.policy).split("+")
        if self.has_own_code:
            plain["policy"] = {"own": str(self.policy)}
        if isinstance(self.policy, FixedPlan):
            plain["policy"] = {"plan": str(self.policy)}
        if isinstance(self.opening_cost, tuple):
            plain["opening_cost"] = list(self.opening_cost)
        return plain
