"""What every relaxation returns."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.constants import SHORT32, SHORT64


def nearly_one(dtype: torch.dtype) -> float:
    """Mass above this counts as 1. At a uniform x it is exactly 1, and rounding must not pick the subgradient."""
    return 1 - (SHORT32 if dtype == torch.float32 else SHORT64)


class Relaxation(NamedTuple):
    """A relaxation g at x, solved to a certified gap: value - gap <= g(x) <= value.

    For every y on the same timeline, g(y) >= value - gap + <subgradient, y - x>. A round with no feasible
    selection has value inf, gap 0 and subgradient 0.
    """

    value: Tensor
    subgradient: Tensor
    gap: Tensor
    usage: Tensor  # [N, boxes]: how much of each box is selected, which is the gradient in the values
