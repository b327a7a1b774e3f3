"""Rounding a fractional set of boxes, against the non-adaptive benchmark."""

import math

from torch import Tensor

from torchpandora_kernels.arguments import Plan

from ..problem.randomness import uniform

BETA = 1 + math.sqrt(2)


def fixed_set(x: Tensor, keys: Tensor, many: bool) -> Plan:
    """Draw boxes in proportion to x [..., boxes]; those with x = 0 come last, in random order.

    For k boxes or a matroid (`many`), the boxes with x >= 1/β come first, by falling x.
    """
    draws, x = uniform(keys, x.shape[-1], x.dtype), x[..., None, :]
    clocks = -draws.log() / x.clamp(min=1e-20)
    return Plan((clocks.where(x < 1 / BETA, -x) if many else clocks).argsort(dim=-1, stable=True))
