"""Greedy on the past rounds with the most similar features."""

import math

import torch
from torch import Tensor

from ...problem.stretch import Stretch
from .base import Context, Proposal
from .contextual import Contextual
from .history import History
from .neighbourhood import Cases, Neighbourhood, NeighboursTuning, squashed


def _cases(stretch: Stretch) -> Cases:
    """A row says how far each value is above the dearest one selected."""
    assert stretch.extras.features is not None
    values, usable = stretch.values, stretch.usable
    dearest = values.where(stretch.constraint.basis(values), 0).amax(-1, keepdim=True)
    rows = (values - dearest).clamp(min=0).where(usable[..., None], 0)
    return Cases(squashed(stretch.extras.features, values), rows, stretch.survey.cheapest.where(usable, 0), usable)


def _greedy_scores(rows: Tensor, weights: Tensor, stretch: Stretch, tuning: NeighboursTuning) -> Tensor:
    """Scores that fall in greedy's order: next comes the box that lowers the neighbours' values most, for its cost."""
    rank, n = stretch.constraint.rank, rows.shape[-1]
    depth = min(n - 1, 2 * rank + tuning.depth, 64)
    rows = (rows / (tuning.cap * stretch.timeline.edges[-1])).clamp(max=1)
    level = torch.ones_like(weights[..., None])
    # A box's turn counts down from `depth`, and is 0 until it is placed. One that is absent takes no place.
    turn = rows.new_zeros(*rows.shape[:2], n).masked_fill(stretch.foreseen == 0, math.nan)
    for place in range(depth + 1):
        falls = (level - rows).clamp(min=0)
        gains = (falls * weights[..., None]).sum(2) / stretch.timeline.table[:, None]
        if place < depth:
            box = gains.where(turn == 0, -1).argmax(-1, keepdim=True)
            turn = turn.scatter(-1, box, turn.gather(-1, box).where(turn.gather(-1, box) != 0, depth - place))
            level = level - (1 - tuning.keep) / rank * falls.gather(-1, box[:, :, None].expand(level.shape))
    # Free boxes come first, and where absent ones come does not matter.
    return (gains / (1 + gains)).where(turn == 0, 1 + turn).nan_to_num(math.inf)


class Neighbours(Contextual):
    """Order the boxes by what they held in the nearest past rounds, whose prices also set the scale of the stop."""

    needs = "features"

    def __init__(self, context: Context, tuning: NeighboursTuning) -> None:
        super().__init__(context)
        self.tuning = tuning
        self.past = Neighbourhood(context.like, context.features, math.inf, tuning)
        self.past.in_cost_units += ("rows",)

    def propose(self, stretch: Stretch, history: History) -> Proposal:
        scores, levels = [], []
        for some in [slice(None)] if stretch.peek else self.past.pieces(stretch.start, stretch.rounds):
            part = stretch.part(some)
            cases = _cases(part)
            near = self.past.near(cases.features, None if stretch.peek and stretch.rounds > 1 else cases)
            weights = near.weights + self.tuning.flat / self.tuning.nearest * (near.weights > 0)
            scores.append(_greedy_scores(near.rows, weights, part, self.tuning))
            levels.append((near.prices.log1p() * weights).sum(-1) / weights.sum(-1).clamp(min=1e-9))
            if not stretch.peek:
                self.past.append(cases)
        return Proposal([self.stopped(torch.cat(scores, 1), stretch, foretold=torch.cat(levels, 1))])

    def cells_per_round(self, blank: Stretch) -> int:
        return self.past.cells_per_round(blank.values.shape[-1])
