"""The cheapest selection among some boxes, for k from each part. Twin of `torchpandora.problem.constraints`."""

from typing import Any

import triton
import triton.language as tl

from ...arguments import Quotas
from ..support.groups import most, only
from ..support.known import INF


@triton.jit
def _least_so_far(a: tl.tensor, before_a: tl.tensor, b: tl.tensor, before_b: tl.tensor) -> Any:
    return tl.minimum(a, b), tl.minimum(a, before_b)


@triton.jit
def prices(values: tl.tensor, parts: tl.tensor, k: tl.tensor, quotas: Quotas) -> Any:
    """The price after each place. The j-th least of a prefix is the least of max(value, the (j−1)-th before it)."""
    total = tl.zeros_like(values)
    for part in range(quotas.groups):
        inside, before, quota = tl.where(parts == part, values, INF), tl.zeros_like(values), tl.load(k + part)
        for j in range(most(quota)):
            level, before = tl.associative_scan(
                (tl.maximum(before, inside), tl.zeros_like(values) + INF), 0, _least_so_far
            )
            total = only(j < quota, total + level, total)
    return total


@triton.jit
def basis(values: tl.tensor, boxes: tl.tensor, parts: tl.tensor, k: tl.tensor, quotas: Quotas) -> Any:
    """The cheapest price, the places that make it up, and in each place the dearest of those in its part."""
    price, chosen, dearest = tl.zeros(k.shape, values.dtype), tl.zeros(values.shape, tl.int32), tl.zeros_like(values)
    for part in range(quotas.groups):
        quota = tl.load(k + part)
        for j in range(most(quota)):
            left = tl.where((parts == part) & (chosen == 0), values, INF)
            least = tl.min(left, 0)
            first = boxes == tl.min(tl.where(left == least, boxes, 1 << 30), 0)
            chosen, price = only(j < quota, chosen | first.to(tl.int32), chosen), only(j < quota, price + least, price)
            dearest = only(j < quota, tl.where(parts == part, least, dearest), dearest)
    return price, chosen != 0, dearest
