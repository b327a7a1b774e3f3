"""The solution of LP-NA on the explored rounds, and its rounding."""

from typing import Any

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan

from ...backends import Backend
from ...problem import host
from ...problem.constraints import Constraint
from ...problem.randomness import Purpose
from ...problem.stretch import Stretch
from ...relaxations.dispatch import GAP
from ...relaxations.ellipsoid import solve_ellipsoid
from ...relaxations.non_adaptive import solve_interior
from ...rounding.fixed_set import fixed_set
from ..damage import require
from ..state import BoxChange
from .base import Context, Expert, Proposal
from .fitted.history import History

_WHOLE = 0.95  # of a box in x, above which a round can count on it
_TRACE = 0.1  # a solver leaves traces on unused boxes: x below this over n counts as 0


def solve(
    solver: str, scenarios: Tensor, shares: Tensor, costs: Tensor, constraint: Constraint, gap: float, backend: Backend
) -> tuple[Tensor, Tensor, Tensor]:
    """LP-NA by the solver of this name. See `solve_interior`."""
    if solver == "ellipsoid":
        return backend.run(solve_ellipsoid, scenarios, shares, costs, constraint, gap)
    return solve_interior(scenarios, shares, costs, constraint, gap, backend)


def rounded(x: Tensor, stretch: Stretch) -> Plan:
    """The orders of fractional sets [instances, rounds or 1, boxes]."""
    return Plan(fixed_set(x, stretch.sample_keys(Purpose.ROUNDING), not stretch.constraint.one_box).order.int())


class FractionalSet(Expert):
    """Keeps the explored rounds, and a fractional set x that serves them all.

    The program is solved again when a new round needs a box that x does not hold whole, or when the explored
    rounds have grown by a quarter.
    """

    growing = in_cost_units = may_be_infinite = ("scenarios",)
    per_box = {"scenarios": torch.inf, "x": 0}
    scenarios: Tensor
    explored: Tensor  # [instances]: how many of them are filled
    solved: Tensor  # and were at the last solve

    def __init__(self, context: Context, solver: str) -> None:
        super().__init__()
        self.solver = solver
        self.constraint = context.constraint
        none = context.like.new_zeros(len(context.like), dtype=torch.int64)
        self.keep(scenarios=context.like.new_zeros(len(none), 0, context.n), explored=none, solved=none.clone())
        self.keep(x=torch.zeros_like(context.like))

    def plan(self, blank: Stretch, history: History) -> Proposal:
        return Proposal([rounded(self.x[:, None], blank)])

    def update(self, shown: Stretch, history: History) -> Proposal:
        return Proposal([rounded(self.solutions(shown), shown)])

    def typical(self, blank: Stretch, history: History) -> list[Plan]:
        return [Plan(self.x.argsort(dim=-1, descending=True, stable=True)[:, None, None])]

    def solutions(self, stretch: Stretch) -> Tensor:
        """Learn from the stretch, and return the x [instances, rounds, boxes] in force in each round."""
        if stretch.constraint.varies:
            raise ValueError("against='non-adaptive' needs the same select in every round")
        # Instances explore in different rounds; their j-th explorations are solved together.
        turn = stretch.usable.cumsum(1)
        solutions = [self.x.clone()]
        while len(live := host.which(turn[:, -1] >= len(solutions))):
            values = stretch.values[live, (turn[live] < len(solutions)).sum(1)]
            self.reserve(int(3 * stretch.numbers.stop**0.5) + 8)
            while host.pending(self.explored >= self.scenarios.shape[1]):
                self.reserve(2 * self.scenarios.shape[1])
            self.scenarios[live, self.explored[live]] = values
            self.explored[live] += 1
            served = stretch.constraint.price(values.where(self.x[live] >= _WHOLE, torch.inf)).isfinite()
            self._solve(live[host.which(~served | (4 * self.explored[live] >= 5 * self.solved[live]))], stretch)
            solutions.append(self.x.clone())
        index = (turn - stretch.usable.long())[..., None].expand(stretch.values.shape)
        return torch.stack(solutions, 1).gather(1, index)

    def _solve(self, live: Tensor, stretch: Stretch) -> None:
        # Scenarios repeat to fill a size that depends on the instance alone, and share their weight.
        size = 4
        while len(live):
            fits = self.explored[live] <= size
            some, live = live[host.which(fits)], live[host.which(~fits)]
            if len(some):
                count = self.explored[some, None]
                index = torch.arange(size, device=live.device) % count
                shares = 1 / (count * ((size - 1 - index) // count + 1)).to(self.x.dtype)
                rows = self.scenarios[some[:, None], index]
                costs = stretch.timeline.at(some).costs.expand(len(some), -1)
                x = solve(self.solver, rows, shares, costs, stretch.constraint, GAP, stretch.backend)[0]
                self.x[some] = x * (x >= _TRACE / x.shape[-1])
                self.solved[some] = self.explored[some]
            size += max(4, size // 4)

    def inherit(self, old: Any, change: BoxChange) -> None:
        """Rounds that have lost their selection are dropped, and the next exploration solves again."""
        super().inherit(old, change)
        places = torch.arange(self.scenarios.shape[1], device=self.x.device)
        kept = (places < self.explored[:, None]) & self.constraint.price(self.scenarios).isfinite()
        order = (~kept).int().argsort(dim=-1, stable=True)
        self.scenarios = self.scenarios.gather(1, order[..., None].expand(self.scenarios.shape))
        self.explored = kept.sum(-1)
        self.solved = torch.zeros_like(self.explored)

    def check(self) -> None:
        super().check()
        require(self.explored <= self.scenarios.shape[1], "it counts more explored rounds than it holds")
