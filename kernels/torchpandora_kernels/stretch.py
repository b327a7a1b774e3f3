"""The arguments and results that the CPU and CUDA round kernels share."""

from typing import NamedTuple

import torch
from torch import Tensor


class State(NamedTuple):
    """FTRL's state, updated in place: x_it = exp(logits_it) scalings[1, i] scalings[0, t]."""

    logits: Tensor  # [instances, boxes, positions]
    scalings: Tensor  # [instances, 2, n]
    pace: Tensor  # [instances, 2]: the step size, and the energy that sets it


class Quotas(NamedTuple):
    """What is selected. Both are None for one box."""

    membership: Tensor | None = None  # [boxes]: each box's part, or −1
    k: Tensor | None = None  # [instances, rounds, parts]


class Settings(NamedTuple):
    boost: float  # the step size follows boost * sqrt(n ln n / energy); 0 holds it fixed
    tol: float
    sweeps: int  # the most that one projection may take
    gap: float
    iterations: int  # the most that one relaxation may take


class Outputs(NamedTuple):
    """What a stretch fills in. A tensor with no elements is not computed."""

    report: Tensor  # [instances, rounds, 4]: relaxed cost, its gap, sweeps, residual
    played: Tensor  # [instances, rounds, samples, 3]: Poisson's cost, boxes opened, scenario-aware cost
    order: Tensor  # [instances, rounds, samples, n], int32: Poisson's order
    limits: Tensor  # [instances, rounds, samples, n]: its balanced stop
    cumulative: Tensor  # [instances, rounds, n], int32: the cumulative-mass order
    phased: Tensor  # [instances, rounds, samples, n], int32: the paper's order for k boxes
    x: Tensor  # [instances, rounds, boxes, positions]


def allocate(
    values: Tensor,
    played: int = 0,
    plans: int = 0,
    cumulative: bool = False,
    phased: int = 0,
    x: bool = False,
) -> Outputs:
    """Room for what is asked, for values [instances, rounds, n]. The numbers count samples."""
    instances, rounds, n = values.shape
    return Outputs(
        values.new_empty(instances, rounds, 4),
        values.new_empty(instances, rounds, played, 3),
        values.new_empty(instances, rounds, plans, n, dtype=torch.int32),
        values.new_empty(instances, rounds, plans, n),
        values.new_empty(instances, rounds, n * cumulative, dtype=torch.int32),
        values.new_empty(instances, rounds, phased, n, dtype=torch.int32),
        values.new_empty(instances, rounds, n * x, n * x),
    )
