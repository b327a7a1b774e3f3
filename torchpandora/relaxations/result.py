"""What every relaxation returns."""

from typing import NamedTuple

from torch import Tensor


class Relaxation(NamedTuple):
    """A relaxation g at x, solved to a certified gap: value - gap <= g(x) <= value.

    For every doubly stochastic y, g(y) >= value - gap + <subgradient, y - x>. A round with no feasible
    selection has value inf, gap 0 and subgradient 0.
    """

    value: Tensor
    subgradient: Tensor
    gap: Tensor
    usage: Tensor  # [N, boxes]: how much of each box is selected, which is the gradient in the values
