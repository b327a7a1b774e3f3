"""Full information: every value is shown after each round."""

from ...problem.stretch import Stretch
from ..ensemble import Ensemble
from ..record import Played


def full_information(ensemble: Ensemble, stretch: Stretch) -> Played:
    """Each expert plans each round from the rounds before it, and the mixture picks the plan that is played.

    What is shown does not depend on what was played, so each step takes the whole stretch at once.
    """
    ensemble.history.append(stretch)
    proposals = ensemble.propose(stretch)
    decision = ensemble.decide(stretch, proposals)
    return Played(ensemble.play(stretch, decision), decision.picks, next(iter(proposals.values())).report)
