"""Twin of `torchpandora.problem.stretch`, a group of rounds to a program."""

import torch
import triton.language as tl

from ...arguments import Quotas, Stretch, Survey, offer, words
from ..support import kinds
from ..support.entry import kernel
from ..support.groups import across, members
from ..support.known import INF
from ..support.launch import Shape, fits_a_row, group_shape, has_many, launch, programs_for, variant_of
from .constraints import basis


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
