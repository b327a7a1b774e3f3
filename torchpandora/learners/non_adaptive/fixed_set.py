"""Learning a set of boxes, against the non-adaptive benchmark."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Choice, Plan

from ...problem.constraints import Constraint
from ...problem.randomness import Purpose
from ...problem.stretch import Stretch
from ...rounding.fixed_set import fixed_set
from ...stopping.play import paid_for
from ..exploration import Coins
from ..options import Options
from ..proposer import Candidate
from ..record import Played
from ..strategy import Commitment, Makeup, Strategy, Told, hidden_unless
from .explore_exploit import ExploreExploit


class FixedSet(Strategy):
    """Explore at random. Otherwise open a rounding of the fractional set first, and stop by ski rental."""

    def __init__(
        self, options: Options, constraint: Constraint, keys: Tensor, dtype: torch.dtype, backend: str, makeup: Makeup
    ) -> None:
        super().__init__(options, constraint, keys, dtype, backend, makeup)
        self.schedule = Coins(options.horizon**-0.5, 0) if options.horizon else Coins(1, 1 / 2)
        self.chosen = ExploreExploit(self.like.new_zeros(len(keys), constraint.n), options.solver, constraint)
        self.candidates = [Candidate("paper", "ski-rental")]

    def run(self, stretch: Stretch, reveal: bool) -> Played:
        # Even rounds that are revealed are sampled, since the program grows with each one that it keeps.
        weight = self.schedule.weights(stretch)
        explored = weight > 0
        x = self.chosen.sets(hidden_unless(explored, weight, stretch))
        outcome = self.outcome(stretch, [self._rounded(x, stretch)], None, explored)
        failed = stretch.constraint.price(stretch.values.where(x > 0, math.inf)).isinf()
        return Played(outcome, explored=explored, mistakes=failed & ~explored & outcome.totals[:, :, 0, 0].isfinite())

    def _rounded(self, x: Tensor, stretch: Stretch) -> Plan:
        return Plan(fixed_set(x, stretch.sample_keys(Purpose.ROUNDING), not stretch.constraint.one_box).order.int())

    def commit(self, blank: Stretch) -> Commitment:
        return Commitment.of(self.plans(blank)[0][0], (1.0, 0.0))._replace(weight=float(self.schedule.weights(blank)))

    def plans(self, blank: Stretch) -> tuple[Sequence[Plan], Choice | None]:
        return [self._rounded(self.chosen.x[:, None], blank)], None

    def learn(self, stretch: Stretch, told: Told | None) -> None:
        assert told is not None
        self.chosen.sets(hidden_unless(told.weight > 0, told.weight, stretch))

    def summary(self, blank: Stretch) -> tuple[Tensor, Tensor]:
        order = self.chosen.x.argsort(dim=-1, descending=True, stable=True)
        return order, paid_for(order, blank.timeline.costs)
