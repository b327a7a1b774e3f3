"""Running tests of whether the features tell anything about the boxes."""

import torch
from torch import Tensor

from ...costs import LEAST_COST
from ...state import Stateful, running, sums
from .neighbourhood import Cases, Near

_NEAREST = 8  # neighbours whose forecast is scored
_MISS = 2.0  # what a miss adds to the logarithm of a box's cost


def _outcomes(cases: Cases) -> Tensor:
    """How badly each box did, [instances, rounds, boxes]."""
    assert cases.costs is not None
    return (cases.costs + LEAST_COST).log().add(cases.rows > 1, alpha=_MISS)


def forecast(near: Near) -> Tensor:
    """The mean of those outcomes over each round's nearest neighbours."""
    weights = near.weights[..., :_NEAREST, None]
    return (near.pick(_outcomes(near.past), _NEAREST) * weights).sum(2) / (weights.sum(2) + 1e-9)


class Relevance(Stateful):
    """Sums a gain for each round, which has mean 0 if the features are noise, and tests whether the sum is above 0.

    Every box that is seen speaks, so this tells far sooner than what the plans pay, which a few timeouts decide.
    """

    may_be_negative: tuple[str, ...] = ("moments",)
    moments: Tensor  # [instances, 2]: the sum of the gains, and of their squares

    def __init__(self, like: Tensor, deviations: float) -> None:
        super().__init__()
        self.deviations = deviations
        self.keep(moments=sums(like, 2))

    def add(self, gains: Tensor) -> Tensor:
        """Take in gains [instances, rounds], and return the moments before each."""
        path = running(self.moments, torch.stack([gains, gains**2], -1))
        self.moments.copy_(path[:, -1])
        return path[:, :-1]

    def shown(self, moments: Tensor | None = None) -> Tensor:
        """[instances, rounds or 1]: whether the sum is enough standard deviations above 0, by default now."""
        total, squares = (self.moments[:, None] if moments is None else moments).unbind(-1)
        return total > self.deviations * squares.sqrt()


class NeighbourRelevance(Relevance):
    """The gain is how much better a round's neighbours forecast its boxes than the neighbours of the round before.

    With features that are noise, either is as likely to be the closer, however skewed the costs are.
    """

    per_box = {"forecast": 0}
    may_be_negative = ("forecast", "moments")
    forecast: Tensor  # [instances, boxes]: the last round's

    def __init__(self, like: Tensor, deviations: float) -> None:
        super().__init__(like, deviations)
        self.keep(forecast=torch.zeros_like(like))

    def scored(self, forecasts: Tensor, own: Cases) -> Tensor:
        """Take in rounds, and return where those before each had shown it."""
        both, outcomes = torch.cat([self.forecast[:, None], forecasts], 1), _outcomes(own)
        gains = ((outcomes - both[:, :-1]).abs() - (outcomes - forecasts).abs()).sum(-1) * own.usable
        self.forecast.copy_(both[:, -1])
        return self.shown(self.add(gains))

    def rescale(self, ratio: Tensor) -> None:
        self.forecast += ratio.log()[:, None]
