"""A user's fractional order, on the slots that the roundings work with.

Column s of any x stands for the time that it takes to open its shares of the boxes, w_s = Σ_i costs_i x_is, and each
share is opened evenly within that time. So x says how much of each box is open at any moment, and can be read off at
the edges of other slots. If the columns are those slots already, that changes nothing.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Timeline

from ..problem import host
from ..problem.checks import wide

_SLACK, _LEAST = 0.1, -1e-3  # a sum may be this far from 1, and an entry this low


def misfits(x: Tensor) -> Tensor:
    """[...]: where x [..., boxes, columns] is no fractional order. If it is square, its columns must sum to 1 too."""
    sums = torch.cat([x.sum(-1), x.sum(-2)], -1) if x.shape[-2] == x.shape[-1] else x.sum(-1)
    return ~(((sums - 1).abs().amax(-1) <= _SLACK) & (x.flatten(-2).amin(-1) >= _LEAST))


def check_fractional(x: Tensor) -> None:
    if not bool(misfits(x).any()):
        return
    if bool(x.isnan().any()):
        raise ValueError("x holds NaN")
    if x.shape[-2] == x.shape[-1]:
        raise ValueError("x must be doubly stochastic: entries at least 0, rows and columns that sum to 1")
    raise ValueError("x must have entries at least 0, and rows that sum to 1: divide each row by its box's cost")


def _progress(x: Tensor, costs: Tensor, timeline: Timeline) -> tuple[Tensor, Tensor, Tensor]:
    """How far each of the timeline's slots ends into each column, as a share of its width, [N, columns, slots].

    Also the widths [N, columns, 1], and whether each slot ends before every box is open, [N or 1, 1, slots].
    """
    ends = host.send(np.array(timeline.edges[1:]), x.device, x.dtype)
    widths = (x * costs[..., None]).sum(-2)[..., None].clamp(min=math.sqrt(torch.finfo(x.dtype).tiny))
    early = ends < (1 - 1e-6) * costs.sum(-1)[:, None, None]
    return (ends - (widths.cumsum(-2) - widths)) / widths, widths, early


def on_slots(x: Tensor, costs: Tensor, timeline: Timeline) -> Tensor:
    """x [N, boxes, columns] -> [N, boxes, slots]. `costs` [N or 1, boxes] are in the timeline's unit."""
    if timeline.plain and x.shape[-2:] == timeline.shape:
        return x
    exact = x.to(wide(x.device))
    progress, _, early = _progress(exact, costs.to(exact), timeline)
    mass = (exact @ progress.clamp(0, 1)).where(early, 1)
    return torch.nn.functional.pad(mass, (1, 0)).diff().clamp(min=0).to(x.dtype)


def from_slots(gradient: Tensor, x: Tensor, costs: Tensor, timeline: Timeline) -> Tensor:
    """The gradient in x, from that in `on_slots(x)`. A cell of x moves its own box, and delays all that follows."""
    if timeline.plain and x.shape[-2:] == timeline.shape:
        return gradient
    exact, costs = x.to(wide(x.device)), costs.to(wide(x.device))
    progress, widths, early = _progress(exact, costs, timeline)
    of_mass = -torch.nn.functional.pad(gradient.to(exact), (0, 1)).diff() * early
    of_progress = (exact.mT @ of_mass / widths).where((progress > 0) & (progress <= 1), 0)
    share, of_starts = progress.clamp(0, 1), -of_progress.sum(-1)
    of_widths = of_starts.sum(-1, keepdim=True) - of_starts.cumsum(-1) - (of_progress * share).sum(-1)
    return (of_mass @ share.mT + costs[..., None] * of_widths[:, None]).to(x.dtype)
