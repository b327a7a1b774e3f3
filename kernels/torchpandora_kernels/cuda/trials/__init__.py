"""Before its first use, each Triton kernel is compared with its definition on small made-up arguments."""

from . import hindsight, rounds

TRIALS = rounds.TRIALS | hindsight.TRIALS  # by the name of the operation
