"""The order of the user's own model."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan
from torchpandora_kernels.constants import OWN

from ....problem.stretch import Stretch
from ..base import Context, Proposal
from ..fitted.history import History
from .base import Contextual


class AdviceTuning(NamedTuple):
    trusting: bool  # a second plan takes the first selection that the mixture allows


def _scores(stretch: Stretch) -> Tensor:
    return torch.zeros_like(stretch.values) if stretch.extras.advice is None else stretch.extras.advice


class Advice(Contextual):
    """Open by falling score."""

    needs = "advice"

    def __init__(self, context: Context, tuning: AdviceTuning) -> None:
        super().__init__(context)
        self.trusting = tuning.trusting

    def _plans(self, plan: Plan) -> list[Plan]:
        if not self.trusting:
            return [plan]
        return [plan, Plan(plan.order, torch.full_like(plan.order, math.inf, dtype=self.stop.level.dtype), OWN)]

    def plan(self, blank: Stretch, history: History) -> Proposal:
        return Proposal(self._plans(self.planned(_scores(blank), blank)))

    def update(self, shown: Stretch, history: History) -> Proposal:
        return Proposal(self._plans(self.learned(_scores(shown), shown)))

    def typical(self, blank: Stretch, history: History) -> list[Plan]:
        return self._plans(super().typical(blank, history)[0])
