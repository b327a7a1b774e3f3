"""A single learner's plan for a round, brought to the host."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan
from torchpandora_kernels.constants import BREAK_EVEN, LEARNED, OWN
from torchpandora_kernels.records import Line

from ....problem.stretch import Stretch
from ....stopping.play import by_round, first_limits
from ...ensemble import Decision, Ensemble
from ...experts.thompson.sampler import ThompsonSampler
from ...protocol import plan
from ...strategy import Strategy


class RoundPlan(NamedTuple):
    """Open boxes in `order`, until the price is at most the limit. The limits hold while boxes cost as planned."""

    order: np.ndarray
    limits: np.ndarray
    follows_costs: bool  # the limits rise with what is paid: along the `line`, or else by break-even
    line: np.ndarray | None
    ceiling: float
    indices: np.ndarray | None
    pick: int  # the candidate followed
    weight: float | None  # with bandit feedback: above 0 if the round explores
    kind: int  # see `Proposal`

    def decision(self, like: Tensor) -> Decision:
        """The plan again, on the device and of the type of `like`, to be stopped on other costs or prices."""
        order = torch.from_numpy(self.order).to(like.device, torch.int32).view(1, 1, 1, -1)
        line = None if self.line is None else Line(torch.from_numpy(self.line).to(like).view(1, 1, -1))
        stop, ceiling = BREAK_EVEN if line is None else LEARNED, like.new_full((1, 1), self.ceiling)
        indices = None if self.indices is None else torch.from_numpy(self.indices).to(like).view(1, 1, -1)
        return Decision([Plan(order, stop=stop, line=line, ceiling=ceiling, indices=indices)])


def limits_as_played(ensemble: Ensemble, stretch: Stretch, decision: Decision) -> Tensor:
    """[1, rounds, boxes], for a stop that does not depend on the prices."""
    (own,), _ = ensemble.as_played(stretch, decision)
    return stretch.backend.run(first_limits, stretch, own)


def _first(tensor: Tensor) -> np.ndarray:
    """The only instance. On a CPU it is a view, which follows the tensor."""
    return tensor.cpu().numpy()[0]


class HostPlan:
    """A candidate's plan for the rounds of a blank stretch."""

    def __init__(self, strategy: Strategy, pick: int, blank: Stretch) -> None:
        decision = plan(strategy, blank, pick)
        own, ensemble = by_round(decision.plans[0]), strategy.ensemble
        self.pick = pick
        self.orders = _first(own.order)
        self.limits = _first(blank.values if ensemble.stops_by_prices else limits_as_played(ensemble, blank, decision))
        self.follows_costs = own.stop != OWN or blank.unitless is not None
        self.lines = None if own.line is None else _first(own.line.packed)
        self.ceilings = None if own.ceiling is None else _first(own.ceiling)
        self.indices = None if own.indices is None else _first(own.indices.expand(blank.values.shape))
        self.kinds = [0] * blank.rounds if decision.kinds is None else decision.kinds.tolist()[0]

    def at(self, r: int, weight: float | None = None) -> RoundPlan:
        line = None if self.lines is None else self.lines[r].copy()
        ceiling = math.inf if self.ceilings is None else self.ceilings[r]
        indices = None if self.indices is None else self.indices[r]
        stop = self.limits[r].copy(), self.follows_costs, line, ceiling, indices
        return RoundPlan(self.orders[r, 0].copy(), *stop, self.pick, weight, self.kinds[r])


def round_plan(strategy: Strategy, blank: Stretch) -> RoundPlan:
    """The plan of the next round. Only the candidate that is picked makes one."""
    picks = strategy.ensemble.pick(blank)
    weight = None if strategy.schedule is None else float(strategy.schedule.weights(blank))
    with torch.no_grad():
        return HostPlan(strategy, 0 if picks is None else int(picks), blank).at(0, weight)


def plans_ahead(strategy: Strategy, blank: Stretch) -> dict[int, RoundPlan]:
    """By round of the stretch, the plans of those that follow Thompson sampling, which plans a block at once."""
    ensemble, plans = strategy.ensemble, dict[int, RoundPlan]()
    for expert in ensemble.experts.values():
        if isinstance(expert, ThompsonSampler):
            host, picks = (
                HostPlan(strategy, ensemble.candidates.index(expert.candidates[0]), blank),
                ensemble.pick(blank),
            )
            assert strategy.schedule is not None and picks is not None
            weights = strategy.schedule.weights(blank).tolist()[0]
            plans |= {r: host.at(r, weights[r]) for r in np.flatnonzero(_first(picks) == host.pick).tolist()}
    return plans
