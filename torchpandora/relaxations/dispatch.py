"""Picks the relaxation for a constraint."""

import torch
from torch import Tensor

from torchpandora_kernels.stretch import Quotas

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


def has_quotas(matroid: Matroid) -> bool:
    return isinstance(matroid, UniformMatroid | PartitionMatroid)


def _quotas(matroid: Matroid, values: Tensor) -> tuple[Tensor, Tensor, int]:
    """For values [..., n]: the members [parts, n] of each part, their k [..., parts], and the largest k."""
    if isinstance(matroid, PartitionMatroid):
        ks = [k for _, k in matroid.groups]
        return (
            matroid._members(values.device),
            torch.tensor(ks, device=values.device).expand(*values.shape[:-1], -1),
            max(ks),
        )
    return (
        values.new_ones(1, values.shape[-1], dtype=torch.bool),
        matroid._needed(values[..., :1]),
        matroid.rank,
    )


def kernel_quotas(matroid: Matroid, values: Tensor) -> Quotas:
    """The constraint on values [N, rounds, n], as the kernels take it."""
    if is_one_box(matroid):
        return Quotas()
    members, k, _ = _quotas(matroid, values)
    return Quotas(members.int().argmax(0).where(members.any(0), -1), k.contiguous())


def relax(x: Tensor, values: Tensor, matroid: Matroid, gap: float = GAP) -> Relaxation:
    """x [N, boxes, positions] and values [N, boxes], in torch.

    A solver stops when its gap is at most `gap` times the value less the price of the cheapest basis.
    """
    if is_one_box(matroid):
        return relax_one_box(x, values)
    if has_quotas(matroid):
        return relax_quota(x, values, *_quotas(matroid, values), gap, ITERATIONS)
    return relax_matroid(x, values, matroid, gap, _INTERIOR_STEPS)


def relax_rounds(
    x: Tensor, values: Tensor, matroid: Matroid, gap: float, backend: str, shares: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """x [N, n, n] and values [N, rounds, n] -> value [N, rounds], subgradients summed over rounds, gap.

    `shares` [N, rounds] weighs the sum.
    """
    count, rounds, _ = values.shape
    shares = values.new_ones(count, rounds) if shares is None else shares
    if backend == "numba" and has_quotas(matroid):
        return backends.kernels(backend, "relaxations").relax(
            x, values, shares, kernel_quotas(matroid, values), gap, ITERATIONS
        )
    total, bounds = torch.zeros_like(x), values.new_empty(2, count, rounds)
    piece = max(1, 2**21 // x.numel())
    for start in range(0, rounds, piece):
        some = slice(start, start + piece)
        chunk = values[:, some]
        local = matroid._map(lambda k: k.reshape(count, rounds))._at(slice(None), some)._map(Tensor.flatten)
        solved = relax(x.repeat_interleave(chunk.shape[1], 0), chunk.flatten(0, 1), local, gap)
        total += (solved.subgradient.unflatten(0, (count, -1)) * shares[:, some, None, None]).sum(1)
        bounds[:, :, some] = torch.stack([solved.value, solved.gap]).unflatten(1, (count, -1))
    return bounds[0], total, bounds[1]
