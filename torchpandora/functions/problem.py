"""Inside an operator: its arguments, checked, and a piece of them as the learners' operations take it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpandora_kernels.arguments import Timeline
from torchpandora_kernels.constants import ABSENT

from ..backends import Backend, choose
from ..problem.checks import as_flags, check_costs, check_values
from ..problem.constraints import Constraint, as_constraint
from ..problem.extras import Extras
from ..problem.matroids import BY_HANDLE
from ..problem.randomness import derive
from ..problem.stretch import Stretch
from .intake import Terms
from .pieces import Piece, bare, compact


class Problem(NamedTuple):
    """`Terms`, checked. The costs of absent boxes are still as they were given."""

    costs: Tensor
    available: Tensor | None
    constraint: Constraint  # a k that varies has the leading dimensions
    backend: Backend

    @classmethod
    def of(cls, terms: Terms, backend: str, values: Tensor | None = None) -> "Problem":
        dims, n = terms.costs.ndim - 1, terms.costs.shape[-1]
        costs = compact(terms.costs, dims)
        available = None if terms.available is None else compact(terms.available, dims)
        there = None if available is None else as_flags(bare(available))
        check_costs(bare(costs), there)
        if values is not None:
            check_values(bare(compact(values, dims)), there)
        available = None if available is None else available.bool()
        if terms.quota is None:
            constraint = as_constraint(BY_HANDLE[terms.matroid] if terms.matroid else terms.k, n)
        else:
            quota = compact(terms.quota, dims)
            constraint = as_constraint(quota if quota.numel() else 1, n, quota.shape, quota.device)
        return cls(costs, available, constraint, choose(backend, costs.device))

    @property
    def tensors(self) -> tuple[Tensor | None, ...]:
        return self.costs, self.available, getattr(self.constraint, "k", None)

    def charges(self, piece: Piece) -> Tensor:
        costs = piece.of(self.costs)
        return costs if self.available is None else costs.where(piece.of(self.available), ABSENT)

    def values(self, values: Tensor, piece: Piece) -> Tensor:
        """With inf for a box that is absent."""
        values = piece.of(values)
        return values if self.available is None else values.where(piece.of(self.available), math.inf)

    def constraint_of(self, piece: Piece) -> Constraint:
        """For the first two groups, which are the instances and the rounds."""
        return self.constraint.map(lambda k: piece.of(k).flatten(1).expand(piece.sizes[:2]))


def as_stretch(
    values: Tensor,
    charges: Tensor,
    constraint: Constraint,
    timeline: Timeline,
    samples: int,
    backend: Backend,
    known: bool = False,
) -> Stretch:
    """Rounds [instances, rounds, boxes] that are only to be played. No tensor is copied.

    Charges that are `known` beforehand are [instances or 1, 1, boxes].
    """
    weight, no_keys = values.new_ones(()).expand(values.shape[:2]), values.new_empty(0, dtype=torch.int64)
    extras, expected = Extras(charges.expand(values.shape)), charges[:, 0].clamp(min=0) if known else timeline.table
    if known and bool((charges < 0).any()):
        extras = extras._replace(available=(charges >= 0).expand(values.shape))
    return Stretch(values, weight, constraint, timeline, no_keys, 0, samples, backend, expected, extras=extras)


def keys_of(seed: Tensor, shape: torch.Size, own: int) -> Tensor:
    """A key for each entry, from the seed and its place in the last `own` dimensions. Any before those are vmap's."""
    places = torch.arange(math.prod(shape[-own:]), device=seed.device).view(shape[-own:])
    return derive(derive(seed, 0), places).expand(shape)
