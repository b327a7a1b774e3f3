"""Greedy on the past rounds with the most similar features."""

import math

import torch
from torch import Tensor

from ...problem.stretch import Stretch
from ..history import History
from ..informed import Informed
from ..neighbourhood import NEAREST, WINDOW, Neighbourhood
from ..proposer import Candidate, Context, Entry, Proposal, member, policy

_DEPTH = 6  # the places beyond the selection's size that are chosen one by one
_KEEP = 0.25  # of a fall that is already had: a neighbour is not the round itself
_CAP = 2.0  # a value that is too high by this many times all the openings is as bad as none
_FLAT = 1.0  # the weight that the neighbours share evenly, beside that of their ranks


def _rows(stretch: Stretch) -> Tensor:
    """[instances, rounds, boxes + 1]: how far each value is above the dearest one selected; then the cheapest price."""
    values = stretch.values
    bar = values.where(stretch.constraint.basis(values), 0).amax(-1, keepdim=True)
    return (
        torch.cat([values - bar, stretch.survey.cheapest[..., None]], -1)
        .clamp(min=0)
        .where(stretch.usable[..., None], 0)
    )


def _scores(rows: Tensor, weights: Tensor, stretch: Stretch) -> Tensor:
    """Falling in greedy's order. Next comes the box that lowers the neighbours' cheapest values most, for its cost."""
    costs, rank = stretch.timeline.table[:, None], stretch.constraint.rank
    rows, weights = (rows / (_CAP * stretch.timeline.edges[-1])).clamp(max=1), weights[..., None]
    level, depth = torch.ones_like(weights), min(rows.shape[-1] - 1, 2 * rank + _DEPTH, 64)
    # A box that is absent takes no place.
    turn = rows.new_zeros(*rows.shape[:2], rows.shape[-1]).masked_fill(stretch.foreseen == 0, math.nan)
    for place in range(depth + 1):
        falls = (level - rows).clamp(min=0)
        gains = (falls * weights).sum(2) / costs
        if place < depth:
            box = gains.where(turn == 0, -1).argmax(-1, keepdim=True)
            turn = turn.scatter(-1, box, turn.gather(-1, box).where(turn.gather(-1, box) != 0, depth - place))
            level = level - (1 - _KEEP) / rank * falls.gather(-1, box[:, :, None].expand(level.shape))
    # Free boxes come first, and where absent ones come does not matter.
    return (gains / (1 + gains)).where(turn == 0, 1 + turn).nan_to_num(math.inf)


class Neighbours(Informed):
    needs = "features"

    def __init__(self, c: Context) -> None:
        super().__init__(c)
        self.past = Neighbourhood(c.like, c.features, 1, math.inf)
        self.past.priced = ("rows",)

    def propose(self, stretch: Stretch, history: History) -> Proposal:
        scores, levels = [], []
        for some in self.past.pieces(stretch.start, stretch.rounds):
            part = stretch.part(some)
            assert part.extras.features is not None
            fresh = part.extras.features, _rows(part), part.usable
            rows, weights = self.past.near(*fresh[: 1 if stretch.peek and stretch.rounds > 1 else 3])
            weights = weights + _FLAT / NEAREST * (weights > 0)
            scores.append(_scores(rows[..., :-1], weights, part))
            levels.append((rows[..., -1].log1p() * weights).sum(-1) / weights.sum(-1).clamp(min=1e-9))
            if not stretch.peek:
                self.past.add(*fresh, part.start)
        return Proposal([self.stopped(torch.cat(scores, 1), stretch, torch.cat(levels, 1))])

    def held(self, rounds: int) -> int:
        return 2 * self.past.cells(rounds)

    def cells(self, blank: Stretch) -> int:
        return 5 * WINDOW + 4 * NEAREST * blank.values.shape[-1]


@policy("neighbours")
@member("neighbours", 80, lambda c: c.features > 0 and not c.bandit)
def _neighbours(c: Context) -> Entry:
    # It starts in the lead: even with features that are noise, it is greedy on a sample of the past.
    return Entry(Neighbours(c), [Candidate("neighbours", "own", -4 * c.likely)])
