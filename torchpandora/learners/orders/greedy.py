"""Greedy on the history (Feige, Lovász and Tetali 2004; for k boxes, Azar and Gamzu 2011)."""

import torch
from torch import Tensor

from ...rounding.plan import Plan
from ..stretch import Stretch
from .history import Refitted


class Greedy(Refitted):
    """Next comes the box that is useful in the most weight of past rounds.

    A round that still needs m boxes weighs 1/m. Once served it keeps the share `keep` for each further hit,
    and one with many useful boxes starts lighter. With keep = 0 this is the classical greedy. Above 0 it
    estimates what would be left if each useful box had failed with that chance, which overfits far less.

    Each box also scores `novelty` / (1 + the rounds in which it was useful). Once the past is served, a round
    that is still going is of a new kind, and a box that has mostly repeated others is the least likely to
    serve it. Without `novelty`, ties go to the box that is useful more often.
    """

    window, kernel = 16384, "greedy"

    def __init__(self, like: Tensor, keep: float = 0.0, novelty: float = 0.0, per_doubling: int = 16) -> None:
        super().__init__(like, torch.bool)
        self.keep, self.novelty, self.per_doubling = keep, novelty, per_doubling

    def propose(self, stretch: Stretch) -> tuple[list[Plan], None]:
        return [self._advance(stretch, stretch.useful, False, (self.keep, self.novelty))], None

    def _fit(self, rows: Tensor, needs: Tensor, filled: Tensor, rank: int) -> None:
        useful = (rows & filled[..., None]).to(self.limits.dtype)
        missing = needs.to(useful.dtype).clamp(min=1)
        first = (useful.sum(-1).clamp(min=1) / missing) ** -self.keep
        tilt = self.novelty / (1 + useful.sum(1)) if self.novelty else 2e-5 * useful.sum(1)
        tilt = tilt - 1e-7 * torch.arange(rows.shape[-1], device=rows.device, dtype=useful.dtype)
        for place in range(rows.shape[-1]):
            weight = (1 / missing.clamp(min=1)).where(missing > 0, self.keep ** (1 - missing).clamp(min=1))
            weight = first * weight.where((missing > 0) | (weight > 1e-3), 0)
            box = ((useful * weight[..., None]).sum(1) + tilt).argmax(-1, keepdim=True)
            self.order[:, place], tilt = box[:, 0], tilt.scatter(-1, box, -torch.inf)
            missing = missing - useful.gather(-1, box[:, None].expand(-1, rows.shape[1], 1))[..., 0]
