"""The only way that torch code in the round loop waits for the device, so that waits can be counted."""

from torch import Tensor


def which(mask: Tensor) -> Tensor:
    """The indices at which a vector is true."""
    return mask.nonzero()[:, 0]


def pending(mask: Tensor) -> bool:
    return bool(mask.any())
