"""A learner's options: checked once, and passed on as one object."""

import dataclasses
from typing import Any

from ..arguments import one_of, positive, whole
from ..problem.timeline import SLOTS
from .policies import Policy, check_policy, needs_positions

FEEDBACKS = ("full", "bandit")
BENCHMARKS = ("partially-adaptive", "non-adaptive")
UPDATES = ("subgradient", "exact")
SOLVERS = ("interior", "ellipsoid")


@dataclasses.dataclass(frozen=True)
class Options:
    """Everything but the boxes and the constraint that decides how a learner plays. See `Learner`."""

    feedback: str = "full"
    against: str = "partially-adaptive"
    policy: str | Policy = "auto"
    opening_cost: float = 1.0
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
        for name in ("opening_cost", "tol"):
            settle(name, positive(getattr(self, name), name))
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
        check_policy(self.policy)
        if needs_positions(self.policy):
            settle("slots", "all")

    def describe(self) -> dict[str, Any]:
        """Plain data. A user's function is known by its name only."""
        plain = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if isinstance(self.policy, Policy):
            plain["policy"] = str(self.policy).split("+")
        return plain
