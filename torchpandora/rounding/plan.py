"""What a policy commits to before a round."""

from typing import NamedTuple

from torch import Tensor


class Plan(NamedTuple):
    """Open boxes in `order`; after opening j, stop if the price is at most `limits[j]`.

    Both are [..., samples, boxes]. `limits` is None where the order brings no stopping rule of its own.
    """

    order: Tensor
    limits: Tensor | None = None
