"""The fractional orders and sets that steer a certificate. Its bound is valid whatever they are."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Marginals, Timeline
from torchpandora_kernels.constants import START, TIME, TINY, WIDTH

from ...backends import Backend
from ...problem import host
from ...problem.timeline import timeline_for
from ...projection.solver import project

MARKS = 32  # for up to 1,024 boxes of equal cost
_MOST_MARKS = 64
_GROWTH = 1.2  # of the marks for unequal costs
_STEP, _SET_STEP = 5.0, 2.0
_FADE = 0.97
_TOL, _SWEEPS = 1e-2, 200
_LEAST_MASS, _LEAST_SHARE = 1e-12, 1e-4  # a cell of an order, and a box of a set, keep this much so as to come back


def _on_marks(times: np.ndarray, ends: tuple[float, float], n: int, device: torch.device) -> Timeline:
    """A timeline on which no order is overcharged, as it would be at the midpoints of slots.

    A time between two marks is split between them so that its mean is kept. A search that ends there can be split in
    the same way, at no more than its true cost.
    """
    padded = np.array([ends[0], *times, ends[1]])
    widths, slots = (padded[2:] - padded[:-2]) / 2, np.zeros((5, len(times)))
    slots[START], slots[WIDTH], slots[TIME] = widths.cumsum() - widths, widths, times
    usual, edges = timeline_for(n, "auto", torch.float64, device), (*slots[START].tolist(), n)
    return dataclasses.replace(usual, slots=host.send(slots, device), edges=edges, plain=len(times) == n == ends[1] - 1)


def position_marks(n: int, device: torch.device) -> Timeline:
    """Every position or, for many boxes, a geometric choice of them."""
    times = [1]
    for left in range(min(n, MARKS if n <= 1024 else _MOST_MARKS) - 1, 0, -1):
        times.append(min(n - left + 1, max(times[-1] + 1, round(times[-1] * (n / times[-1]) ** (1 / left)))))
    return _on_marks(np.array(times, float), (0, n + 1), n, device)


def time_marks(n: int, least: float, device: torch.device) -> Timeline:
    """For costs with a mean of 1: the time 0, and geometric marks from `least` on."""
    count = min(_MOST_MARKS - 1, 1 + math.ceil(math.log(n / least, _GROWTH)))
    return _on_marks(np.array([0, *np.geomspace(n, least, count)[::-1]]), (0, n), n, device)


class FractionalOrder:
    """Mirror ascent on gains, from near an order. `sizes` [N, boxes] are the costs, with a mean of 1."""

    def __init__(
        self, order: Tensor, sizes: Tensor, delays: Tensor, timeline: Timeline, backend: Backend, dtype: torch.dtype
    ) -> None:
        self.backend, self.sizes = backend, sizes.to(dtype)[..., None]
        self.sums = Marginals(self.sizes[..., 0], timeline.widths.to(dtype).expand(len(order), -1).contiguous())
        # In float32, a sum that was made in float64 is the same in whatever order a device added it up.
        self.energy = torch.full_like(self.sizes[:, :1], TINY, dtype=torch.float32)
        done = torch.empty_like(sizes).scatter(1, order, sizes.gather(1, order).cumsum(1))
        distance = (done[..., None] / (timeline.times + delays[..., None])).log()
        self._project((timeline.widths.log() - distance * distance).to(dtype))

    def _project(self, logits: Tensor) -> None:
        self.mass = self.backend.run(project, logits, self.sums, _TOL, _SWEEPS, self.backend)[0].contiguous()
        self.x = self.mass / self.sizes

    def step(self, gains: Tensor) -> None:
        """`gains` is [N, boxes, slots]. The step size is _STEP × sqrt(boxes / Σ mass × rise²), over all steps."""
        mass, rises = self.mass.clamp_(min=_LEAST_MASS), gains.to(self.x.dtype) / self.sizes
        energy = (mass * rises).mul_(rises).sum((1, 2), keepdim=True, dtype=torch.float64)
        self.energy += energy.div_(_STEP**2 * mass.shape[1])
        self._project(mass.log_().add_(rises.div_(self.energy.sqrt())))


class FractionalSet:
    """The share of each box that is in the set rises while its gain is above `prices` [N, boxes], and else falls."""

    def __init__(self, chosen: Tensor, prices: Tensor, dtype: torch.dtype) -> None:
        self.prices = prices[..., None].clamp(min=TINY) / _SET_STEP
        self.x = (0.1 + 0.8 * chosen[..., None]).to(dtype)
        self.usage = self.x.clone()  # a sum of the x so far, in which earlier ones fade

    def step(self, gains: Tensor) -> None:
        self.x.mul_((gains / self.prices).sub_(_SET_STEP).clamp_(max=_SET_STEP).exp_()).clamp_(_LEAST_SHARE, 1)
        self.usage.mul_(_FADE).add_(self.x)
