"""A policy's table of experts, and an edition: all the tables and constants with which a learner plays."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .experts.base import Behind, Candidate, Context, Expert, Stopping
from .experts.ftrl import FtrlTuning
from .feedback.exploration import Schedule
from .hedge import HedgeTuning
from .learned_stop import StopTuning
from .renewal import Renewal


class When(NamedTuple):
    """The settings in which an expert takes part. None stands for either way."""

    one_box: bool | None = None
    bandit: bool | None = None
    varies: bool | None = None  # costs change by round, or boxes are absent
    features: bool | None = None
    advice: bool | None = None
    hinted: bool | None = None  # by features or by advice
    retired: bool = False  # it takes part only in the stored learners that have it

    def holds(self, context: Context) -> bool:
        features, advice = context.features > 0, context.advice
        found = When(context.constraint.one_box, context.bandit, context.varies, features, advice, features or advice)
        return all(wanted in (None, actual) for wanted, actual in zip(self, found, strict=True))


class Row(NamedTuple):
    """A row of a policy's table."""

    name: str  # of the expert in a stored learner
    expert: Callable[[Context, Any], Expert]
    tuning: Any
    candidates: Sequence[Candidate]
    when: When | Callable[[Context], bool] = When()

    def takes_part(self, context: Context) -> bool:
        return self.when.holds(context) if isinstance(self.when, When) else self.when(context)

    def make(self, context: Context) -> Expert:
        expert = self.expert(context, self.tuning)
        expert.candidates = expert.candidates or tuple(self.candidates)
        return expert


def single(
    name: str,
    expert: Callable[[Context, Any], Expert],
    tuning: Any,
    *,
    stopping: Stopping = "learned",
    behind: Behind | None = None,
    when: When | None = None,
) -> Row:
    """The row of an expert that has one candidate. They share a name."""
    return Row(name, expert, tuning, (Candidate(name, stopping, behind or Behind()),), when or When())


class Edition(NamedTuple):
    """A learner keeps the edition that it began with. `auto` is today's, and explains each field."""

    number: int
    experts: Sequence[Row]
    own_steps: float
    hedge: HedgeTuning
    bandit_hedge: HedgeTuning
    varying_hedge: HedgeTuning
    stop: StopTuning
    exploration: Callable[[Context, float], Schedule]
    exploring: float
    keeps_costs: bool
    cost_memory: float
    cost_renewal: Renewal
    bandit_cost_renewal: Renewal
    named_ftrl: FtrlTuning
    named_stop: StopTuning
    rivals: Sequence[Row]
    dear: float = math.inf
    dear_by_estimate: float = math.inf
    guards: bool = False

    def hedge_for(self, context: Context) -> HedgeTuning:
        return self.bandit_hedge if context.bandit else self.varying_hedge if context.keeps_costs else self.hedge
