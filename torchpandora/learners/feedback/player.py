"""Who opens the boxes. The algorithms of this folder decide and learn, and leave that to a player."""

from collections.abc import Mapping

from torch import Tensor

from ...problem.stretch import Stretch
from ..ensemble import Decision, Ensemble
from ..experts.base import Observation, Proposal
from .exploration import Schedule


class Player:
    """It plays the plans on the values of the stretch. A driver may have a quicker way, or real boxes."""

    def weights(self, schedule: Schedule, stretch: Stretch) -> Tensor:
        """Which rounds explore. See `Schedule.weights`."""
        return schedule.weights(stretch)

    def play(self, ensemble: Ensemble, stretch: Stretch, decision: Decision, weight: Tensor | None) -> Observation:
        """A round whose `weight` is above 0 opens every box."""
        outcome = ensemble.play(stretch, decision, weight)
        picks = None if decision.picks is None else decision.picks[..., 0]
        return Observation(outcome, stretch.weight if weight is None else weight, picks, decision.kinds)

    def ready(self, ensemble: Ensemble, shown: Stretch) -> Mapping[str, Proposal]:
        """What `Expert.update` returns, for the experts that this player updates by its own means."""
        return {}
