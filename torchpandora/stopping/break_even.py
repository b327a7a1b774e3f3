"""The deterministic stop that pays at most twice the scenario-aware cost."""

import torch
from torch import Tensor


def look_ahead(expected: Tensor) -> Tensor:
    """What break-even adds to the cost paid: how much dearer the next box is than the first, in an order [..., n].

    So it stops when the price is within what will have been paid after the next box, less at most the first box.
    Stopping before the best moment then costs at most two payments that the best stop makes too, and stopping after it
    at most twice its price and that first box. With equal costs the rule is price <= paid.
    """
    following = torch.cat([expected[..., 1:], expected[..., -1:]], -1)
    return (following - expected[..., :1]).clamp(min=0)
