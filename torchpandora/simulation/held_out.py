"""What each way of making a plan pays on rounds that it was not given."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..learners.options import Options
from ..learners.policies import CONTEXTUAL
from ..learners.strategy import FRESH, Strategy
from ..learners.summary import typical_plan
from ..offline.benchmarks import Benchmark
from ..offline.recommend.playable import Playable, fit_giving_up, fit_stop, replay
from ..problem.intake import Data
from .problem import Problem
from .run import Run, play_problem

FOLDS = 4
_ALL_FOLDS = 2**17  # the most cells for which every fold is held out in its turn, and not just one
_REHEARSED = 2**22  # the most cells that the learner is run on again
_ORIGINS = 128  # the most rounds at which plans are made afresh
_REFITTED = 2**21  # the cells that each way of fitting may read over all of those, once it has had FOLDS fits
_FEWEST = 6  # of the latest rounds, that a plan is fitted to
_OLDER = 8  # such a fit has one older round for this many, to order the boxes that the latest say nothing of


class Forwards(NamedTuple):
    """What was paid in some later rounds by plans that were made before them. Rounds count among the solvable ones."""

    rounds: Tensor
    fitted: Tensor  # to all the rounds before
    latest: dict[int, Tensor]  # to so many of those
    learned: Tensor
    last_plan: Playable  # the learner's, after all the rounds


@dataclasses.dataclass(frozen=True)
class Planner:
    """Makes plans for one instance. `usable` has its solvable rounds, and methods take places among those."""

    data: Data
    options: Options
    backend: str
    usable: Tensor
    gives_up: bool  # a round has either a useful box, or the price of ending with nothing

    def rows(self, places: Tensor | slice) -> Data:
        return self.data.rows(self.usable[places])

    def fitted(self, places: Tensor | slice, order: Tensor | None = None) -> Playable:
        data = self.rows(places)
        if order is None:
            order = Benchmark(data, "partially-adaptive", self.backend).solution.order[0].cpu()
        return fit_giving_up(data, order) if self.gives_up else fit_stop(data, order)

    def latest(self, size: int, end: int) -> Playable:
        """Fitted to the last `size` rounds before `end`, and a few older ones."""
        places = torch.arange(end, device=self.usable.device)
        older = places[:-size]
        return self.fitted(torch.cat([older[:: max(1, -(-_OLDER * len(older) // size))], places[-size:]]))

    def learned(self, data: Data, ends: list[int]) -> Iterator[Playable]:
        """A new learner's plan after each of these numbers of rounds. It skips as many as would take long."""
        rounds, n = data.source.shape[-2:]
        if self.options.policy not in CONTEXTUAL and not self.options.has_own_code:
            data = data.without_hints()
        done = max(0, rounds - max(200, _REHEARSED // n))
        options = dataclasses.replace(self.options, horizon=rounds - done, update="subgradient", solver="interior")
        whole = Problem.of(data)
        keys, composition = whole.group(0, 1).keys, FRESH.widened(data.extras, 0)
        strategy = Strategy(options, whole.largest, keys, data.source.dtype, self.backend, composition)
        for end in ends:
            if end > done:
                some = data.rows(torch.arange(done, end, device=data.source.device))
                play_problem(Problem.of(some), options, Run(self.backend), strategy)
                done = end
            order, limits = typical_plan(strategy)
            yield Playable(order[0].cpu(), limits[0].cpu().double())

    def in_folds(self) -> tuple[Tensor, Tensor, Tensor]:
        """Which rounds were held out, and what a fitted plan and the learner's last one paid on each.

        They are spread evenly, since the last rows of a file are often not like the rest.
        """
        places = torch.arange(len(self.usable), device=self.usable.device)
        folds = range(FOLDS) if len(places) * self.data.source.shape[-1] <= _ALL_FOLDS else [FOLDS // 2]
        found = []
        for held in (places % FOLDS == fold for fold in folds):
            plans = self.fitted(~held), *self.learned(self.rows(~held), [int((~held).sum())])
            found.append((places[held].cpu(), *(replay(self.rows(held), plan).cost for plan in plans)))
        rounds, fitted, learned = map(torch.cat, zip(*found, strict=True))
        return rounds, fitted, learned

    def forwards(self, one_step: bool) -> Forwards:
        """Over the later half of the rounds. A plan is played until the next is made, or for `one_step` alone."""
        count, (rounds, n) = len(self.usable), self.data.source.shape[-2:]
        first = max(count // 2, int((self.usable < rounds - max(200, _REHEARSED // n) // 2).sum()))
        first = min(first, count - FOLDS)
        origins = sorted({first + step * (count - first) // _ORIGINS for step in range(_ORIGINS)})
        ends = [origin + 1 for origin in origins] if one_step else [*origins[1:], count]
        tested = [torch.arange(origin, end, device="cpu") for origin, end in zip(origins, ends, strict=True)]

        def paid(plan: Playable, some: list[Tensor]) -> Tensor:
            return replay(self.rows(torch.cat(some).to(self.usable.device)), plan).cost

        def refitted(size: int | None) -> Tensor:
            every = -(-len(origins) // max(FOLDS, _REFITTED // (max(size or count, 256) * n)))
            starts = range(0, len(origins), every)
            plans = (self.latest(size, origins[at]) if size else self.fitted(slice(origins[at])) for at in starts)
            return torch.cat([paid(plan, tested[at : at + every]) for at, plan in zip(starts, plans, strict=True)])

        *plans, last = self.learned(self.data, [*self.usable[origins].tolist(), rounds])
        learned = torch.cat([paid(plan, [some]) for plan, some in zip(plans, tested, strict=True)])
        latest = {size: refitted(size) for size in (count // 4, count // 16) if size >= _FEWEST}
        return Forwards(torch.cat(tested), refitted(None), latest, learned, last)
