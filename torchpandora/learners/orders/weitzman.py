"""Weitzman's rule (1979) on the history, and its form for correlated boxes (Gergatsouli and Tzamos 2023)."""

import torch
from torch import Tensor

from ...rounding.plan import Plan
from ..stretch import Stretch
from .history import Refitted


def reservation_values(ranked: Tensor, counted: Tensor) -> Tensor:
    """σ_i with mean (σ_i − c_i)₊ = 1 over the `counted` rows; each box's values [.., H, n] are ascending.

    That is the least, over j, of (rows + the sum of the j smallest values) / j.
    """
    below = counted.cumsum(1)
    ratio = (below[:, -1:] + ranked.where(counted, 0).cumsum(1)) / below
    return ratio.where(below > 0, torch.inf).amin(1)


class Weitzman(Refitted):
    """Open by rising reservation value, and stop when the price is within the next one (k times it, for k).

    If `conditional`, the values are recomputed after each box on the past rounds that would still be going.
    """

    window, per_doubling, kernel = 4096, 4, "weitzman"

    def __init__(self, like: Tensor, conditional: bool) -> None:
        super().__init__(like, like.dtype)
        self.conditional = conditional

    def propose(self, stretch: Stretch) -> tuple[list[Plan], None]:
        return [self._advance(stretch, stretch.values, True, self.conditional)], None

    def _fit(self, rows: Tensor, needs: Tensor, filled: Tensor, rank: int) -> None:
        n, (ranked, source) = rows.shape[-1], rows.sort(1)

        def among(going: Tensor) -> Tensor:
            return reservation_values(ranked, going[..., None].expand_as(rows).gather(1, source))

        overall = among(filled).clamp(max=1e38)  # inf is kept for boxes already placed
        missing, level = needs * filled, torch.zeros_like(overall[:, :1])
        order, levels = [], []
        for _ in range(n):
            sigma = among(missing > 0).where(overall.isfinite(), torch.inf) if self.conditional else overall
            # When no past round is left to learn from, the rest follow by their unconditional values.
            sigma = sigma.where(sigma.amin(-1, keepdim=True).isfinite(), overall)
            least = sigma.amin(-1, keepdim=True)
            box = (sigma <= least * (1 + 1e-6)).where(sigma.isfinite(), False).int().argmax(-1, keepdim=True)
            level, overall = level.maximum(least), overall.scatter(-1, box, torch.inf)
            hit = rows.gather(-1, box[:, None].expand(-1, rows.shape[1], 1))[..., 0] <= least
            missing = missing - hit.int()
            order.append(box)
            levels.append(level)
        known = filled.any(-1, keepdim=True)
        self.order = torch.cat(order, -1).int().where(known, self.order)
        self.limits = (rank * torch.cat([*levels[1:], level], -1)).where(known, self.limits)
