"""How many rounds to play at once: what memory holds, and what lets Ctrl-C be heard."""

import math
import time

from ..strategy import Strategy
from .sizing import cells_per_round

SECONDS = 0.4  # Python hears Ctrl-C only between kernels
_STEPS_A_SECOND = 2e8  # far below what a core does
# A GPU cannot be interrupted, and a display's watchdog ends a launch after 2 s. These bounds are in warp instructions.
PROGRAM, LAUNCH = 10**8, 2 * 10**10
_LEAST_IN_A_PROGRAM = 12_000  # a round, since small instances share one
_SHORT_STRETCH = 128


def instructions_a_round(strategy: Strategy, samples: int) -> int:
    """More than the warp instructions that any one Triton kernel runs for an instance and round."""
    n, slots = (max(8, 1 << (size - 1).bit_length()) for size in strategy.costs.timeline.shape)
    many = not strategy.constraint.one_box
    learning = 10 * n * slots * (1 + 2 * many) + 200 * strategy.composition.features
    return learning + samples * (n * n // 8 + 10 * n * (1 + 3 * many))


def most_instances(strategy: Strategy, samples: int) -> float:
    """Those that a GPU takes at once. A refit has about the work of a short stretch, so it leaves room for one."""
    if strategy.backend.sized_for_cpu(strategy.like.device):
        return math.inf
    return LAUNCH / max(_SHORT_STRETCH * instructions_a_round(strategy, 1), instructions_a_round(strategy, samples))


class Pacer:
    """The length of each stretch: as many rounds as the memory holds, and as are played in a moment."""

    def __init__(self, strategy: Strategy, samples: int, trace: bool, memory: float) -> None:
        backend, like, instances = strategy.backend, strategy.like, len(strategy.keys)
        room = min(memory, backend.stretch_limit(like.device))
        self.most = max(1, int(room // (cells_per_round(strategy, samples, trace) * like.itemsize * instances)))
        self.timed = backend.sized_for_cpu(like.device)
        self.started = 0.0
        if self.timed:  # a guess, until the clock can tell
            n, slots = strategy.costs.timeline.shape
            each = 1 if strategy.constraint.one_box else 30 if strategy.constraint.groups else 30 * n
            rounds = 8 * SECONDS * _STEPS_A_SECOND / (instances * (n * slots * each + 100 * n * samples))
        else:  # more samples than these have programs of their own
            in_a_program = max(_LEAST_IN_A_PROGRAM, instructions_a_round(strategy, min(samples, 16)))
            rounds = min(PROGRAM / in_a_program, LAUNCH / (instances * instructions_a_round(strategy, samples)))
        self.length = max(1, min(self.most, int(rounds)))

    def next_length(self) -> int:
        now = time.perf_counter()
        if self.timed and self.started:
            self.length = max(1, min(self.most, int(self.length * min(8, SECONDS / max(1e-6, now - self.started)))))
        self.started = now
        return self.length
