"""How many rounds to play at once: what memory holds, and what lets Ctrl-C be heard."""

import math
import time

from ..experts.fitted.history import WINDOWS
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
    cells = n * slots
    on_the_matrix = 2048 + 5 * cells if 1024 < cells <= 8192 else 10 * cells  # those have several warps, and no tiles
    learning = max(on_the_matrix * (1 + 2 * many), 200 * strategy.composition.features)
    return learning + samples * (n * n // 8 + 10 * n * (1 + 3 * many))


def most_instances(strategy: Strategy, samples: int) -> float:
    """Those that a GPU takes at once, so that neither one refit nor a short stretch is too much for a launch."""
    if strategy.backend.sized_for_cpu(strategy.like.device):
        return math.inf
    refit = 4 * max(WINDOWS.values()) * strategy.constraint.n * (1 if strategy.constraint.one_box else 2)
    first_round = _early(0) * instructions_a_round(strategy, samples)
    return LAUNCH / max(refit, first_round, _SHORT_STRETCH * instructions_a_round(strategy, 1))


def _early(rounds: float) -> float:
    """How many times as much work a round is after so few, when refits are frequent and x still moves far."""
    return 1 + 512 / (rounds + 96)


class Pacer:
    """The length of each stretch: as many rounds as the memory holds, and as are played in a moment."""

    def __init__(self, strategy: Strategy, samples: int, trace: bool, memory: float) -> None:
        backend, like, instances = strategy.backend, strategy.like, len(strategy.keys)
        room = min(memory, backend.stretch_limit(like.device))
        self.most = max(1, int(room // (cells_per_round(strategy, samples, trace) * like.itemsize * instances)))
        self.timed = backend.sized_for_cpu(like.device)
        self.started = 0.0
        self.played = strategy.rounds - strategy.composition.changed_at
        # The rounds that a launch, and one of its programs, can take. Many samples have programs of their own.
        self.in_a_launch = LAUNCH / (instances * instructions_a_round(strategy, samples))
        self.in_a_program = PROGRAM / max(_LEAST_IN_A_PROGRAM, instructions_a_round(strategy, min(samples, 16)))
        # On a CPU this is a guess, until the clock can tell.
        n, slots = strategy.costs.timeline.shape
        each = 1 if strategy.constraint.one_box else 30 if strategy.constraint.groups else 30 * n
        steps = instances * (n * slots * each + 100 * n * samples)
        self.length = self._within(8 * SECONDS * _STEPS_A_SECOND / steps)

    def next_length(self) -> int:
        now = time.perf_counter()
        if not self.timed:  # a long stretch soon leaves the early rounds behind
            in_a_program = self.in_a_program / _early(self.played + self.in_a_program / 16)
            self.length = self._within(min(in_a_program, self.in_a_launch / _early(self.played)))
        elif self.started:
            self.length = self._within(self.length * min(8, SECONDS / max(1e-6, now - self.started)))
        self.started, self.played = now, self.played + self.length
        return self.length

    def _within(self, rounds: float) -> int:
        return max(1, min(self.most, int(rounds)))
