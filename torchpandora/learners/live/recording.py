"""A live round with full feedback, replayed from a recording.

Such a round is a few microseconds of kernels inside milliseconds of Python. Between two refits the Python does the
same each time, so the CPU kernels' launches are recorded once, on tensors that stay, and then repeated.
"""

import dataclasses
import math

import numpy as np

from torchpandora_kernels.cpu.tape import Now, Tape

from ...problem.extras import Chunk
from ...problem.stretch import Stretch
from ..chunking import as_stretch, blank, learn_shown
from ..strategy import Strategy
from .plans import HostPlan, RoundPlan


class RecordedRound:
    """It holds until the round `until`, while nothing else touches the strategy."""

    def __init__(self, strategy: Strategy, until: float) -> None:
        self.strategy = strategy
        self.until = until
        self.blank = blank(strategy)
        self._shown = as_stretch(strategy, Chunk(self.blank.values.clone(), strategy.constraint))
        self._values = self._shown.values.numpy()[0, 0]
        self._count = strategy.ensemble.history.count.numpy()
        self.unit = strategy.fixed_costs.unit
        self._plans: dict[int, tuple[Tape, HostPlan]] = {}
        self._learning: Tape | None = None
        hedge = strategy.ensemble.hedge
        with Tape() as self._picking:
            self._pick = np.zeros(1, int) if hedge is None else hedge.pick(self._now(self.blank), []).numpy().reshape(1)

    @classmethod
    def of(cls, strategy: Strategy) -> "RecordedRound | None":
        """None unless kernels do all the work of this round and the next."""
        ensemble, constraint = strategy.ensemble, strategy.constraint
        if strategy.schedule is not None or strategy.estimator is not None or ensemble.stops_by_prices:
            return None
        if not strategy.backend.replayable or not (constraint.groups or constraint.span):
            return None
        stretch = blank(strategy)
        rooms = [
            ring.rows.shape[1] - 1 for ring in ensemble.history.rings.values() if ring.rows.shape[1] <= ring.window
        ]
        until = min(strategy.pause() - 1, *rooms, *(own.replayable_until(stretch) for own in ensemble.experts.values()))
        return cls(strategy, until) if until >= strategy.rounds + 2 else None

    def _now(self, stretch: Stretch) -> Stretch:
        return dataclasses.replace(stretch, start=Now(self.strategy.rounds))

    def plan(self) -> RoundPlan:
        self._picking.replay(self.strategy.rounds)
        if (pick := int(self._pick[0])) in self._plans:
            self._plans[pick][0].replay(self.strategy.rounds)
        else:
            with Tape() as tape:
                plan = self.strategy.ensemble.plan_of(pick, self._now(self.blank))
            self._plans[pick] = tape, HostPlan(plan, pick, self.blank)
        return self._plans[pick][1].at(0)

    def learn(self, values: np.ndarray) -> None:
        strategy = self.strategy
        self._values[:] = values
        self._values /= self.unit
        if self._learning is None:
            with Tape() as self._learning:
                learn_shown(strategy, shown := self._now(self._shown))
            self._cheapest = (
                shown.survey.cheapest.numpy()[0] if strategy.ensemble.history.rings else np.array([math.inf])
            )
        else:
            self._learning.replay(strategy.rounds)
            self._count += self._cheapest < math.inf
        vars(strategy)["rounds"] += 1  # a module's own way to set an attribute is slow
