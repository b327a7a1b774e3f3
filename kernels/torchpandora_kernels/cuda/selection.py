"""The cheapest selection among some boxes, for k from each part. Twin of `torchpandora.problem.constraints`."""

from typing import Any

import torch
import triton
import triton.language as tl

from ..arguments import Quotas, Stretch, Survey, offer, words
from . import kinds
from .entry import kernel
from .known import INF
from .launch import fits_a_row, launch, row_shape, row_variant


@triton.jit
def _least_so_far(a: tl.tensor, before_a: tl.tensor, b: tl.tensor, before_b: tl.tensor) -> Any:
    return tl.minimum(a, b), tl.minimum(a, before_b)


@triton.jit
def prices(values: tl.tensor, parts: tl.tensor, k: tl.tensor, groups: tl.tensor) -> Any:
    """The price after each lane. The j-th least of a prefix is the least of max(value, the (j−1)-th before it)."""
    total = tl.zeros_like(values)
    for part in range(groups):
        inside, before = tl.where(parts == part, values, INF), tl.zeros_like(values)
        for _ in range(tl.load(k + part)):
            level, before = tl.associative_scan(
                (tl.maximum(before, inside), tl.zeros_like(values) + INF), 0, _least_so_far
            )
            total += level
    return total


@triton.jit
def basis(values: tl.tensor, boxes: tl.tensor, parts: tl.tensor, k: tl.tensor, groups: tl.tensor) -> Any:
    """The cheapest price, the lanes that make it up, and in each lane the dearest of those in its part."""
    price, chosen, dearest = tl.zeros([], values.dtype), tl.zeros_like(boxes), tl.zeros_like(values)
    for part in range(groups):
        for _ in range(tl.load(k + part)):
            left = tl.where((parts == part) & (chosen == 0), values, INF)
            least = tl.min(left, 0)
            chosen |= (boxes == tl.min(tl.where(left == least, boxes, 1 << 30), 0)).to(tl.int32)
            price, dearest = price + least, tl.where(parts == part, least, dearest)
    return price, chosen != 0, dearest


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
