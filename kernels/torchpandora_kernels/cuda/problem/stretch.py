"""Twin of `torchpandora.problem.stretch`, one round to a program."""

import torch
import triton.language as tl

from ...arguments import Quotas, Stretch, Survey, offer, words
from ..support import kinds
from ..support.entry import kernel
from ..support.known import INF
from ..support.launch import fits_a_row, launch, row_shape, row_variant
from .constraints import basis


@kernel
def survey_kernel(values: kinds.Reals, quotas: Quotas, out: Survey, n: tl.int32, BLOCK: tl.constexpr) -> None:
    here, index = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    row, parts = tl.load(values + here * n + index, index < n, INF), tl.load(quotas.parts + index, index < n, -1)
    price, chosen, dearest = basis(row, index, parts, quotas.k + here * quotas.stride, quotas.groups)
    near = chosen | (row <= tl.where(quotas.uniform != 0, dearest, tl.min(row, 0)) + 1)
    packed = tl.sum(tl.reshape(near.to(tl.int32) << (index % 32), [BLOCK // 32, 32]), 1)
    word, width = tl.arange(0, BLOCK // 32), tl.cdiv(n, 32)
    tl.store(out.useful + here * width + word, tl.where(price < INF, packed, 0), word < width)
    tl.store(out.cheapest + here, price)


@offer(fits_a_row, lambda stretch: row_variant(stretch.values))
def survey(stretch: Stretch) -> Survey:
    instances, rounds, n = (values := stretch.values.contiguous()).shape
    out = Survey(values.new_empty(instances, rounds), values.new_empty(instances, rounds, words(n), dtype=torch.int32))
    launch(survey_kernel, instances * rounds, row_shape(n), values, stretch.quotas, out, n)
    return out
