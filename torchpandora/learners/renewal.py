"""When something that is fitted to the past is fitted again."""

from typing import NamedTuple


class Renewal(NamedTuple):
    """Each time that the rounds grow 2^doublings-fold, and at least once in `longest` rounds."""

    doublings: int
    longest: int

    def next(self, since: int, start: int) -> int:
        """The first such round after `start`, with rounds counted from `since`."""
        age = start - since
        grown = 1 << -(-age.bit_length() // self.doublings) * self.doublings
        return since + min(grown, (age // self.longest + 1) * self.longest)


DOUBLING = Renewal(doublings=1, longest=1024)
