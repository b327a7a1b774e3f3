"""Projected online gradient descent (Fotakis, Lianeas, Piliouras and Skoulakis, NeurIPS 2020)."""

from typing import Any

import torch
from torch import Tensor

from torchpandora_kernels.records import Report

from ...problem import host
from ...problem.stretch import Stretch
from ...problem.timeline import positions_of
from ...projection.euclidean import project_euclidean
from ...relaxations.dispatch import GAP, ITERATIONS, relax_rounds
from ...rounding.cumulative import cumulative
from ..ftrl import blank_report
from ..state import BoxChange
from .base import Context, Fractional, Proposal, held
from .fitted.history import History

_MAX_SWEEPS = 20_000


class GradientDescent(Fractional):
    """Gradient descent on x, with Euclidean projections and η = diameter / sqrt(2 Σ |g|²) unless it is given.

    It is rounded by cumulative mass, which pays less on real data than its authors' roundings would. The
    projection is onto the doubly stochastic matrices, so it needs every position. With unequal costs, each box's
    gradient is divided by its cost, and there is no relaxed cost to report.
    """

    x: Tensor

    def __init__(self, context: Context, tuning: None = None) -> None:
        super().__init__()
        instances, n = context.like.shape
        self.step_size = context.step_size
        self.tol = context.tol
        self.keep(x=context.like.new_full((instances, n, n), 1 / n), energy=context.like.new_zeros(instances))

    def fractional_order(self, blank: Stretch) -> Tensor:
        return self.x.clone()

    def inherit(self, old: Any, change: BoxChange) -> None:
        n = self.x.shape[-1]
        columns = torch.arange(n, device=self.x.device) * old.x.shape[-1] // n
        x = change.columns(old.x[..., columns].mT, 1 / n).mT.contiguous()
        self.x = project_euclidean(x, self.tol, _MAX_SWEEPS)[0]
        self.energy = old.energy / 16

    def plan(self, blank: Stretch, history: History) -> Proposal:
        order = cumulative(self.x[:, None], None, positions_of(self.x)).order
        return held(order[:, 0, 0], None, blank.rounds)

    def update(self, stretch: Stretch, history: History) -> Proposal:
        instances, rounds, n = stretch.values.shape
        backend = stretch.backend
        path = self.x.new_empty(instances, rounds, n, n)
        report = blank_report(stretch)
        positions = positions_of(self.x)
        for r in range(rounds):
            path[:, r] = self.x
            if len(live := host.which(stretch.usable[:, r])):
                x, constraint = self.x[live], stretch.constraint.at(live, slice(r, r + 1))
                alone = Stretch.unplayed(stretch.values[live, r, None], constraint, positions, backend)
                value, slope, gap = backend.run(relax_rounds, x, alone, GAP, ITERATIONS)
                slope = slope / stretch.timeline.at(live).costs[..., None]
                # Row and column means do not move the projection, and would only shrink the step.
                slope = slope - slope.mean(-1, keepdim=True)
                slope = (slope - slope.mean(-2, keepdim=True)) * stretch.weight[live, r, None, None]
                self.energy[live] += slope.square().sum(-1).sum(-1)
                step = self.step_size or (n / self.energy[live].clamp(min=1e-12)).sqrt()[:, None, None]
                self.x[live], residual, sweeps = backend.run(project_euclidean, x - step * slope, self.tol, _MAX_SWEEPS)
                own = Report.of(relaxed_cost=value[:, 0], gap=gap[:, 0], sweeps=sweeps.to(x.dtype), residual=residual)
                report.packed[live, r] = own.packed
        if not stretch.timeline.even:
            report.relaxed_cost.fill_(torch.nan)
        return Proposal([cumulative(path, None, positions)], report)
