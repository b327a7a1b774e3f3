"""A fixed order or set for each instance, and what it pays."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan
from torchpandora_kernels.constants import OWN

from ..problem.stretch import Stretch
from ..stopping.play import play
from .batch import Batch


class Solution(NamedTuple):
    order: Tensor  # [N, boxes]
    size: Tensor | None = None  # [N]: if given, the solution is the set order[:size]
    limits: Tensor | None = None  # [N, boxes]: if given, the order stops at these

    def at(self, index: Tensor | slice) -> "Solution":
        return Solution(self.order[index], *(None if part is None else part[index] for part in self[1:]))


def as_solution(sets: Tensor) -> Solution:
    """Masks [N, boxes] -> orders that begin with those boxes."""
    return Solution((~sets).to(torch.uint8).argsort(dim=-1, stable=True), sets.sum(-1))


def benchmark_cost(stretch: Stretch, solution: Solution) -> Tensor:
    """[N, rounds]: what a set pays, or an order with its limits or else the scenario-aware stop; inf if unsolvable."""
    order, size, limits = solution
    limits = stretch.values.new_full(order.shape, math.inf) if limits is None else limits.to(stretch.values.dtype)
    if size is not None:
        limits = limits.where(torch.arange(1, order.shape[1] + 1, device=order.device) >= size[:, None], -math.inf)
    plan = Plan(order.int()[:, None, None], limits[:, None, None], OWN, np.zeros(stretch.rounds, np.int64))
    totals = stretch.backend.run(play, stretch, [plan], None, None).totals[:, :, 0]
    return totals.scenario_aware if size is None and solution.limits is None else totals.cost


def bytes_to_play(batch: Batch) -> float:
    """For each cell, in `benchmark_cost`."""
    by_kernel = batch.backend.kernel(play, batch.at(slice(1)).read(slice(1)), [], None, None)
    return batch.itemsize * (4 if by_kernel else 16) + 128 / batch.n


def mean_cost(batch: Batch, solution: Solution) -> Tensor:
    """[N] in float64, over the solvable rounds. NaN if there are none."""

    def costs(stretch: Stretch, some: slice) -> Tensor:
        return benchmark_cost(stretch, solution.at(some))[..., None]

    return batch.mean(costs, bytes_to_play(batch))[:, 0]
