"""The paper's rounding with ski rental."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan, Weighing
from torchpandora_kernels.constants import DRAWN, Purpose
from torchpandora_kernels.records import Totals

from ..problem.randomness import derive, keys_of_samples, uniform
from ..problem.stretch import Stretch
from ..rounding import paper
from ..rounding.dispatch import paper_kind, round_with
from ..stopping.by_prices import by_ski_rental
from ..stopping.play import play
from .poisson import arrival_scores, nth_arrival, present_arrivals, weights_of


class Keys(NamedTuple):
    """[N, R] each."""

    rounding: Tensor
    stopping: Tensor

    @classmethod
    def of(cls, keys: Tensor) -> "Keys":
        return cls(derive(keys, Purpose.ROUNDING), derive(keys, Purpose.STOPPING))


def _played(x: Tensor, keys: Keys, stretch: Stretch) -> tuple[Plan, Totals]:
    drawn = round_with(
        "paper", x, keys.rounding, stretch.samples, stretch.constraint, stretch.timeline, stretch.backend
    )
    plan = by_ski_rental(drawn.order, keys.stopping, stretch)
    return plan, stretch.backend.run(play, stretch, [plan], None, None).totals


def play_paper(x: Tensor, keys: Keys, stretch: Stretch) -> Totals:
    """What each sample comes to, [N, R, samples]."""
    return _played(x, keys, stretch)[1]


def paper_gradient(x: Tensor, keys: Keys, stretch: Stretch, weighing: Weighing) -> Tensor:
    """The weighted sum of the samples' scores, [N, boxes, slots]. x is [N, 1, boxes, slots].

    Ski rental looks at the cost of the next box, so a search has seen the draws up to the box after its last.
    """
    (plan, totals), (kind, gates) = _played(x, keys, stretch), paper_kind(stretch.constraint, stretch.timeline)
    weights, each = weights_of(totals, weighing), keys_of_samples(keys.rounding, stretch.samples)
    if gates is None and kind != DRAWN:
        times = present_arrivals(x, keys.rounding, stretch)
        return arrival_scores(x, times, nth_arrival(times, totals.opened + 1), weights, stretch.timeline)
    following = plan.order.gather(-1, totals.opened[..., None].long().clamp(max=x.shape[-2] - 1)).long()
    if gates is None:
        of_mass = _draw_scores(x, each, following, weights)
    else:
        of_mass = _phase_scores(x, each, following, weights, gates)
    return of_mass.flip(-1).cumsum(-1).flip(-1)


def _draw_scores(x: Tensor, keys: Tensor, following: Tensor, weights: Tensor) -> Tensor:
    """In X [N, boxes, positions]. Each of the two draws at step t gives box i with the chance X_it / Σ_j X_jt."""
    n, mass = x.shape[-1], x[:, 0].cumsum(-1)
    boxes = paper.drawn_boxes(x.expand(*keys.shape[:2], -1, -1), uniform(keys, 2 * n, x.dtype))
    met = (boxes == following).int()
    seen = weights[..., None] * (met.cumsum(-1) == met)  # until the following box is first drawn
    cells = boxes * n + torch.arange(2 * n, device=x.device) // 2
    counts = torch.zeros_like(mass).flatten(1).scatter_add(1, cells.flatten(1), seen.flatten(1)).view(mass.shape)
    return counts / mass.clamp(min=1e-30) - counts.sum(1, keepdim=True) / mass.sum(1, keepdim=True)


def _phase_scores(x: Tensor, keys: Tensor, following: Tensor, weights: Tensor, gates: Tensor) -> Tensor:
    """In X [N, boxes, slots]. The phase that ends with slot s opens box i with the chance min(1, gate_s X_is)."""
    chance = (gates * x[:, 0].cumsum(-1)).clamp(max=1)
    phase = paper.first_phases(x.expand(*keys.shape[:2], -1, -1), keys, gates)[..., None]
    slots = torch.arange(x.shape[-1], device=x.device)
    seen = weights[..., None, None] * (slots <= phase.gather(-2, following[..., None]))
    opened, passed = ((seen * where).sum((1, 2)) for where in (slots == phase, slots < phase))
    return (gates * (opened / chance.clamp(min=1e-30) - passed / (1 - chance))).where(chance < 1, 0)
