"""Projected online gradient descent (Fotakis, Lianeas, Piliouras and Skoulakis, NeurIPS 2020)."""

from typing import Any

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Timeline

from ...problem import host
from ...problem.stretch import Stretch
from ...problem.timeline import positions_of
from ...projection.euclidean import project_euclidean
from ...relaxations.dispatch import GAP, ITERATIONS, relax_rounds
from ...rounding.cumulative import cumulative
from ..buffers import Change
from ..history import History
from ..proposer import Candidate, Context, Entry, Proposal, Proposer, policy

_MAX_SWEEPS = 20_000


class GradientDescent(Proposer):
    """x ← Π(x − η g) in the Euclidean norm, with η = diameter / sqrt(2 Σ |g|²) unless it is given.

    It is rounded by cumulative mass, which pays less on real data than its authors' roundings would. The
    projection is onto the doubly stochastic matrices, so it needs every position. With unequal costs, each box's
    gradient is divided by its cost, and there is no relaxed cost to report.
    """

    x: Tensor
    energy: Tensor

    def __init__(self, like: Tensor, step_size: float | None, tol: float) -> None:
        super().__init__()
        instances, n = like.shape
        self.step_size, self.tol = step_size, tol
        self.register_buffer("x", like.new_full((instances, n, n), 1 / n))
        self.register_buffer("energy", like.new_zeros(instances))

    def fractional_order(self, timeline: Timeline) -> Tensor:
        return self.x.clone()

    def inherit(self, old: Any, change: Change) -> None:
        n = self.x.shape[-1]
        columns = torch.arange(n, device=self.x.device) * old.x.shape[-1] // n
        x = change.columns(old.x[..., columns].mT, 1 / n).mT.contiguous()
        self.x, self.energy = project_euclidean(x, self.tol, _MAX_SWEEPS)[0], old.energy / 16

    def cells(self, blank: Stretch) -> int:
        return 2 * self.x[0].numel()

    def propose(self, stretch: Stretch, history: History) -> Proposal:
        (instances, rounds, n), backend = stretch.values.shape, stretch.backend
        path, report = self.x.new_empty(instances, rounds, n, n), self.x.new_zeros(instances, rounds, 4)
        report[..., 0], positions = torch.inf, positions_of(self.x)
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
                report[live, r] = torch.stack([value[:, 0], gap[:, 0], sweeps.to(x.dtype), residual], -1)
        if not stretch.timeline.even:
            report[..., 0] = torch.nan
        return Proposal([cumulative(path, None, positions)], report)


@policy("ogd")
def _ogd(c: Context) -> Entry:
    return Entry(GradientDescent(c.like, c.step_size, c.tol), [Candidate("ogd")])
