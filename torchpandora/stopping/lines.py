"""The family that a learned stop chooses from: stop when price <= scale · b · (cost paid)^p.

The curved half, p = 1.5, grows impatient: in a good order, each further box is less likely to help.
"""

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.constants import LINES

from ..problem import host

_CURVED, _STEP = np.divmod(np.arange(LINES), LINES // 2)


def line_family(like: Tensor) -> Tensor:
    """[2, LINES]: b in the first row for p = 1, and in the second for p = 1.5. It runs from 1/32 to 5.7 by √2."""
    slope = 2 ** ((_STEP - 10) / 2)
    return host.send(np.stack([slope * (1 - _CURVED), slope * _CURVED]), like.device, like.dtype)


def line_limits(line: Tensor, paid: Tensor) -> Tensor:
    """The limits of lines [..., 2], after paying [..., n]."""
    return paid * (line[..., :1] + line[..., 1:] * paid.sqrt())


def line_stops(prices: Tensor, curve: Tensor, slopes: Tensor) -> Tensor:
    """[..., slopes]: the place at which each stop `price <= slope × curve` ends a search, or else the last place.

    Prices [..., n] fall and the curve rises, so it is a search in their ratio.
    """
    ratio = (-prices / curve).nan_to_num(0)
    return torch.searchsorted(ratio, -slopes.expand(*ratio.shape[:-1], -1).contiguous()).clamp(max=ratio.shape[-1] - 1)


def line_prior(like: Tensor) -> Tensor:
    """A preference, of one opening a step, for the lines nearest to price <= scale · paid^1.5 / 2."""
    return host.send(2 * (1 - _CURVED) + abs(_STEP - 8.2), like.device, like.dtype)
