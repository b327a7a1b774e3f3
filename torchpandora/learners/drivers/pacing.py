"""How many rounds to play at once: what memory holds, and what lets Ctrl-C be heard."""

import time

from ..strategy import Strategy
from .sizing import cells_per_round

SECONDS = 0.4  # Python hears Ctrl-C only between kernels
_STEPS_A_SECOND = 2e8  # far below what a core does


class Pacer:
    """The length of each stretch: as many rounds as the memory holds. On a CPU, only what is played in a moment."""

    def __init__(self, strategy: Strategy, samples: int, trace: bool, memory: float) -> None:
        backend, like, instances = strategy.backend, strategy.like, len(strategy.keys)
        room = min(memory, backend.stretch_limit(like.device))
        self.most = max(1, int(room // (cells_per_round(strategy, samples, trace) * like.itemsize * instances)))
        self.length = self.most
        self.timed = backend.sized_for_cpu(like.device)
        self.started = 0.0
        if self.timed:  # a guess, until the clock can tell
            n, slots = strategy.costs.timeline.shape
            each = 1 if strategy.constraint.one_box else 30 if strategy.constraint.groups else 30 * n
            steps = instances * (n * slots * each + 100 * n * samples)
            self.length = max(1, min(self.most, int(8 * SECONDS * _STEPS_A_SECOND / steps)))

    def next_length(self) -> int:
        now = time.perf_counter()
        if self.timed and self.started:
            self.length = max(1, min(self.most, int(self.length * min(8, SECONDS / max(1e-6, now - self.started)))))
        self.started = now
        return self.length
