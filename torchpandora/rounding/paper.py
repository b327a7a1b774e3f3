"""The paper's three roundings. Each goes on until every box has a place, and a box's place is its first."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Plan, Timeline

from ..problem import host
from ..problem.randomness import uniform


def drawn_boxes(x: Tensor, draws: Tensor) -> Tensor:
    """[..., samples, 2n]: two boxes from X_·t / t for each step t, by as many uniform draws."""
    n = x.shape[-1]
    ladder = x.cumsum(-1).cumsum(-2).mT.contiguous()
    targets = draws.unflatten(-1, (n, 2)).movedim(-3, -2).flatten(-2) * ladder[..., -1:]
    boxes = torch.searchsorted(ladder, targets.contiguous()).clamp(max=n - 1)
    return boxes.unflatten(-1, (-1, 2)).movedim(-2, -3).flatten(-2)


def one_box(x: Tensor, keys: Tensor) -> Plan:
    """At step t draw twice from X_·t / t. Past step n that is uniform, so the rest follow in random order.

    x has a column for every position.
    """
    n = x.shape[-1]
    draws = uniform(keys, 3 * n, x.dtype)
    boxes = drawn_boxes(x, draws[..., : 2 * n])
    turns = torch.arange(-2 * n, 0, device=x.device, dtype=x.dtype).expand(boxes.shape)
    return Plan(draws[..., 2 * n :].scatter_reduce(-1, boxes, turns, "amin").argsort(dim=-1, stable=True))


@functools.lru_cache(maxsize=64)
def gates(timeline: Timeline, rank: int, uniform: bool) -> Tensor:
    """[slots]: a phase ends with each slot whose gate is not 0, and opens box i with probability gate × X_is.

    For k boxes the gate is 8 at times 2, 4, 8 and so on. For a matroid it is 64 max(1, ln k) / t at every step t.
    """
    ends = np.array(timeline.edges[1:]) / timeline.least
    if uniform:
        table = np.zeros_like(ends)
        table[np.searchsorted(ends, np.minimum(2.0 ** np.arange(1, 64), ends[-1]))] = 8
    else:
        table = 64 * max(1, math.log(rank)) * np.diff(ends, prepend=0) / ends
    with torch.inference_mode(False):
        return host.send(table, timeline.costs.device, timeline.costs.dtype)


def first_phases(x: Tensor, keys: Tensor, gates: Tensor) -> Tensor:
    """[..., samples, boxes]: the slot that ends the first phase to open each box."""
    opened = 1 - (1 - (gates * x.cumsum(-1)).clamp(max=1)).cumprod(-1)
    return torch.searchsorted(opened, uniform(keys, x.shape[-2], x.dtype).mT.contiguous()).mT


def in_phases(x: Tensor, keys: Tensor, timeline: Timeline, gates: Tensor) -> Plan:
    """Each box takes the first phase that opens it. Inside a phase, boxes go by their mean time under x."""
    phase = first_phases(x, keys, gates)
    # Rounded, so that boxes which differ by noise alone go by their number.
    mean = (1024 * (x * (timeline.times - timeline.times[0])).sum(-1)).round().long()
    return Plan((phase * math.ceil(2048 * timeline.edges[-1]) + mean[..., None, :]).argsort(dim=-1, stable=True))
