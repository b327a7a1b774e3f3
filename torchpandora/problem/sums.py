"""Sums whose rounding does not depend on how many of them are made at once."""

import torch
from torch import Tensor


def cumsum_in_order(terms: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """The running sums of [N, count, ...] along the count, with one term added at a time.

    A CPU always adds so. CUDA does only if some other dimension comes after the count; otherwise it sums in a tree
    whose shape depends on the tensor's. So there a lone column is doubled.
    """
    if terms.device.type == "cpu" or terms.shape[2:].numel() > 1:
        return terms.cumsum(1, dtype=dtype)
    doubled = terms.reshape(*terms.shape[:2], 1).expand(-1, -1, 2)
    return doubled.cumsum(1, dtype=dtype)[..., 0].view(terms.shape)
