"""The relaxations of many rounds at one x."""

import torch

from ..stretch import Quotas
from .one_box import relax_one_box
from .quota import relax_quota
from .rows import INF, copy, fill, transpose
from .runtime import Array, kernel, launch, padded
from .simd import LANES, at, fma, load, pointer, store
from .workspace import VECTORS, parts


def spare_size(size: int, many: bool) -> int:
    return size * (8 + 3 * size * many)


@kernel
def _relax(
    first: int,
    last: int,
    scratch: Array,
    x: Array,
    values: Array,
    shares: Array,
    membership: Array,
    quota: Array,
    gap: float,
    budget: int,
    bounds: Array,
    subgradient: Array,
) -> None:
    _, rounds, n = values.shape
    size, work = -(-n // LANES) * LANES, pointer(scratch)
    _, matrix, u, _ = parts(work, size)
    row = at(work, size * (2 * size + VECTORS))
    gain, spare = at(row, size), at(row, size + size * size)
    fill(u, 2 * size, 1.0)
    fill(row, size, INF)
    for b in range(first, last):
        # The logits' place is free here, and holds the sum.
        fill(work, size * size, 0.0)
        transpose(matrix, size, at(pointer(x), b * n * n), n, n)
        for r in range(rounds):
            copy(row, at(pointer(values), (b * rounds + r) * n), n)
            if quota is None:
                value, error, rows = relax_one_box(work, n, size, row, gain, spare)
            else:
                groups = quota.shape[2]
                value, error, rows = relax_quota(
                    work,
                    n,
                    size,
                    row,
                    gain,
                    spare,
                    pointer(membership),
                    at(pointer(quota), (b * rounds + r) * groups),
                    groups,
                    gap,
                    budget,
                )
            bounds[b, r, 0], bounds[b, r, 1] = value, error
            for cell in range(0, rows * size, LANES):
                store(work, cell, fma(load(gain, cell), -shares[b, r], load(work, cell)))
        transpose(at(pointer(subgradient), b * n * n), n, work, size, n)


def relax(
    x: torch.Tensor, values: torch.Tensor, shares: torch.Tensor, quotas: Quotas, gap: float, budget: int
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """x [N, n, n] and values [N, rounds, n] -> value [N, rounds], Σ share × subgradient, gap."""
    instances, rounds, n = values.shape
    size, many = padded(n), quotas.k is not None
    bounds, subgradient = x.new_empty(instances, rounds, 2), x.new_empty(x.shape)
    scratch = size * (3 * size + VECTORS + 1) + spare_size(size, many)
    inputs = x.contiguous(), values.contiguous(), shares.contiguous(), *quotas
    work = rounds * size * size * (20 if many else 1)
    launch(_relax, instances, work, scratch, *inputs, gap, budget, bounds, subgradient)
    return bounds[..., 0], subgradient, bounds[..., 1]
