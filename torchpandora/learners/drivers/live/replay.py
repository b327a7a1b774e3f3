"""A live round with full feedback, replayed from a recording.

Such a round is a few microseconds of kernels inside milliseconds of Python. Between two refits the Python does the
same each time, so the CPU kernels' launches are recorded once, on tensors that stay, and then repeated.
"""

import dataclasses
import math

import numpy as np

from torchpandora_kernels.cpu.support.tape import Now, Tape

from ....problem.extras import Chunk
from ....problem.stretch import Stretch
from ...experts.base import Expert
from ...experts.fitted.refitted import Refitted
from ...experts.ftrl import FTRL
from ...experts.recency import Recency
from ...protocol import as_stretch, blank
from ...strategy import Strategy
from ..fusing import FusingPlayer
from .plans import HostPlan, RoundPlan


def _replayable_until(expert: Expert, hidden: Stretch) -> float:
    """The round before which it plans and learns one round by launching CPU kernels alone, on the same buffers."""
    if isinstance(expert, Refitted):
        return next(expert.due(hidden.start)) - 1
    if isinstance(expert, FTRL):
        return math.inf if expert.losses is None and not expert.wanted(hidden).x else 0
    return math.inf if isinstance(expert, Recency) or expert.needs else 0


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
        self._picking = Tape()
        picks = self._picking.record(lambda: strategy.ensemble.pick(self._now(self.blank)))
        self._pick = np.zeros(1, int) if picks is None else picks.numpy().reshape(1)

    @staticmethod
    def suits(strategy: Strategy) -> bool:
        """Whether kernels could do all the work of a round."""
        if strategy.schedule is not None or strategy.estimator is not None or strategy.ensemble.stops_by_prices:
            return False
        return strategy.backend.replayable and bool(strategy.constraint.groups or strategy.constraint.span)

    @classmethod
    def of(cls, strategy: Strategy) -> "RecordedRound | None":
        """None unless they do in this round and the next."""
        ensemble = strategy.ensemble
        stretch = blank(strategy)
        rooms = [
            ring.rows.shape[1] - 1 for ring in ensemble.history.rings.values() if ring.rows.shape[1] <= ring.window
        ]
        ends = [_replayable_until(expert, stretch) for expert in ensemble.experts.values()]
        until = min(strategy.pause() - 1, *rooms, *ends)
        return cls(strategy, until) if until >= strategy.rounds + 2 else None

    def _now(self, stretch: Stretch) -> Stretch:
        return dataclasses.replace(stretch, start=Now(self.strategy.rounds))

    def plan(self) -> RoundPlan:
        self._picking.replay(self.strategy.rounds)
        if (pick := int(self._pick[0])) in self._plans:
            self._plans[pick][0].replay(self.strategy.rounds)
        else:
            tape = Tape()
            self._plans[pick] = tape, tape.record(lambda: HostPlan(self.strategy, pick, self._now(self.blank)))
        return self._plans[pick][1].at(0)

    def learn(self, values: np.ndarray) -> None:
        strategy = self.strategy
        self._values[:] = values
        self._values /= self.unit
        if self._learning is None:
            self._learning, ensemble, shown = Tape(), strategy.ensemble, self._now(self._shown)
            self._learning.record(lambda: ensemble.update(shown, FusingPlayer().ready(ensemble, shown)))
            self._cheapest = shown.survey.cheapest.numpy()[0] if ensemble.history.rings else np.array([math.inf])
        else:
            self._learning.replay(strategy.rounds)
            self._count += self._cheapest < math.inf
        vars(strategy)["rounds"] += 1  # a module's own way to set an attribute is slow
