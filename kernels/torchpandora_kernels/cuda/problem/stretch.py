"""Twin of `torchpandora.problem.stretch`, a group of rounds to a program."""

import torch
import triton.language as tl
from torch import Tensor

from ...arguments import Quotas, Stretch, Survey, offer, words
from ..support import kinds
from ..support.entry import kernel
from ..support.groups import across, members
from ..support.known import INF
from ..support.launch import Shape, fits_a_row, group_shape, has_many, launch, programs_for, variant_of
from ..support.vectors import derive
from .constraints import basis

KEYS = Shape((256,), 4)


@kernel
def survey_kernel(
    values: kinds.Reals,
    quotas: Quotas,
    out: Survey,
    count: tl.int64,
    n: tl.int32,
    MANY: tl.constexpr,
    BLOCK: tl.constexpr,
    GROUP: tl.constexpr,
) -> None:
    live, here = members(GROUP) < count, tl.minimum(members(GROUP), count - 1)
    index = across(BLOCK, here)
    row = tl.load(values + here * n + index, index < n, INF)
    if MANY:
        parts = tl.load(quotas.parts + index, index < n, -1)
        price, chosen, dearest = basis(row, index, parts, quotas.k + here * quotas.stride, quotas)
        near = chosen | (row <= tl.where(quotas.uniform != 0, dearest, tl.min(row, 0)) + 1)
    else:
        price = tl.min(row, 0)
        near = row <= price + 1
    bits = (near & (price < INF)).to(tl.int32) << (index % 32)
    if BLOCK <= 32:
        tl.store(out.useful + here, tl.sum(bits, 0), live)
    else:
        word, width = tl.arange(0, BLOCK // 32), tl.cdiv(n, 32)
        tl.store(out.useful + here * width + word, tl.sum(tl.reshape(bits, [BLOCK // 32, 32]), 1), word < width)
    tl.store(out.cheapest + here, price, live)


def _shape(stretch: Stretch) -> Shape:
    return group_shape(stretch.values.shape[-1], has_many(stretch))


@offer(fits_a_row, lambda stretch: variant_of(stretch.values, _shape(stretch)))
def survey(stretch: Stretch) -> Survey:
    instances, rounds, n = (values := stretch.values.contiguous()).shape
    out = Survey(values.new_empty(instances, rounds), values.new_empty(instances, rounds, words(n), dtype=torch.int32))
    count, shape = instances * rounds, _shape(stretch)
    launch(survey_kernel, programs_for(count, shape), shape, values, stretch.quotas, out, count, n)
    return out


@kernel
def keys_kernel(
    keys: kinds.Longs,
    purpose: tl.int32,
    start: tl.int64,
    rounds: tl.int32,
    out: kinds.Longs,
    count: tl.int64,
    GROUP: tl.constexpr,
) -> None:
    here = members(GROUP)
    key = derive(derive(tl.load(keys + here // rounds, here < count), purpose), start + here % rounds)
    tl.store(out + here, key.to(tl.int64), here < count)


@offer(variant=lambda keys, *_: str(keys.device))
def keys_of_rounds(keys: Tensor, purpose: int, start: int, rounds: int) -> Tensor:
    out = keys.new_empty(len(keys), rounds)
    numbers = int(purpose), start, rounds
    launch(keys_kernel, programs_for(out.numel(), KEYS), KEYS, keys.contiguous(), *numbers, out, out.numel())
    return out
