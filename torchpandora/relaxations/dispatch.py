"""Picks the relaxation for a constraint."""

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Timeline
from torchpandora_kernels.constants import most_pivots

from ..backends import operation
from ..problem.constraints import Constraint
from ..problem.stretch import Stretch
from .configuration import relax_configurations
from .one_box import relax_one_box
from .quota import relax_quota
from .result import Relaxation

GAP = 0.01
ITERATIONS = 2000


def relax(
    x: Tensor, values: Tensor, constraint: Constraint, timeline: Timeline, gap: float, budget: int = ITERATIONS
) -> Relaxation:
    """x [N, boxes, slots] and values [N, boxes], in torch.

    A solver stops when its gap is at most `gap` times the value less the price of the cheapest basis.
    """
    if constraint.one_box:
        return relax_one_box(x, values, timeline)
    if not constraint.groups:
        return relax_configurations(x, values, constraint, timeline, gap, most_pivots(budget, x.shape[-2]))
    return relax_quota(x, values, timeline.times[None], timeline.edges[-1], *parts_of(constraint, x), gap, budget)


def parts_of(constraint: Constraint, like: Tensor) -> tuple[Tensor, Tensor, int]:
    """The members of each part, each one's k for every row of `like`, and the largest k."""
    quotas = constraint.quotas(like.device)
    assert quotas is not None
    k = quotas.k.long().view(-1, quotas.groups).expand(len(like), -1)
    return constraint.members(like.device), k, max(most for _, most in constraint.groups)


@operation()
def relax_rounds(x: Tensor, stretch: Stretch, gap: float, budget: int) -> tuple[Tensor, Tensor, Tensor]:
    """Every round at its instance's x [N, boxes, slots]: value [N, rounds], Σ weight × subgradient, gap."""
    total, bounds = torch.zeros_like(x), x.new_empty(2, len(x), stretch.rounds)
    piece = max(1, 2**21 // x.numel())
    for start in range(0, stretch.rounds, piece):
        part = stretch.part(some := slice(start, start + piece))
        values, constraint = part.values.flatten(0, 1), part.constraint.map(Tensor.flatten)
        owners = torch.arange(len(values), device=x.device) // part.rounds
        solved = relax(x[owners], values, constraint, stretch.timeline.at(owners), gap, budget)
        total += (solved.subgradient.unflatten(0, (len(x), -1)) * part.weight[..., None, None]).sum(1)
        bounds[:, :, some] = torch.stack([solved.value, solved.gap]).unflatten(1, (len(x), -1))
    return bounds[0], total, bounds[1]
