"""A random order: the baseline that learns nothing about the boxes."""

from torchpandora_kernels.arguments import Plan

from ...problem.randomness import Purpose, permutation
from ...problem.stretch import Stretch
from .base import Context, Expert, Proposal
from .fitted.history import History


class Shuffle(Expert):
    """A fresh, uniformly random order in every round."""

    def __init__(self, context: Context, tuning: None = None) -> None:
        super().__init__()

    def plan(self, blank: Stretch, history: History) -> Proposal:
        return Proposal([Plan(permutation(blank.sample_keys(Purpose.ORDER), blank.values.shape[-1]).int())])
