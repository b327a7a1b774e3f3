"""A certified lower bound on every order's cost, from the relaxation."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Marginals, Timeline
from torchpandora_kernels.constants import START, TIME, WIDTH

from ..backends import Backend
from ..problem.costs import LEAST_SHARE
from ..problem.timeline import FINE, cut, timeline_for
from ..projection.solver import project
from ..rounding.cumulative import cumulative
from .covers import Covers
from .scenarios import Scenarios

EVERY_POSITION = 256
_GROWTH = 1.125
_STEPS = 81
_CLOSE = 0.01  # of the cost above the cheapest selections: bounds this close are left alone
_SWEEPS = 4


def marks(n: int) -> Timeline:
    """Every position or, for many boxes, a geometric choice of them that no order is overcharged on.

    A slot's midpoint would overcharge its first boxes. Here a position between two marks is split between them so
    that its mean is kept. A search that ends there can be split in the same way, at no more than its true cost.
    """
    if n <= EVERY_POSITION:
        return timeline_for(n, "all", torch.float64, torch.device("cpu"))
    times = [1]
    while times[-1] < n:
        times.append(min(n, max(times[-1] + 1, int(times[-1] * _GROWTH))))
    padded = np.array([0, *times, n + 1])
    widths, slots = (padded[2:] - padded[:-2]) / 2, np.zeros((5, len(times)))
    slots[START], slots[WIDTH], slots[TIME] = widths.cumsum() - widths, widths, times
    usual = timeline_for(n, "auto", torch.float64, torch.device("cpu"))
    return dataclasses.replace(usual, slots=torch.from_numpy(slots), edges=(*slots[START].tolist(), n), plain=False)


def starts_of(costs: Tensor) -> Timeline:
    """Slots for unequal costs, each charged its start. A box is done half its cost after the mean of its times."""
    usual = cut(costs.numpy(), FINE, torch.float64, torch.device("cpu"))
    usual.slots[TIME] = usual.slots[START]
    return dataclasses.replace(usual, delays=costs / 2)


def _filling(keys: np.ndarray, weights: np.ndarray | None, room: float) -> float:
    """The key at which boxes of these weights, or of weight 1, pass `room` when they are taken by rising key."""
    if weights is None:
        return float(np.partition(keys, int(room))[int(room)])
    order = keys.argsort()
    return float(keys[order[min(len(keys) - 1, int(np.searchsorted(weights[order].cumsum(), room, "right")))]])


def least_total(slopes: Tensor, timeline: Timeline) -> float:
    """At most the least <slopes, x> over the timeline's x: exactly that for positions, else a dual value.

    Any price for each slot gives a bound. Each step moves the prices of all the slots up to one by the amount
    that is best: until as many boxes prefer those slots as they can hold.
    """
    from scipy.optimize import linear_sum_assignment

    costs, widths = slopes.numpy(), timeline.widths.numpy()
    if timeline.plain:
        return float(costs[linear_sum_assignment(costs)].sum())
    sizes = timeline.costs.numpy()
    costs, room, weights = np.ascontiguousarray(costs.T) / sizes, widths.cumsum()[:-1], None if timeline.even else sizes
    # This start is already best if boxes that gain more by an earlier slot do so throughout.
    rises = [-_filling(-rise, weights, held) for rise, held in zip(np.diff(costs, axis=0), room, strict=True)]
    prices = np.cumsum([0, *rises[::-1]])[::-1].copy()
    for _ in range(_SWEEPS):
        later, early = np.minimum.accumulate((costs + prices[:, None])[::-1])[::-1], np.full(costs.shape[1], np.inf)
        for slot, held in enumerate(room):
            early = np.minimum(early, costs[slot] + prices[slot])
            shift = -_filling(early - later[slot + 1], weights, held)
            prices[: slot + 1] += shift
            early += shift
    return float(((costs + prices[:, None]).min(0) * sizes).sum() - (prices * widths).sum())


def certify(scenarios: Scenarios | Covers, start: Tensor, upper: float) -> tuple[float, Tensor]:
    """A lower bound, and the order that the relaxation suggests.

    Mirror descent from near the order `start` collects linear minorants of the mean relaxation. Any average
    of them is a minorant too, and its least value over the orders is an assignment problem.
    """
    backend, slack = Backend("numba"), 0.0
    if isinstance(scenarios, Covers) or scenarios.even:
        timeline = marks(scenarios.n)
    else:
        # No order pays less than it would at each box's least charge. Slots need those to be positive.
        least = scenarios.charges.view(-1, scenarios.n).amin(0)
        if not least.any():
            return scenarios.least_cost(), start
        timeline = starts_of(least.clamp(min=LEAST_SHARE * float(least.mean())))
        slack = float((timeline.costs - least).sum())
    solved, rest, steps = scenarios.affordable(timeline.shape[1], _STEPS)
    sizes, sums = timeline.costs[:, None], Marginals(timeline.costs, timeline.widths)
    done, middles = timeline.costs[start].cumsum(0)[start.argsort()], timeline.starts + timeline.widths / 2
    logits = timeline.widths.log() - 2 * (done[:, None] / (timeline.times if timeline.even else middles)).log() ** 2
    lower, constant, slopes, energy = scenarios.least_cost(), 0.0, torch.zeros_like(logits), 0.0
    for step in range(steps):
        # A minorant is valid whatever x is, so a rough projection serves.
        x = backend.run(project, logits[None], sums, 1e-3, 10_000, backend)[0][0].contiguous() / sizes
        a, slope = solved.minorant(x, timeline)
        constant, slopes = constant + 4 / (step + 4) * (a - constant), slopes.lerp(slope, 4 / (step + 4))
        if step % 4 == 0 or step == steps - 1:
            lower = max(lower, rest - slack + constant + least_total(slopes, timeline))
            if upper - lower <= _CLOSE * (upper - scenarios.floor):
                break
        # Unlike torch's sums, NumPy's do not depend on the thread count.
        energy += float((x * slope**2 / sizes).numpy().sum())
        logits = x.clamp(min=1e-12).log() - slope / sizes * 7 * math.sqrt(timeline.edges[-1] / max(energy, 1e-30))
    return lower, cumulative(x, None, timeline).order[0].long()
