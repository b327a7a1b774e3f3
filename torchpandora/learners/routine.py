"""A live round with full feedback, replayed from a recording.

Such a round is a few microseconds of kernels inside milliseconds of Python. Between two refits the Python does the
same each time, so the CPU kernels' launches are recorded once, on tensors that stay, and then repeated.
"""

import dataclasses
import math

import numpy as np

from torchpandora_kernels.arguments import Plan
from torchpandora_kernels.constants import LEARNED
from torchpandora_kernels.cpu.tape import Now, Tape

from ..problem.extras import Chunk
from .full_feedback import FullFeedback
from .strategy import Commitment, Strategy


class Routine:
    """It holds until the round `until`, while nothing else touches the strategy."""

    def __init__(self, strategy: FullFeedback, until: float) -> None:
        self.strategy, self.until, now = strategy, until, Now(strategy.rounds)
        self.blank = dataclasses.replace(strategy.blank(), start=now)
        self._shown = dataclasses.replace(
            strategy.stretch(Chunk(self.blank.values.clone(), strategy.constraint)), start=now
        )
        self._values, self._count, self.unit = (
            self._shown.values.numpy()[0, 0],
            strategy.history.count.numpy(),
            strategy.known.unit,
        )
        self._pick = strategy.mixture.picker(strategy.keys) if strategy.mixture else lambda _: (0, [1.0, 0.0])
        self._plans: dict[int, tuple[Tape, np.ndarray, np.ndarray | None, bool]] = {}
        self._learning: Tape | None = None

    @classmethod
    def of(cls, strategy: Strategy) -> "Routine | None":
        """None unless kernels do all the work of this round and the next."""
        if not isinstance(strategy, FullFeedback) or strategy.options.feedback != "full" or strategy.ledger:
            return None
        if (
            not strategy.backend.replayable
            or strategy.stops_by_prices
            or not (strategy.constraint.groups or strategy.constraint.span)
        ):
            return None
        blank, rounds = strategy.blank(), strategy.rounds
        rooms = [ring.rows.shape[1] - 1 for ring in strategy.history.rings.values()]
        full = [room for room, ring in zip(rooms, strategy.history.rings.values(), strict=True) if room < ring.window]
        until = min(strategy.pause() - 1, *full, *(entry.proposer.steady(blank) for entry in strategy.entries))
        return cls(strategy, until) if until >= rounds + 2 else None

    def commit(self) -> Commitment:
        strategy = self.strategy
        pick, line = self._pick(strategy.rounds)
        if pick in self._plans:
            self._plans[pick][0].replay(strategy.rounds)
        else:
            with Tape() as tape:
                plan: Plan = strategy.plan_of(pick, dataclasses.replace(self.blank, start=Now(strategy.rounds)))
            limits = None if plan.limits is None else plan.limits.numpy().reshape(-1)
            self._plans[pick] = tape, plan.order.numpy().reshape(-1), limits, plan.stop == LEARNED
        _, order, limits, learned = self._plans[pick]
        return Commitment(
            order.copy(), None if limits is None else limits.copy(), line if learned else (1.0, 0.0), pick
        )

    def learn(self, values: np.ndarray) -> None:
        strategy = self.strategy
        self._values[:] = values
        self._values /= self.unit
        if self._learning is None:
            self._shown = dataclasses.replace(self._shown, start=Now(strategy.rounds))
            with Tape() as self._learning:
                strategy.learn(self._shown, None)
            self._cheapest = self._shown.survey.cheapest.numpy()[0] if strategy.history.rings else np.array([math.inf])
        else:
            self._learning.replay(strategy.rounds)
            self._count += self._cheapest < math.inf
        vars(strategy)["rounds"] += 1  # a module's own way to set an attribute is slow
