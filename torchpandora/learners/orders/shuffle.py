"""A random order: the baseline that learns nothing about the boxes."""

from torch import Tensor

from ...problem.randomness import Purpose, permutation
from ...rounding.plan import Plan
from ..stretch import Proposer, Stretch


class Shuffle(Proposer):
    def propose(self, stretch: Stretch) -> tuple[list[Plan], Tensor | None]:
        return [Plan(permutation(stretch.sample_keys(Purpose.ORDER), stretch.values.shape[-1]))], None
