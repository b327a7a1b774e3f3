"""Set cover among thousands of boxes, kept sparse: each round is the list of its useful boxes, of which it needs k.

This is done on the host, an instance at a time, since a dense table would be mostly inf.
"""

import dataclasses
import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchpandora_kernels.arguments import Timeline

from ...backends import Backend
from ...problem.constraints import Constraint, as_constraint
from ...problem.sources import Source
from ...problem.stretch import Stretch
from ...relaxations.dispatch import GAP, ITERATIONS, relax_rounds
from .assignment import most_gained
from .fractional import FractionalOrder, position_marks
from .minorants import Minorant, averaged

_DENSEST = 1 / 8
# Entries that the local search, and the relaxations, may read. Counts, so that results do not depend on speed.
_SEARCH_WORK, _RELAXING_WORK = 1e7, 5e8


@dataclasses.dataclass(frozen=True)
class Covers:
    """The solvable rounds, all of one weight. Boxes that are never useful are left out, and the rest renumbered."""

    used: np.ndarray  # the number that each box had
    boxes: np.ndarray  # the lists, end to end
    lengths: np.ndarray
    needs: np.ndarray

    @classmethod
    def of(cls, source: Source, instance: int, constraint: Constraint) -> "Covers | None":
        """None unless the rounds are sparse set cover for any k boxes, and some are solvable."""
        (rounds, n), index, pieces = source.shape[-2:], torch.tensor([instance], device=source.device), []
        for start in range(0, rounds, step := max(1, 2**22 // n)):
            values = source.chunk(index, some := slice(start, start + step))[0].cpu()
            useful = values < math.inf
            if not constraint.uniform or bool(values[useful].any()) or useful.sum() > _DENSEST * useful.numel():
                return None
            lengths = useful.sum(-1)
            needs = constraint.at(instance, some).map(Tensor.cpu).needed(lengths)
            solvable = lengths >= needs
            pieces.append((useful[solvable].nonzero()[:, 1], lengths[solvable], needs[solvable]))
        boxes, counts, needed = (torch.cat(part).numpy() for part in zip(*pieces, strict=True))
        return cls(*np.unique(boxes, return_inverse=True), counts, needed) if len(counts) else None

    @property
    def n(self) -> int:
        return len(self.used)

    @functools.cached_property
    def _starts(self) -> np.ndarray:
        return self.lengths.cumsum() - self.lengths

    @functools.cached_property
    def _owners(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @functools.cached_property
    def _rounds_of(self) -> list[np.ndarray]:
        return np.split(self._owners[self.boxes.argsort(kind="stable")], np.bincount(self.boxes).cumsum()[:-1])

    def _whole_order(self, order: Tensor, n: int) -> Tensor:
        """In the numbers of all n boxes."""
        return torch.from_numpy(np.concatenate([self.used[order.numpy()], np.setdiff1d(np.arange(n), self.used)]))

    def _arrivals(self, order: Tensor) -> np.ndarray:
        """The lists, as rising positions from 1."""
        positions = np.empty(self.n, np.int64)
        positions[order.numpy()] = np.arange(self.n)
        return np.sort(self._owners * self.n + positions[self.boxes]) % self.n + 1

    def order_cost(self, order: Tensor) -> float:
        return float(self._arrivals(order)[self._starts + self.needs - 1].mean())

    def _greedy_order(self) -> Tensor:
        """Next comes the box in the most weight of unserved rounds. A round that is m boxes short weighs 1/m."""
        missing, order = self.needs.astype(float), []
        scores = np.bincount(self.boxes, (1 / missing + 1e-9)[self._owners], self.n)
        while missing.any():
            order.append(box := int(scores.argmax()))
            for served in self._rounds_of[box][missing[self._rounds_of[box]] > 0]:
                members, left = self.boxes[self._starts[served] :][: self.lengths[served]], missing[served] - 1
                scores[members] += (1 / left if left else 0) - 1 / missing[served]
                missing[served] = left
            scores[box] = -math.inf
        return torch.from_numpy(np.concatenate([order, (-scores).argsort(kind="stable")[: self.n - len(order)]]))

    def insertion_costs(self, rest: Tensor, box: Tensor) -> Tensor:
        """The cost of each place p for `box` among `rest`.

        Without it, let a round have its last two needed boxes at a and b. It ends at b, or at b + 1 if p <= b;
        but if the box is useful to it, at p clipped to [a + 1, b].
        """
        arrivals, last = self._arrivals(torch.cat([rest, box])), self._starts + self.needs - 1
        a, b, own = np.where(self.needs > 1, arrivals[last - 1], 0), arrivals[last], self._rounds_of[int(box)]
        first = b.sum() + len(b) + (a[own] - b[own]).sum()
        # From one place to the next, the total falls by the other rounds that end there and rises by those it delays.
        ended, started = np.bincount(b, minlength=self.n + 1), np.bincount(a[own] + 1, minlength=self.n + 1)
        own_ended = np.bincount(b[own], minlength=self.n + 1)
        steps = (started - own_ended).cumsum() - (ended - own_ended)
        return torch.from_numpy((first + steps[: self.n].cumsum()) / len(b))

    def good_order(self, n: int) -> Tensor:
        """Of all n boxes: the greedy order, with each box moved in turn to its best place while the work allows."""
        order, place, settled = self._greedy_order(), 0, 0
        for _ in range(int(min(_SEARCH_WORK // (len(self.boxes) + self.n), 20 * self.n))):
            box, rest = order[place : place + 1], torch.cat([order[:place], order[place + 1 :]])
            costs = self.insertion_costs(rest, box)
            best = int(costs.argmin())
            settled = 0 if costs[best] < costs[place] - 1e-12 else settled + 1
            if not settled:
                order = torch.cat([rest[:best], box, rest[best:]])
            if settled >= self.n:
                break
            place = (place + 1) % self.n
        return self._whole_order(order, n)

    def _minorant(self, x: Tensor, timeline: Timeline, backend: Backend) -> Minorant:
        """Of the mean cost. Each round is relaxed on its own boxes' rows of x, with others of its length."""
        constant, slopes, sizes = 0.0, torch.zeros_like(x), 16 * 2 ** np.ceil(np.log2(np.ceil(self.lengths / 16)))
        for size in map(int, np.unique(sizes)):
            narrow = dataclasses.replace(timeline, costs=x.new_ones(size), delays=x.new_zeros(size))
            alike = np.flatnonzero(sizes == size)
            for some in np.array_split(alike, 1 + len(alike) * size * x.shape[1] // 2**22):
                if len(some):
                    real = np.arange(size) < self.lengths[some, None]
                    boxes = torch.from_numpy(self.boxes[self._starts[some, None] + np.arange(size) * real])
                    values, rows = torch.from_numpy(np.where(real, 0, np.inf))[:, None], x[boxes]
                    constraint = as_constraint(self.needs[some, None], size, values.shape[:2])
                    rounds = Stretch.unplayed(values, constraint, narrow, backend)
                    value, slope, gap = backend.run(relax_rounds, rows, rounds, GAP, ITERATIONS)
                    constant += float((value - gap).numpy().sum() - np.einsum("rbs,rbs", slope.numpy(), rows.numpy()))
                    slopes.index_add_(0, boxes.flatten(), slope.flatten(0, 1))
        return x.new_tensor([constant / len(sizes)]), -slopes[None] / len(sizes)

    def lower_bound(self, whole_order: Tensor, backend: Backend) -> float:
        """In openings. The order guides the work."""
        timeline, ones = position_marks(self.n, torch.device("cpu")), torch.ones(1, self.n, dtype=torch.float64)
        order = whole_order.argsort()[self.used].argsort()
        fractional = FractionalOrder(order[None], ones, 0 * ones, timeline, backend, torch.float64)
        each = timeline.shape[1] * (self.n + np.maximum(self.lengths, 16).sum())
        steps = int(np.clip(_RELAXING_WORK / each, 3, 81))
        constant, gains = averaged(lambda x: self._minorant(x[0], timeline, backend), fractional, steps)
        gained = most_gained(gains, ones, timeline.widths, ones.new_tensor([self.order_cost(order)]), backend)
        return max(float(constant - gained), float(self.needs.mean()))
