"""Poisson rounding with the balanced stop, played as it is drawn."""

import math

from torch import Tensor

from torchpandora_kernels.arguments import Timeline, Weighing
from torchpandora_kernels.constants import POISSON, SPAN
from torchpandora_kernels.records import Totals

from ..backends import operation
from ..problem.randomness import keys_of_samples, uniform
from ..problem.stretch import Stretch
from ..problem.timeline import lined_up
from ..rounding.dispatch import round_orders
from ..rounding.poisson import arrival_times
from ..stopping.play import play


@operation()
def play_poisson(x: Tensor, keys: Tensor, stretch: Stretch, looks_ahead: bool, enough: float = -math.inf) -> Totals:
    """What each sample comes to, [N, R, samples]. The scenario-aware cost is right only if it `looks_ahead`.

    A price of at most `enough` ends a search at once.
    """
    plan = stretch.backend.run(round_orders, x, keys, stretch.samples, stretch.timeline, POISSON, None)
    plan = plan._replace(indices=x.new_full((1, 1, x.shape[-2]), enough))
    totals = stretch.backend.run(play, stretch, [plan], None, None).totals
    if not looks_ahead:
        totals.scenario_aware.copy_(totals.cost)
    return totals


@operation()
def poisson_gradient(x: Tensor, keys: Tensor, stretch: Stretch, weighing: Weighing) -> Tensor:
    """The weighted sum of the samples' scores, [N, boxes, slots].

    A search has seen the arrivals up to its last opening, and then until the clock reached the least cost + the price.
    """
    totals, times = play_poisson(x, keys, stretch, False), present_arrivals(x, keys, stretch)
    end = nth_arrival(times, totals.opened).maximum(totals.cost - totals.spent + stretch.timeline.least)
    return arrival_scores(x, times, end, weights_of(totals, weighing), stretch.timeline)


def weights_of(totals: Totals, weighing: Weighing) -> Tensor:
    """[N, R, samples]. A round with no selection has no gradient."""
    weights = (totals.cost - weighing.baseline[..., None]) * weighing.weight[..., None]
    return weights.where(totals.cost < math.inf, 0)


def present_arrivals(x: Tensor, keys: Tensor, stretch: Stretch) -> Tensor:
    """[N, R, samples, boxes], and inf for a box that is absent."""
    draws = uniform(keys_of_samples(keys, stretch.samples), x.shape[-2], x.dtype)
    times = arrival_times(x.expand(*keys.shape, -1, -1), draws, stretch.timeline)
    return times.where(lined_up(stretch.costs, 4) >= 0, math.inf)


def nth_arrival(times: Tensor, number: Tensor) -> Tensor:
    """Counted from 1. Past the last box, it is the last."""
    return times.sort(-1).values.gather(-1, number[..., None].long().clamp(1, times.shape[-1]) - 1)[..., 0]


def arrival_scores(x: Tensor, times: Tensor, end: Tensor, weights: Tensor, timeline: Timeline) -> Tensor:
    """Σ weight × ∇ ln(the likelihood of the arrival `times` up to the `end`), [N, boxes, slots].

    With h = min(time, end) / 2, a box adds ln X(h) if it arrived, less its integrated rate 2 ∫ X(u) / u du up to h.
    Both are linear in x. Past the last slot X is 1, whatever x is.
    """
    starts, widths, total = timeline.starts, timeline.widths, timeline.edges[-1]
    half = (times.minimum(end[..., None]) / 2).clamp(1e-30, total)[..., None]
    share = ((half - starts) / widths).clamp(0, 1)  # ∇ X(h)
    beyond = (half / (starts + widths)).log()
    integral = share - (beyond + timeline.slots[SPAN]).clamp(min=0).minimum(timeline.slots[SPAN]) * starts / widths
    arrived = (times <= end[..., None])[..., None] & (half < total)
    mass = (x[:, :, None] * share).sum(-1, keepdim=True).clamp(min=1e-30)
    scores = share * arrived / mass - 2 * (integral + beyond.clamp(min=0))
    return (scores * (weights[..., None] * (times < math.inf))[..., None]).sum((1, 2))
