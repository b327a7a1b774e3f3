"""Playing an order against its limits."""

import torch
from torch import Tensor


def openings(like: Tensor) -> Tensor:
    """1..n for the last dimension of `like`. As limits, this is the break-even rule."""
    return torch.arange(1, like.shape[-1] + 1, device=like.device, dtype=like.dtype)


def play(prices: Tensor, limits: Tensor) -> Tensor:
    """[..., n] prices after each opening -> [..., 3]: cost, boxes opened, and scenario-aware cost."""
    steps = openings(prices)
    stop = ((prices <= limits) & prices.isfinite()) | (steps == prices.shape[-1])
    opened = steps.where(stop, torch.inf).amin(-1, keepdim=True)
    totals = (steps + prices).expand(stop.shape)
    return torch.cat([totals.gather(-1, opened.long() - 1), opened, totals.amin(-1, keepdim=True)], -1)
