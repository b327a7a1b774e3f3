"""The family that a learned stop chooses from: stop when price <= scale (a + b · boxes opened)."""

import torch
from torch import Tensor

LINES = 32


def line_grid(n: int, like: Tensor) -> Tensor:
    """[n, LINES] limits at scale 1: a is 0 or 1, and b runs from 1/32 to 5.7 in steps of √2."""
    index = torch.arange(LINES, device=like.device)
    slope = 2 ** (((index % 16).to(like.dtype) - 10) / 2)
    return index // 16 + slope * torch.arange(1, n + 1, device=like.device)[:, None]


def line_prior(like: Tensor) -> Tensor:
    """A slight preference, for ties, for the lines nearest to break-even."""
    index = torch.arange(LINES, device=like.device)
    return 1e-2 * (index // 16 + ((index % 16).to(like.dtype) - 10.2).abs() / 2)
