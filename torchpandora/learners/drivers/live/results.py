"""Finished searches, and learning from them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Outcome
from torchpandora_kernels.records import Totals

from ....problem import host
from ....problem.extras import Chunk, Extras
from ....problem.features import matched
from ....problem.names import columns_at
from ....problem.stretch import Stretch
from ...ensemble import Decision, Ensemble
from ...experts.base import Observation
from ...feedback.exploration import Schedule
from ...protocol import play_and_update
from ...strategy import Labels, Strategy
from ..fusing import FusingPlayer
from .plans import RoundPlan


class SearchResult(NamedTuple):
    """A finished search, in the user's units and in the numbering of `names`."""

    names: list[str] | None
    values: np.ndarray  # [boxes]: inf where none was reported
    extras: Extras[Tensor]  # each [1, 1, ...]
    order: np.ndarray  # the boxes that were opened come first
    opened: int
    spent: float
    cost: float
    plan: RoundPlan
    feature_names: list[str] | None

    def in_terms_of(self, labels: Labels) -> "SearchResult":
        """While the search ran, the learner's boxes may have changed, or its features been given names."""
        found = self
        if self.names is not labels.boxes and self.names and labels.boxes and self.names != labels.boxes:
            found = found.renumbered(labels.boxes)
        if found.extras.features is not None and self.feature_names and labels.features:
            features = matched(found.extras.features, self.feature_names, labels.features)
            found = found._replace(extras=found.extras._replace(features=features), feature_names=labels.features)
        return found

    def renumbered(self, names: list[str]) -> "SearchResult":
        """A new box counts as one that found nothing."""
        old = {name: box for box, name in enumerate(self.names or ())}
        source = np.array([old.get(name, -1) for name in names])
        places = np.r_[self.order.argsort(), len(old)][source]
        costs, available, features, advice = self.extras
        if costs is not None and available is None:
            available = torch.ones_like(costs, dtype=torch.bool)
        available = columns_at(available, source, costs is None)  # a cost that nobody saw must not be learned
        return self._replace(
            names=names,
            values=np.r_[self.values, math.inf][source],
            extras=Extras(columns_at(costs, source, 0), available, features, columns_at(advice, source, -math.inf)),
            order=places.argsort(kind="stable"),
            opened=int((places < self.opened).sum()),
            plan=self.plan._replace(pick=-1, weight=None if self.plan.weight is None else 0.0),
        )


def _sent(rows: list[Any], like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    return host.send(np.array([rows]), like.device, dtype or like.dtype)


class _Searcher(FusingPlayer):
    """The user has opened the boxes already. Asked to play the rounds from `first` on, it says how they went."""

    def __init__(self, found: Sequence[SearchResult], first: int) -> None:
        self.found = found
        self.first = first

    def _of(self, stretch: Stretch) -> Sequence[SearchResult]:
        return self.found[stretch.start - self.first : stretch.numbers.stop - self.first]

    def weights(self, schedule: Schedule, stretch: Stretch) -> Tensor:
        return _sent([own.plan.weight for own in self._of(stretch)], stretch.values)

    def play(self, ensemble: Ensemble, stretch: Stretch, decision: Decision, weight: Tensor | None) -> Observation:
        assert stretch.given is not None
        found, like = self._of(stretch), stretch.values
        cost, opened, spent = _sent([[own.cost, own.opened, own.spent] for own in found], like).unbind(-1)
        cost, spent = cost / stretch.given.unit, spent / stretch.given.unit
        totals = Totals.of(cost=cost, opened=opened, scenario_aware=cost, spent=spent)[:, :, None]
        outcome = Outcome(totals, _sent([own.order for own in found], like, torch.int32))
        picks, kinds = _sent([[own.plan.pick, own.plan.kind] for own in found], like, torch.int64).unbind(-1)
        return Observation(outcome, stretch.weight if weight is None else weight, picks, kinds)


def learn_from(strategy: Strategy, found: Sequence[SearchResult]) -> None:
    """They all have the same kinds of extra, and end by the strategy's `pause`."""
    like = strategy.like
    # A search may have begun before the learner was moved.
    extras = zip(*(own.extras.map(lambda part: part.to(like.device)) for own in found), strict=True)
    joined = Extras(*(None if part[0] is None else torch.cat(part, 1) for part in extras))
    strategy.expect(joined)
    strategy.labels = strategy.labels._replace(features=strategy.labels.features or found[0].feature_names)
    chunk = Chunk(_sent([own.values for own in found], like), strategy.constraint, joined)
    with torch.no_grad():
        play_and_update(strategy, chunk, _Searcher(found, strategy.rounds))
