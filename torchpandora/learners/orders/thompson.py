"""Thompson sampling on hit rates: learns from the boxes opened in ordinary bandit rounds."""

import torch
from torch import Tensor

from ...problem.randomness import Purpose, normal
from ...rounding.plan import Plan
from ..stretch import Proposer, Stretch


def block_end(start: int) -> int:
    """The round at which counts next take effect. Blocks of up to 32 rounds can be played at once."""
    size = min(32, 1 << max(0, start.bit_length() - 6))
    return (start // size + 1) * size


class Thompson(Proposer):
    """Sort by a draw from each box's posterior rate of hits among the times that it was opened.

    A hit is being selected with a value no higher than is typical of selected boxes. The posterior is
    Gamma(1 + hits) / (2 + openings), drawn by the Wilson-Hilferty transform.
    """

    counts: Tensor  # [instances, 2 (in effect, so far), 4 (openings, hits, selections, their log values), n]

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.register_buffer("counts", like.new_zeros(len(like), 2, 4, like.shape[-1], dtype=torch.int64))

    def propose(self, stretch: Stretch) -> tuple[list[Plan], None]:
        opened, hits = self.counts[:, 0, :2, None, None].to(stretch.values.dtype).unbind(1)
        noise = normal(stretch.sample_keys(Purpose.ORDER), opened.shape[-1], opened.dtype)
        shape = 1 + hits
        rate = shape * (1 - 1 / (9 * shape) + noise / (3 * shape.sqrt())) ** 3 / (2 + opened)
        return [Plan(rate.argsort(dim=-1, descending=True, stable=True))], None

    def observe(self, stretch: Stretch, seen: Tensor, opened: Tensor) -> None:
        """Count rounds of one block. `seen` holds the values where `opened`, and inf elsewhere."""
        solved = stretch.matroid._price(seen).isfinite()[..., None]
        selected = stretch.matroid._basis(seen) & solved
        # Whole numbers add up the same however the rounds are split into stretches.
        size = (256 * seen.where(selected, 0).log1p()).long()
        selections, total = self.counts[:, 0, 2:, None].sum(-1, keepdim=True).unbind(1)
        hit = selected & (size * selections <= total)
        self.counts[:, 1] += torch.stack([opened & solved, hit, selected, size], 1).sum(2)
        end = stretch.start + stretch.rounds
        if end == block_end(end - 1):
            self.counts[:, 0] = self.counts[:, 1]
