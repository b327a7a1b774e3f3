"""A learner's options: checked once, and turned into a strategy."""

import dataclasses
import math
from typing import Any

from torch import Tensor

from ..arguments import one_of, positive, whole
from ..problem.checks import check_tol
from ..problem.matroids import Matroid
from .exploration import Coins, Intervals, paper_interval
from .non_adaptive.explore_exploit import SOLVERS, ExploreExploit
from .policies import Candidate, Context, Policy, assemble
from .strategy import Strategy

FEEDBACKS = ("full", "bandit")
BENCHMARKS = ("partially-adaptive", "non-adaptive")
UPDATES = ("subgradient", "exact")


@dataclasses.dataclass(frozen=True)
class Options:
    """Everything but the boxes and the constraint that decides how a learner plays. See `Learner`."""

    feedback: str
    against: str
    policy: str | Policy
    opening_cost: float
    step_size: float | str | None
    tol: float
    horizon: int | None
    interval: int | None
    update: str
    solver: str

    def __post_init__(self) -> None:
        def settle(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        for name, choices in (
            ("feedback", FEEDBACKS),
            ("against", BENCHMARKS),
            ("update", UPDATES),
            ("solver", SOLVERS),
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

    def strategy(self, like: Tensor, matroid: Matroid) -> Strategy:
        """A fresh strategy for `like` [instances, boxes]."""
        n = like.shape[-1]
        check_tol(self.tol, like.dtype)
        if self.against == "non-adaptive":
            coins = Coins(self.horizon**-0.5, 0) if self.horizon else Coins(1, 1 / 2)
            return Strategy(
                like, ({"set": ExploreExploit(like, self.solver)}, [Candidate("paper", "ski-rental")]), coins
            )

        schedule: Intervals | Coins | None = None
        length = self.interval or (paper_interval(n, self.horizon) if self.horizon else None)
        if self.feedback == "bandit":
            # Exploring costs n, so the default's rate falls with n: it adds at most 4 t^(−1/3) a round.
            schedule = (
                Coins(min(0.5, 4 / n), 1 / 3) if self.policy == "auto" and not self.interval else Intervals(n, length)
            )
        step_size = self.step_size
        if isinstance(step_size, str):
            updates = (self.horizon or 1) / (length if schedule and length else 1)
            step_size = math.sqrt(math.log(max(n, 2)) / max(1, updates))
        context = Context(like, matroid, schedule is not None, step_size, self.tol, self.update == "exact")
        return Strategy(like, assemble(self.policy, context), schedule)

    def describe(self) -> dict[str, Any]:
        """Plain data. A user's function is known by its name only."""
        plain = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        if isinstance(self.policy, Policy):
            plain["policy"] = str(self.policy).split("+")
        return plain
