"""Playing Poisson rounding's samples as they are drawn, where nobody needs their orders.

The plan that comes of it is PLAYED: it has its totals, and no order. The mixture and `play` take those as they are.
"""

import math
from collections.abc import Mapping

from torch import Tensor

from torchpandora_kernels.arguments import Outcome, Plan, Wanted
from torchpandora_kernels.constants import PLAYED

from ...problem.randomness import Purpose
from ...problem.stretch import Stretch
from ...sampling.poisson import play_poisson
from ..ensemble import Decision, Ensemble
from ..experts.base import Expert, Observation, Proposal
from ..experts.ftrl import FTRL
from ..feedback.player import Player


def fuses(expert: Expert, stretch: Stretch) -> bool:
    balanced = isinstance(expert, FTRL) and any(own.stopping == "balanced" for own in expert.candidates)
    return (
        balanced and not stretch.trace and stretch.unitless is None and (stretch.timeline.even or not stretch.guarded)
    )


def _enough(stretch: Stretch) -> float:
    """The guard of boxes that all cost 1."""
    return 1.0 if stretch.guarded else -math.inf


def wanted_of(expert: FTRL, stretch: Stretch) -> Wanted:
    """Where the round kernel can, it plays the samples itself."""
    wanted = expert.wanted(stretch)
    inside = fuses(expert, stretch) and wanted.poisson and stretch.constraint.uniform and stretch.timeline.even
    return wanted._replace(played=True, enough=_enough(stretch), poisson=False) if inside else wanted


def _update(expert: FTRL, shown: Stretch) -> Proposal:
    out = expert.follow(shown, wanted := wanted_of(expert, shown))
    if wanted.poisson:
        return expert.rounded(out, shown)
    totals = out.played
    if not wanted.played:
        totals = shown.backend.run(play_poisson, out.x, shown.round_keys(Purpose.ROUNDING), shown, True, _enough(shown))
    return expert.rounded(out, shown, poisson=Plan(out.order, stop=PLAYED, totals=totals))


class FusingPlayer(Player):
    def ready(self, ensemble: Ensemble, shown: Stretch) -> Mapping[str, Proposal]:
        experts = ensemble.experts.items()
        return {name: _update(own, shown) for name, own in experts if isinstance(own, FTRL) and fuses(own, shown)}

    def play(self, ensemble: Ensemble, stretch: Stretch, decision: Decision, weight: Tensor | None) -> Observation:
        first = decision.plans[0]
        if decision.picks is None and first.totals is not None:
            return Observation(Outcome(first.totals, first.order.flatten(2)), stretch.weight, None, None)
        return super().play(ensemble, stretch, decision, weight)
