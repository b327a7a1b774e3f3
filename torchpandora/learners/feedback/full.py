"""Full information: every value is shown after each round."""

from ...problem.stretch import Stretch
from ..ensemble import Ensemble
from ..record import Played
from .player import Player


def full_information(ensemble: Ensemble, stretch: Stretch, player: Player) -> Played:
    """Each expert plans each round from the rounds before it, and the mixture picks the plan that is played.

    What is shown does not depend on what was played, so each step takes the whole stretch at once.
    """
    decision = ensemble.update(stretch, player.ready(ensemble, stretch))
    seen = player.play(ensemble, stretch, decision, None)
    return Played(seen.outcome, seen.picks, decision.report)
