"""The cheapest selection among some boxes, for k from each part. Twin of `torchpandora.problem.constraints`."""

from typing import Any

import triton
import triton.language as tl

from ..support.known import INF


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
