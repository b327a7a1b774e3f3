"""Cutting the time that a search can take into slots."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Timeline
from torchpandora_kernels.constants import TILT

from . import host
from .checks import wide
from .costs import for_planning, in_units, unit_of

SLOTS = ("auto", "all")
EVERY_POSITION = 32  # up to this many boxes, "auto" is "all"
# A slot that starts at time a is at most GROWTH × a wide, which costs a factor of 1 + GROWTH / 2.
GROWTH = 0.25
FINE = 1 / 16  # with unequal costs there are no positions, and "all" means this growth


def _following(edge: float, growth: float, least: float) -> float:
    return edge + least * max(1, math.floor(growth * edge / least + 1e-9))


def cut(
    costs: np.ndarray,
    growth: float,
    dtype: torch.dtype,
    device: torch.device,
    least: float | None = None,
    mean: float = 1,
) -> Timeline:
    """Slots that are whole multiples of `least`, but for the last. By default it is the least of the `costs`."""
    even, least, total = bool(least is None and (costs == 1).all()), least or float(costs.min()), float(costs.sum())
    edges = [0.0]
    while edges[-1] < total * (1 - 1e-12):
        edges.append(min(total, _following(edges[-1], growth, least)))
    starts, widths = np.array(edges[:-1]), np.diff(edges)
    # Across a slot, ∫ X(τ) / τ dτ grows by span × (the mass before it) + bend × (the mass in it).
    spans = np.log1p(widths / np.where(starts > 0, starts, np.inf))
    slots = np.stack([starts, widths, starts + (widths + least) / 2, spans, 1 - starts * spans / widths])
    plain = bool(even and (widths == 1).all())
    # Early masses are about 1 / n, and the tilt of the last box must stay far below that.
    tilt = TILT if plain else TILT * min(1, EVERY_POSITION / len(costs)) ** 2 * least / mean
    with torch.inference_mode(False):  # it may be cached, and outlive the mode
        tensors = [host.send(part, device, dtype) for part in (costs, (costs - least) / 2, slots)]
    return Timeline(tensors[0], tensors[1], tensors[2], tuple(edges), least, even, plain, tilt)


@functools.lru_cache(maxsize=64)
def timeline_for(n: int, slots: str, dtype: torch.dtype, device: torch.device) -> Timeline:
    """The timeline of n boxes that cost 1 each."""
    return cut(np.ones(n), GROWTH if slots == "auto" and n > EVERY_POSITION else 0, dtype, device)


def timeline_of_costs(
    costs: tuple[float, ...], slots: str, dtype: torch.dtype, device: torch.device, unit: float | None = None
) -> Timeline:
    """By default in units of their mean."""
    given, mean = torch.from_numpy(in_units(costs)), 1 if unit is None else unit_of(costs) / unit
    planned = mean * for_planning(given, given >= 0).numpy()
    return cut(planned, GROWTH if slots == "auto" else FINE, dtype, device, mean=mean)


@functools.lru_cache(maxsize=64)
def timeline_above(least: float, n: int, slots: str, dtype: torch.dtype, device: torch.device) -> Timeline:
    """Slots that suit any n costs with a mean of 1 and none below `least`."""
    return cut(np.ones(n), GROWTH if slots == "auto" else FINE, dtype, device, least)


def timeline_reaching(total: float, n: int, dtype: torch.dtype, device: torch.device) -> Timeline:
    """Slots for n costs of at least 1, up to the first edge past their `total`. The last is not cut short."""
    end = 0.0
    while end < total:
        end = _following(end, GROWTH, 1.0)
    return cut(np.full(n, end / n), GROWTH, dtype, device, 1.0)


def lined_up(table: Tensor, ndim: int) -> Tensor:
    """[boxes], or [leading dimensions, boxes], shaped to broadcast with a tensor [leading dimensions, ..., boxes]."""
    return table if table.ndim == 1 else table.reshape(*table.shape[:-1], *[1] * (ndim - table.ndim), -1)


def in_order(table: Tensor, order: Tensor) -> Tensor:
    """The entries of `table` for the boxes of `order`, lined up as above."""
    if table.ndim == 1:
        return table[order]
    table = lined_up(table, order.ndim)
    shape = *map(max, table.shape[:-1], order.shape[:-1]), -1
    return table.expand(shape).gather(-1, order.long().expand(shape))


def positions_of(x: Tensor) -> Timeline:
    """The timeline of x [..., boxes, positions]."""
    return timeline_for(x.shape[-1], "all", x.dtype, x.device)


def expand(x: Tensor, timeline: Timeline, positions: int | None = None) -> Tensor:
    """[..., boxes, slots] -> [..., boxes, positions], all or the first few.

    With unequal costs, position j is the time in which the j-th whole box's worth of x is opened.
    """
    if timeline.plain:
        return x[..., :positions]
    if timeline.even:
        slot = np.repeat(np.arange(x.shape[-1]), np.diff(timeline.edges).astype(int))[:positions]
        return (x / timeline.widths).index_select(-1, host.send(slot, x.device))
    exact = x.to(wide(x.device))
    held = exact.sum(-2)[..., None]
    ends, marks = held.cumsum(-2), torch.arange(x.shape[-2], device=x.device)[:positions]
    overlap = (torch.minimum(ends, marks + 1) - torch.maximum(ends - held, marks)).clamp(min=0)
    return (exact @ (overlap / held.clamp(min=1e-30))).to(x.dtype)
