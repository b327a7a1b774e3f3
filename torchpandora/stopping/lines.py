"""Stops whose limit on the price rises with what has been paid."""

import torch
from torch import Tensor

from torchpandora_kernels.records import Line


def line_limits(line: Line, paid: Tensor) -> Tensor:
    """The limits of lines [...], after paying [..., n]."""
    return line.floor[..., None] + paid * (line.straight[..., None] + line.curved[..., None] * paid.sqrt())


def line_stops(prices: Tensor, curve: Tensor, slopes: Tensor) -> Tensor:
    """[..., slopes]: the place at which each stop `price <= slope × curve` ends a search, or else the last place.

    Prices [..., n] fall and the curve rises, so it is a search in their ratio.
    """
    ratio = (-prices / curve).nan_to_num(0)
    return torch.searchsorted(ratio, -slopes.expand(*ratio.shape[:-1], -1).contiguous()).clamp(max=ratio.shape[-1] - 1)
