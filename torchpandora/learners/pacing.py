"""How many rounds and instances to play at once: what memory holds, and what lets Ctrl-C be heard."""

import dataclasses
import time

from ..stopping.play import play
from .chunking import blank
from .state.buffers import parts
from .strategy import Strategy

SECONDS = 0.4  # Python hears Ctrl-C only between kernels
_STEPS_A_SECOND = 2e8  # far below what a core does


def cells_held(strategy: Strategy, rounds: int) -> int:
    """About how many numbers one instance keeps by the end of that many rounds."""
    # Kernels work on padded copies of the state, a ring is copied as it grows, and refits index it.
    state = sum(buffer.numel() for buffer in strategy.state_dict().values()) // len(strategy.keys)
    return 6 * state + 2 * sum(part.cells_held(rounds) for part in parts(strategy))


def cells_per_round(strategy: Strategy, samples: int, trace: bool) -> int:
    """About how many numbers one round of one instance holds in a stretch."""
    ensemble, own, n = strategy.ensemble, strategy.composition, strategy.constraint.n
    bandit = strategy.schedule is not None
    stretch = blank(strategy, samples, trace)
    by_kernel = stretch.backend.kernel(play, stretch, [], None, None) and not ensemble.stops_by_prices
    per_box = 2 + max(8 * trace, bandit) + 14 * (strategy.estimator is not None) + own.advice
    played = 64 + n * per_box + 3 * own.features + samples * (8 if by_kernel else 24 * n)
    # A kernel may gather all the plans into one tensor.
    planned = dataclasses.replace(stretch, trace=trace or bandit)
    return played + 2 * sum(expert.cells_per_round(planned) for expert in ensemble.experts.values())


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
