"""A single learner's plan for a round, brought to the host."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchpandora_kernels.arguments import Plan
from torchpandora_kernels.constants import CURVED, FLOOR, STRAIGHT

from ...problem.stretch import Stretch
from ..strategy import Strategy


class RoundPlan(NamedTuple):
    """Open boxes in `order`. After place j, the limit is min(ceiling, base[j] + paid × (straight + curved √paid))."""

    order: np.ndarray
    base: np.ndarray
    straight: float
    curved: float
    ceiling: float
    pick: int  # the candidate followed
    weight: float | None  # with bandit feedback: above 0 if the round explores
    note: int  # see `Proposal`


def _first(tensor: Tensor) -> np.ndarray:
    """The only instance. On a CPU it is a view, which follows the tensor."""
    return tensor.cpu().numpy()[0]


class HostPlan:
    """A candidate's plan for the rounds of a blank stretch."""

    def __init__(self, plan: Plan, pick: int, blank: Stretch) -> None:
        self.pick = pick
        self.orders = _first(plan.order)
        self.limits = None if plan.limits is None else _first(plan.limits)
        self.lines = None if plan.line is None else _first(plan.line.packed)
        self.ceilings = None if plan.ceiling is None else _first(plan.ceiling)
        self.foreseen = _first(blank.foreseen)[0]
        self.unitless = blank.unitless is not None

    def at(self, r: int, weight: float | None = None, note: int = 0) -> RoundPlan:
        order = self.orders[r, 0].copy()
        ceiling = math.inf if self.ceilings is None or self.unitless else self.ceilings[r]
        base, straight, curved = np.zeros_like(self.foreseen), 1.0, 0.0
        if self.unitless:  # see `Ensemble.play`
            pass
        elif self.limits is not None:
            base, straight = self.limits[r, 0].copy(), 0.0
        elif self.lines is not None:
            base, straight, curved = base + self.lines[r, FLOOR], self.lines[r, STRAIGHT], self.lines[r, CURVED]
        else:  # see `break_even.look_ahead`
            base[:-1] = np.maximum(self.foreseen[order[1:]] - self.foreseen[order[0]], 0)
        return RoundPlan(order, base, straight, curved, ceiling, self.pick, weight, note)


def round_plan(strategy: Strategy, blank: Stretch) -> RoundPlan:
    """The plan of the next round. Only the candidate that is picked makes one."""
    ensemble = strategy.ensemble
    pick = 0 if ensemble.hedge is None else int(ensemble.hedge.pick(blank, []))
    weight = None if strategy.schedule is None else float(strategy.schedule.weights(blank))
    plan = ensemble.plan_of(pick, blank)
    strategy.raise_faults()
    return HostPlan(plan, pick, blank).at(0, weight)


def plans_ahead(strategy: Strategy, blank: Stretch) -> dict[int, RoundPlan]:
    """By round of the stretch, the plans of those that follow an expert which holds its mind for a block."""
    ensemble, plans = strategy.ensemble, {}
    keys = [key for key, expert in ensemble.experts.items() if expert.plans_blocks]
    for key, proposal in ensemble.propose(blank, keys).items():
        (plan,), notes = proposal.plans, proposal.notes
        assert strategy.schedule is not None and ensemble.hedge is not None and notes is not None
        host = HostPlan(plan, ensemble.candidates.index(ensemble.experts[key].candidates[0]), blank)
        weights, noted = strategy.schedule.weights(blank).tolist()[0], notes.tolist()[0]
        for r in np.flatnonzero(_first(ensemble.hedge.pick(blank, [])) == host.pick).tolist():
            plans[r] = host.at(r, weights[r], noted[r])
    return plans
