"""Cutting the time that a search can take into slots."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Timeline
from torchpandora_kernels.constants import TILT

from . import host

SLOTS = ("auto", "all")
EVERY_POSITION = 32  # up to this many boxes, "auto" is "all"
# A slot that starts at time a is at most GROWTH × a wide, which costs a factor of 1 + GROWTH / 2.
GROWTH = 0.25


def cut(costs: np.ndarray, growth: float, dtype: torch.dtype, device: torch.device) -> Timeline:
    """Slots that are whole multiples of the least of the positive `costs`, but for the last."""
    least, total = float(costs.min()), float(costs.sum())
    edges = [0.0]
    while edges[-1] < total * (1 - 1e-12):
        edges.append(min(total, edges[-1] + least * max(1, math.floor(growth * edges[-1] / least + 1e-9))))
    starts, widths = np.array(edges[:-1]), np.diff(edges)
    # Across a slot, ∫ X(τ) / τ dτ grows by span × (the mass before it) + bend × (the mass in it).
    spans = np.log1p(widths / np.where(starts > 0, starts, np.inf))
    slots = np.stack([starts, widths, starts + (widths + least) / 2, spans, 1 - starts * spans / widths])
    plain = bool((costs == 1).all() and (widths == 1).all())
    # Early masses are about 1 / n, and the tilt of the last box must stay far below that.
    tilt = TILT if plain else TILT * min(1, EVERY_POSITION / len(costs)) ** 2
    with torch.inference_mode(False):  # it may be cached, and outlive the mode
        tensors = [host.send(part, device, dtype) for part in (costs, (costs - least) / 2, slots)]
    return Timeline(tensors[0], tensors[1], tensors[2], tuple(edges), least, plain, tilt)


@functools.lru_cache(maxsize=64)
def timeline_for(n: int, slots: str, dtype: torch.dtype, device: torch.device) -> Timeline:
    """The timeline of n boxes that cost 1 each."""
    return cut(np.ones(n), GROWTH if slots == "auto" and n > EVERY_POSITION else 0, dtype, device)


def positions_of(x: Tensor) -> Timeline:
    """The timeline of x [..., boxes, positions]."""
    return timeline_for(x.shape[-1], "all", x.dtype, x.device)


def expand(x: Tensor, timeline: Timeline, positions: int | None = None) -> Tensor:
    """[..., boxes, slots] -> [..., boxes, positions], all or the first few, for boxes that cost 1 each."""
    if timeline.plain:
        return x[..., :positions]
    slot = np.repeat(np.arange(x.shape[-1]), np.diff(timeline.edges).astype(int))[:positions]
    return (x / timeline.widths).index_select(-1, host.send(slot, x.device))
