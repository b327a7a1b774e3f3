"""The order of the user's own model."""

import math

import torch

from torchpandora_kernels.arguments import Plan
from torchpandora_kernels.constants import OWN

from ...problem.stretch import Stretch
from .base import Context, Proposal
from .contextual import Contextual
from .history import History


class Advice(Contextual):
    """Open by falling score. With `trusting`, a second plan takes the first selection that the mixture allows."""

    needs = "advice"

    def __init__(self, context: Context, trusting: bool) -> None:
        super().__init__(context)
        self.trusting = trusting

    def _plans(self, plan: Plan) -> list[Plan]:
        if not self.trusting:
            return [plan]
        return [plan, Plan(plan.order, torch.full_like(plan.order, math.inf, dtype=self.stop.level.dtype), OWN)]

    def propose(self, stretch: Stretch, history: History) -> Proposal:
        assert stretch.extras.advice is not None
        return Proposal(self._plans(self.stopped(stretch.extras.advice, stretch)))

    def typical(self, blank: Stretch, history: History) -> list[Plan]:
        return self._plans(super().typical(blank, history)[0])
