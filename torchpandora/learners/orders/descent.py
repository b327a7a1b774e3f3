"""Projected online gradient descent (Fotakis, Lianeas, Piliouras and Skoulakis, NeurIPS 2020)."""

import torch
from torch import Tensor

from ... import backends
from ...problem import host
from ...projection.euclidean import project_euclidean
from ...relaxations.dispatch import GAP, relax_rounds
from ...rounding.cumulative import cumulative
from ...rounding.plan import Plan
from ..stretch import Proposer, Stretch

_MAX_SWEEPS = 20_000


class GradientDescent(Proposer):
    """x ← Π(x − η g) in the Euclidean norm, with η = diameter / sqrt(2 Σ |g|²) unless it is given.

    It is rounded by cumulative mass, which pays less on real data than its authors' roundings would.
    """

    x: Tensor
    energy: Tensor
    matrices = 2

    def __init__(self, like: Tensor, step_size: float | None, tol: float) -> None:
        super().__init__()
        instances, n = like.shape
        self.step_size, self.tol = step_size, tol
        self.register_buffer("x", like.new_full((instances, n, n), 1 / n))
        self.register_buffer("energy", like.new_zeros(instances))

    def propose(self, stretch: Stretch) -> tuple[list[Plan], Tensor]:
        instances, rounds, n = stretch.values.shape
        project = backends.kernels("numba", "euclidean").project if stretch.backend == "numba" else project_euclidean
        path, report = self.x.new_empty(instances, rounds, n, n), self.x.new_zeros(instances, rounds, 4)
        report[..., 0] = torch.inf
        for r in range(rounds):
            path[:, r] = self.x
            if len(live := host.which(stretch.usable[:, r])):
                x, values = self.x[live], stretch.values[live, r, None]
                value, slope, gap = relax_rounds(x, values, stretch.matroid._at(live, r), GAP, stretch.backend)
                # Row and column means do not move the projection, and would only shrink the step.
                slope = slope - slope.mean(-1, keepdim=True)
                slope = (slope - slope.mean(-2, keepdim=True)) * stretch.weight[live, r, None, None]
                self.energy[live] += slope.square().sum(-1).sum(-1)
                step = self.step_size or (n / self.energy[live].clamp(min=1e-12)).sqrt()[:, None, None]
                self.x[live], residual, sweeps = project(x - step * slope, self.tol, _MAX_SWEEPS)
                report[live, r] = torch.stack([value[:, 0], gap[:, 0], sweeps.to(x.dtype), residual], -1)
        return [cumulative(path)], report
