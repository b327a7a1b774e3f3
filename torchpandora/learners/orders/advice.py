"""The order of the user's own model."""

import math

import torch

from torchpandora_kernels.arguments import Plan

from ...problem.stretch import Stretch
from ..history import History
from ..informed import Informed
from ..proposer import Candidate, Context, Entry, Proposal, member, policy


class Advice(Informed):
    """Open by falling score. With `trusting`, a second plan takes the first feasible selection, whatever its price."""

    needs = "advice"

    def __init__(self, c: Context, trusting: bool) -> None:
        super().__init__(c)
        self.trusting = trusting

    def _plans(self, plan: Plan) -> list[Plan]:
        assert plan.limits is not None
        return [plan, plan._replace(limits=torch.full_like(plan.limits, math.inf))] if self.trusting else [plan]

    def propose(self, stretch: Stretch, history: History) -> Proposal:
        assert stretch.extras.advice is not None
        return Proposal(self._plans(self.stopped(stretch.extras.advice, stretch)))

    def summarise(self, blank: Stretch, history: History) -> list[Plan]:
        return self._plans(super().summarise(blank, history)[0])


@policy("advice")
def _alone(c: Context) -> Entry:
    return Entry(Advice(c, False), [Candidate("advice", "own")])


@member("advice", 90, lambda c: c.advice and not c.bandit)
def _advice(c: Context) -> Entry:
    # Advice starts in the lead: finding out that it is bad takes a round or two.
    return Entry(Advice(c, True), [Candidate("advice", "own", -1.0), Candidate("advice-first", "own")])
