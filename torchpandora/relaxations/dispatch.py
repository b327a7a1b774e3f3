"""Picks the relaxation for a constraint."""

import torch
from torch import Tensor

from .. import backends
from ..problem.matroids import Matroid, PartitionMatroid, UniformMatroid
from .matroid import relax_matroid
from .one_box import relax_one_box
from .quota import relax_quota
from .result import Relaxation

GAP = 0.01
ITERATIONS = 2000
_INTERIOR_STEPS = 150


def is_one_box(matroid: Matroid) -> bool:
    return isinstance(matroid, UniformMatroid) and matroid.rank == 1


def kernel_quota(matroid: Matroid, like: Tensor) -> Tensor | None:
    """k for each entry of `like` as the kernels take it: None for one box."""
    return None if is_one_box(matroid) else matroid._needed(like).contiguous()


def relax(x: Tensor, values: Tensor, matroid: Matroid, gap: float = GAP) -> Relaxation:
    """x [N, boxes, positions] and values [N, boxes], in torch.

    A solver stops when its gap is at most `gap` times the value less the price of the cheapest basis.
    """
    if is_one_box(matroid):
        return relax_one_box(x, values)
    if isinstance(matroid, UniformMatroid):
        members = torch.ones_like(values[:1], dtype=torch.bool)
        return relax_quota(x, values, members, matroid._needed(values[:, :1]), matroid.rank, gap, ITERATIONS)
    if isinstance(matroid, PartitionMatroid):
        ks = [k for _, k in matroid.groups]
        quotas = torch.tensor(ks, device=x.device).expand(len(x), -1)
        return relax_quota(x, values, matroid._members(x.device), quotas, max(ks), gap, ITERATIONS)
    return relax_matroid(x, values, matroid, gap, _INTERIOR_STEPS)


def relax_rounds(
    x: Tensor, values: Tensor, matroid: Matroid, gap: float, backend: str, shares: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """x [N, n, n] and values [N, rounds, n] -> value [N, rounds], subgradients summed over rounds, gap.

    `shares` [N, rounds] weighs the sum.
    """
    count, rounds, _ = values.shape
    shares = values.new_ones(count, rounds) if shares is None else shares
    if backend == "numba" and isinstance(matroid, UniformMatroid):
        quota = kernel_quota(matroid, values[..., 0])
        return backends.kernels(backend, "relaxations").relax(x, values, shares, quota, gap, ITERATIONS)
    total, bounds = torch.zeros_like(x), values.new_empty(2, count, rounds)
    piece = max(1, 2**21 // x.numel())
    for start in range(0, rounds, piece):
        some = slice(start, start + piece)
        chunk = values[:, some]
        local = matroid._map(lambda k, some=some: k.reshape(count, rounds)[:, some].flatten())  # type: ignore[misc]
        solved = relax(x.repeat_interleave(chunk.shape[1], 0), chunk.flatten(0, 1), local, gap)
        total += (solved.subgradient.unflatten(0, (count, -1)) * shares[:, some, None, None]).sum(1)
        bounds[:, :, some] = torch.stack([solved.value, solved.gap]).unflatten(1, (count, -1))
    return bounds[0], total, bounds[1]
