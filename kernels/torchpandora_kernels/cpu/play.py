"""Playing a plan on a round's values, for one box or k. Twin of `torchpandora.stopping.play`."""

import torch

from .rows import INF, keep_smallest
from .runtime import Array, helper, kernel, launch
from .simd import Pointer, at, pointer, real


@helper
def play_round(values: Pointer, order: Pointer, limits: Pointer, n: int, k: int, kept: Pointer, out: Pointer) -> bool:
    """out = (cost, boxes opened, scenario-aware cost). Play stops once the price is within the limit.

    Returns whether these n boxes settle all three, whatever boxes might follow them.
    """
    price = aware = cost = dearest = real(values, INF)
    opened = 0
    for j in range(k):
        kept[j] = INF
    for j in range(n):
        value, steps = values[order[j]], real(values, j + 1)
        if k == 1:
            price = min(price, value)
        elif value < dearest:
            price = keep_smallest(kept, k, value)
            dearest = kept[k - 1]
        aware = min(aware, steps + price)
        if not opened and price <= limits[j] and price < INF:
            opened, cost = j + 1, steps + price
        if opened and steps + 1 >= aware:
            out[0], out[1], out[2] = cost, opened, aware
            return True
    out[0], out[1], out[2] = cost if opened else real(values, n) + price, opened if opened else n, aware
    return False


@kernel
def _play(
    first: int,
    last: int,
    scratch: Array,
    values: Array,
    quota: Array,
    order: Array,
    limits: Array,
    out: Array,
) -> None:
    _, samples, n = order.shape
    for r in range(first, last):
        for plan in range(r * samples, (r + 1) * samples):
            row, result = at(pointer(values), r * n), at(pointer(out), 3 * plan)
            play_round(
                row,
                at(pointer(order), plan * n),
                at(pointer(limits), plan * n),
                n,
                quota[r],
                pointer(scratch),
                result,
            )


def play(values: torch.Tensor, quota: torch.Tensor, order: torch.Tensor, limits: torch.Tensor) -> torch.Tensor:
    """values [N, n], quota [N], int32 order and limits [N, samples, n] -> [N, samples, 3] as in `play_round`."""
    count, samples, n = order.shape
    out = values.new_empty(count, samples, 3)
    inputs = (tensor.contiguous() for tensor in (values, quota, order, limits))
    launch(_play, count, 2 * samples * n, n, *inputs, out)
    return out
