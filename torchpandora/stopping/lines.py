"""The family that a learned stop chooses from: stop when price <= scale · b · (boxes opened)^p.

The curved half, p = 1.5, grows impatient: in a good order, each further box is less likely to help.
"""

import torch
from torch import Tensor

LINES = 32


def line_grid(n: int, like: Tensor) -> Tensor:
    """[n, LINES] limits at scale 1: p is 1 or 1.5, and b runs from 1/32 to 5.7 in steps of √2."""
    index = torch.arange(LINES, device=like.device)
    slope = 2 ** (((index % 16).to(like.dtype) - 10) / 2)
    power = 1 + (index // 16).to(like.dtype) / 2
    return slope * torch.arange(1, n + 1, device=like.device, dtype=like.dtype)[:, None] ** power


def line_prior(like: Tensor) -> Tensor:
    """A slight preference, for ties, for the lines nearest to break-even."""
    index = torch.arange(LINES, device=like.device)
    return 1e-2 * (index // 16 + ((index % 16).to(like.dtype) - 10.2).abs() / 2)
