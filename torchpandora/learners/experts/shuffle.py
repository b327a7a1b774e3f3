"""A random order: the baseline that learns nothing about the boxes."""

from torchpandora_kernels.arguments import Plan

from ...problem.randomness import Purpose, permutation
from ...problem.stretch import Stretch
from .base import Expert, Proposal
from .history import History


class Shuffle(Expert):
    """A fresh, uniformly random order in every round."""

    def propose(self, stretch: Stretch, history: History) -> Proposal:
        return Proposal([Plan(permutation(stretch.sample_keys(Purpose.ORDER), stretch.values.shape[-1]).int())])

    def cells_per_round(self, blank: Stretch) -> int:
        return 8 * super().cells_per_round(blank)
