"""Ridge regressions of each box's hit and cost on the features (after Atsidakou et al., AAAI 2024)."""

from typing import NamedTuple

import torch
from torch import Tensor

from ....problem.checks import wide
from ....problem.randomness import normal
from ...costs import LEAST_COST
from ...state import Stateful


class LinearTuning(NamedTuple):
    """See `auto`."""

    penalty: float
    inputs: int
    least_hit: float


def _targets(hits: Tensor, costs: Tensor | None) -> Tensor:
    return torch.stack([hits, torch.zeros_like(hits) if costs is None else (costs + LEAST_COST).log()], 1)


class LinearModel(Stateful):
    """Two models for each box: of its hit, and of the logarithm of its cost. Both predict a change from its mean.

    It works in the widest type, since TF32 and autocast would change a product of float32 matrices.
    """

    per_box = {"weights": 0, "means": 0}
    may_be_negative = ("weights", "means")
    weights: Tensor  # [instances, 2, 1 + inputs, boxes]
    means: Tensor  # [instances, 2, boxes]: of the hit and the log cost

    def __init__(self, like: Tensor, d: int, tuning: LinearTuning) -> None:
        super().__init__()
        self.tuning = tuning
        instances, n = like.shape
        self.keep(weights=like.new_zeros(instances, 2, 1 + min(d, tuning.inputs), n))
        self.keep(means=like.new_zeros(instances, 2, n))
        rows = torch.arange(d if d > tuning.inputs else 0, device=like.device)
        self.keep(False, projection=normal(rows, tuning.inputs, like.dtype) / d**0.5)

    def _inputs(self, standard: Tensor) -> Tensor:
        """A constant and the standardised features, or a fixed random projection of them if they are many."""
        inputs = standard.to(wide(standard.device))
        inputs = inputs @ self.projection.to(inputs.dtype) if len(self.projection) else inputs
        return torch.nn.functional.pad(inputs, (1, 0), value=1)

    def fit(self, standard: Tensor, seen: Tensor, hits: Tensor, costs: Tensor | None, carry: bool = False) -> None:
        """From the cells [instances, rounds, boxes] that were `seen`.

        With `carry` the penalty pulls towards the last fit, and not towards 0. So what older rounds showed is kept.
        """
        inputs, targets = self._inputs(standard), _targets(hits, costs)
        seen, size = seen[:, None].to(inputs.dtype), inputs.shape[-1]
        means = (targets * seen).sum(2) / seen.sum(2).clamp(min=1)
        moments = (inputs.mT[:, None] @ ((targets - means[:, :, None]) * seen)).permute(0, 3, 2, 1)
        if carry:
            last = self.weights.to(means.dtype, copy=True)
            last[:, :, 0] += (self.means - means) * seen.any(2)
            moments = moments.add(last.permute(0, 3, 2, 1), alpha=self.tuning.penalty)
        gram = (seen[:, 0].mT @ (inputs[..., None] * inputs[:, :, None]).flatten(2)).unflatten(-1, (size, size))
        gram.diagonal(dim1=-2, dim2=-1).add_(self.tuning.penalty)
        self.weights.copy_(torch.linalg.solve_ex(gram, moments)[0].permute(0, 3, 2, 1))
        self.means.copy_(means.where(seen.any(2), self.means) if carry else means)

    def _changes(self, standard: Tensor) -> Tensor:
        """[instances, 2, rounds, boxes]."""
        inputs = self._inputs(standard)
        return (inputs[:, None] @ self.weights.to(inputs.dtype)).to(standard.dtype)

    def rates(self, standard: Tensor, hit_rates: Tensor, usual: Tensor) -> Tensor:
        """Hits over cost [instances, rounds, boxes], from each box's `hit_rates` and `usual` costs over all rounds."""
        (hit, log_cost), means = self._changes(standard).unbind(1), hit_rates[:, None]
        return (means + hit).clamp(self.tuning.least_hit * means).clamp(max=1) / (usual[:, None] * log_cost.exp())

    def agreement(self, standard: Tensor, seen: Tensor, hits: Tensor, costs: Tensor) -> Tensor:
        """[instances, rounds]: the changes that it predicts times those that were `seen`, summed over the boxes."""
        products = self._changes(standard) * (_targets(hits, costs) - self.means[:, :, None])
        return (products.sum(1) * seen).sum(-1)

    def rescale(self, ratio: Tensor) -> None:
        self.means.unbind(1)[1].add_(ratio.log()[:, None])
