"""How many rounds to play at once. Results do not depend on it."""

import time

from .strategy import Strategy

SECONDS = 0.4  # Python hears Ctrl-C only between kernels
_STEPS_A_SECOND = 2e8  # far below what a core does


class Pacer:
    """As many as the memory holds. On a CPU, only what is played in a moment: by a guess, then by the clock."""

    def __init__(self, strategy: Strategy, samples: int, trace: bool, memory: float) -> None:
        self.most = self.length = strategy.stretch_length(samples, trace, memory)
        self.timed, self.started = strategy.backend.sized_for_cpu(strategy.like.device), 0.0
        if self.timed:
            (n, slots), constraint = strategy.timeline.shape, strategy.constraint
            each = 1 if constraint.one_box else 30 if constraint.groups else 30 * n
            steps = len(strategy.keys) * (n * slots * each + 100 * n * samples)
            self.length = max(1, min(self.most, int(8 * SECONDS * _STEPS_A_SECOND / steps)))

    def next_length(self) -> int:
        now = time.perf_counter()
        if self.timed and self.started:
            self.length = max(1, min(self.most, int(self.length * min(8, SECONDS / max(1e-6, now - self.started)))))
        self.started = now
        return self.length
