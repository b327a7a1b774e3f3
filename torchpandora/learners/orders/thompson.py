"""Thompson sampling on hit rates: learns from the boxes opened in ordinary bandit rounds."""

import math

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Outcome, Plan
from torchpandora_kernels.constants import LOG_STEPS, TOTALS

from ...backends import Trial, operation
from ...problem.randomness import Purpose, normal
from ...problem.stretch import Stretch, made_up
from ...stopping.play import opened_boxes
from ..buffers import require
from ..history import History
from ..proposer import Candidate, Context, Entry, Heard, Proposal, Proposer, member, retired


def _small_counts(stretch: Stretch) -> Tensor:
    scale = 9 * made_up(stretch.values, 2, 2, 4, stretch.values.shape[-1])
    return torch.cat([scale[:, :, :3], 999 * scale[:, :, 3:]], 2).long()


def _small_play(counts: Tensor, stretch: Stretch, outcome: Outcome | None) -> tuple[object, ...]:
    small = stretch.miniature()
    order = made_up(small.values, *small.values.shape, seed=1).argsort(-1).int()
    totals = small.values.new_full((*order.shape[:2], 1, TOTALS), (order.shape[-1] + 1) // 2)
    return _small_counts(stretch), small, None if outcome is None else Outcome(totals, order)


def drawn_rates(means: Tensor, shapes: Tensor, stretch: Stretch) -> Tensor:
    """[instances, rounds, samples, boxes]: Gamma draws of these means and shapes, by the Wilson-Hilferty transform."""
    noise = normal(stretch.sample_keys(Purpose.ORDER), means.shape[-1], means.dtype)
    return means * (1 - 1 / (9 * shapes) + noise / (3 * shapes.sqrt())) ** 3


@operation(trial=Trial(lambda _, s: (1 + 9 * made_up(s.values, 2, 2, s.values.shape[-1]), s.miniature())))
def draw_orders(beliefs: Tensor, stretch: Stretch) -> Tensor:
    """Orders by falling `drawn_rates`. `beliefs` [instances, 2, boxes] holds the means and the shapes."""
    means, shapes = beliefs[:, :, None, None].unbind(1)
    rates = drawn_rates(means, shapes, stretch)
    return rates.argsort(dim=-1, descending=True, stable=True).int()


@operation(trial=Trial(_small_play, lambda counts: counts[:, 1].unbind(1)))
def count_hits(counts: Tensor, stretch: Stretch, outcome: Outcome | None) -> Tensor:
    """Add the solved rounds to the running `counts`, in place, reading only the values that were opened."""
    opened = torch.ones_like(stretch.values, dtype=torch.bool) if outcome is None else opened_boxes(outcome)
    seen = stretch.values.where(opened, math.inf)
    solved = stretch.constraint.price(seen).isfinite()[..., None]
    selected = stretch.constraint.basis(seen) & solved
    # Whole numbers add up the same however the rounds are split into stretches.
    size = (LOG_STEPS * seen.where(selected, 0).log1p()).long()
    selections, total = counts[:, 0, 2:, None].sum(-1, keepdim=True).unbind(1)
    hit = selected & (size * selections <= total)
    counts[:, 1] += torch.stack([opened & solved, hit, selected, size], 1).sum(2)
    return counts


class Thompson(Proposer):
    """Sort by a draw from each box's posterior rate of hits among the times that it was opened.

    A hit is being selected with a value no higher than is typical of selected boxes.
    """

    listens, by_box = True, (("counts", 0),)
    blocks = 32  # a block is at most the past over this
    counts: Tensor  # [instances, 2 (in effect, running), 4 (openings, hits, selections, their log values), boxes]

    def __init__(self, c: Context) -> None:
        super().__init__()
        like, self.changed = c.like, c.changed
        self.register_buffer("counts", like.new_zeros(len(like), 2, 4, like.shape[-1], dtype=torch.int64))

    def pause(self, start: int) -> float:
        """The round at which counts next take effect. Blocks are short again after a change of boxes."""
        age = start - self.changed
        size = min(1024, 1 << max(0, age.bit_length() - self.blocks.bit_length()))
        return self.changed + (age // size + 1) * size

    def check(self) -> None:
        super().check()
        require(self.counts[:, :, 1] <= self.counts[:, :, 0], "a box has more hits than openings")

    def beliefs(self, stretch: Stretch) -> Tensor:
        """Gamma(1 + hits) / (2 + openings), for the cost."""
        opened, hits = self.counts[:, 0, :2].to(stretch.values.dtype).unbind(1)
        return torch.stack([(1 + hits) / ((2 + opened) * stretch.planned), 1 + hits], 1)

    def propose(self, stretch: Stretch, history: History) -> Proposal:
        return Proposal([Plan(stretch.backend.run(draw_orders, self.beliefs(stretch), stretch))])

    def count(self, stretch: Stretch, heard: Heard) -> None:
        stretch.backend.run(count_hits, self.counts, stretch, None if heard.revealed else heard.outcome)

    def observe(self, stretch: Stretch, heard: Heard) -> None:
        self.count(stretch, heard)
        if stretch.numbers.stop == self.pause(stretch.start):
            self.counts[:, 0] = self.counts[:, 1]


@member("thompson", 70, retired)
def _thompson(c: Context) -> Entry:
    return Entry(Thompson(c), [Candidate("thompson")])
