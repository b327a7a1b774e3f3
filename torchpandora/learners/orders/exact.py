"""The paper's literal update: the minimiser of the summed losses themselves, plus entropy."""

from typing import Any

import torch
from torch import Tensor

from ...problem.matroids import Matroid, VaryingQuota
from .ftrl import FTRL

MAX_BOXES = 10


class ExactFTRL(FTRL):
    """x = argmin Σ_rounds g(x) + Σ x ln x / η: a conic program a round, growing with the distinct rounds."""

    growing = ("seen", "times")
    seen: Tensor
    times: Tensor

    def __init__(self, like: Tensor, *args: Any) -> None:
        if like.shape[-1] > MAX_BOXES:
            raise ValueError(f"update='exact' takes at most {MAX_BOXES} boxes, not {like.shape[-1]}")
        super().__init__(like, *args)
        self.register_buffer("seen", like.new_zeros(len(like), 0, like.shape[-1]))
        self.register_buffer("times", like.new_zeros(len(like), 0))

    def fused(self, backend: str, matroid: Matroid) -> bool:
        return False

    def _step(self, live: Tensor, x: Tensor, gain: Tensor, values: Tensor, weight: Tensor, matroid: Matroid) -> Tensor:
        from ...reference.programs import exact_leader

        if isinstance(matroid, VaryingQuota):
            raise ValueError("update='exact' needs the same select in every round")
        super()._step(live, x, gain, values, weight, matroid)
        leaders = []
        for instance, row, amount in zip(live.tolist(), values, weight, strict=True):
            count = int((self.times[instance] > 0).sum())
            same = (self.seen[instance, :count] == row).all(-1).nonzero()
            slot = int(same[0]) if len(same) else count
            self._reserve(slot + 1)
            self.seen[instance, slot] = row
            self.times[instance, slot] += amount
            known = self.times[instance] > 0
            weights = self.times[instance, known] * self.pace[instance, 0]
            leaders.append(exact_leader(self.seen[instance, known], weights, matroid))
        return torch.stack(leaders).to(x).clamp(min=1e-12).log()
