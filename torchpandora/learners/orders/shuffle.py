"""A random order: the baseline that learns nothing about the boxes."""

from torchpandora_kernels.arguments import Plan

from ...problem.randomness import Purpose, permutation
from ...problem.stretch import Stretch
from ..history import History
from ..proposer import Candidate, Context, Entry, Proposal, Proposer, policy


class Shuffle(Proposer):
    def propose(self, stretch: Stretch, history: History) -> Proposal:
        return Proposal([Plan(permutation(stretch.sample_keys(Purpose.ORDER), stretch.values.shape[-1]).int())])

    def cells(self, blank: Stretch) -> int:
        return 8 * super().cells(blank)


@policy("random")
def _random(_: Context) -> Entry:
    return Entry(Shuffle(), [Candidate("random")])
