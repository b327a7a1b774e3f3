"""Playing a plan on a round's values, one round to a program. Twin of `torchpandora.stopping.play`."""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..arguments import Choice, Outcome, Plan, Stretch, offer
from . import kinds
from .known import INF, LEARNED, OWN, PLAYED, TOTALS
from .launch import fits_a_row, kernel, launch, quota_arguments, row_shape, row_variant, stride_of
from .plans import book_of, look_up
from .selection import prices


@triton.jit
def _lower(a: tl.tensor, b: tl.tensor) -> Any:
    return tl.minimum(a, b)


@triton.jit
def opening(
    order: tl.tensor,
    values: tl.tensor,
    charges: tl.tensor,
    parts: tl.tensor,
    k: tl.tensor,
    groups: tl.tensor,
    n: tl.tensor,
    BLOCK: tl.constexpr,
    MANY: tl.constexpr = True,
) -> Any:
    """The boxes of the order at this address, and after each the price, the cost paid and the boxes opened."""
    real = tl.arange(0, BLOCK) < n
    boxes = tl.load(order + tl.arange(0, BLOCK), real, 0)
    seen = tl.load(values + boxes, real, INF)
    price = prices(seen, tl.load(parts + boxes), k, groups) if MANY else tl.associative_scan(seen, 0, _lower)
    charge = tl.load(charges + boxes)
    return boxes, price, tl.cumsum(tl.maximum(charge, 0.0), 0), tl.cumsum((charge >= 0).to(tl.int32), 0)


@triton.jit
def settle(price: tl.tensor, paid: tl.tensor, limit: tl.tensor, n: tl.tensor, BLOCK: tl.constexpr) -> Any:
    """The cost, and the place of the last box opened."""
    index = tl.arange(0, BLOCK)
    last = tl.min(tl.where((price <= limit) & (price < INF) & (index < n), index, n - 1), 0)
    return tl.min(tl.where(index == last, paid + price, INF), 0), last


@triton.jit
def store_totals(out: tl.tensor, cost: tl.tensor, opened: tl.tensor, totals: tl.tensor, spent: tl.tensor) -> None:
    tl.store(out, cost)
    tl.store(out + 1, opened)
    tl.store(out + 2, tl.min(totals, 0))
    tl.store(out + 3, spent)


@kernel
def play_kernel(
    values: kinds.Reals,
    charges: kinds.Reals,
    charges_stride: tl.int32,
    parts: kinds.Ints,
    k: kinds.Ints,
    groups: tl.int32,
    stride: tl.int32,
    orders: kinds.Ints,
    limits: kinds.Reals,
    places: kinds.Longs,
    orders_stride: tl.int64,
    limits_stride: tl.int64,
    picks: kinds.Bytes,
    line: kinds.Reals,
    explored: kinds.Bytes,
    totals: kinds.Reals,
    traced: kinds.Ints,
    plans: tl.int32,
    chosen: tl.int32,
    exploring: tl.int32,
    trace: tl.int32,
    rounds: tl.int32,
    samples: tl.int32,
    n: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    instance, r = (tl.program_id(0) // rounds).to(tl.int64), tl.program_id(0) % rounds
    here, index = instance * rounds + r, tl.arange(0, BLOCK)
    straight, curved = tl.load(line + 2 * here, chosen != 0, 1.0), tl.load(line + 2 * here + 1, chosen != 0, 0.0)
    opens_all = tl.load(explored + here, exploring != 0, 0) != 0
    for sample in range(samples):
        place = places + 5 * (r * plans + tl.load(picks + here * samples + sample, chosen != 0, 0))
        stop, order, own = look_up(orders + instance * orders_stride, limits + instance * limits_stride, place, sample)
        out = totals + (here * samples + sample) * TOTALS
        if stop == PLAYED:
            tl.store(out + index, tl.load(own + index, index < TOTALS), index < TOTALS)
        else:
            boxes, price, paid, opened = opening(
                order, values + here * n, charges + here * charges_stride, parts, k + here * stride, groups, n, BLOCK
            )
            limit = tl.where(stop == LEARNED, paid * (straight + curved * tl.sqrt(paid)), paid)
            limit = tl.where(stop == OWN, tl.load(own + index, (index < n) & (stop == OWN), 0.0), limit)
            cost, last = settle(price, paid, tl.where(opens_all, -1.0, limit), n, BLOCK)
            count, spent = tl.max(tl.where(index == last, opened, 0), 0), tl.max(tl.where(index == last, paid, 0.0), 0)
            store_totals(out, cost, count.to(cost.dtype), paid + price, spent)
            tl.store(traced + here * n + index, boxes, (index < n) & (trace != 0) & (sample == 0))


@offer(lambda stretch, *_: fits_a_row(stretch), lambda stretch, *_: row_variant(stretch.values, stretch.trace))
def play(stretch: Stretch, plans: Sequence[Plan], choice: Choice | None, explored: Tensor | None) -> Outcome:
    instances, rounds, n = (values := stretch.values.contiguous()).shape
    out, unused = Outcome.empty(stretch), values.new_empty(1, dtype=torch.int8)
    inputs = (
        values,
        stretch.charges.contiguous(),
        stride_of(stretch.charges),
        *quota_arguments(stretch),
        *book_of(plans, values),
        *(choice or (unused, values)),
    )
    marks = unused if explored is None else explored.contiguous().view(torch.int8)
    counts = (
        len(plans),
        int(choice is not None),
        int(explored is not None),
        int(stretch.trace),
        rounds,
        stretch.samples,
        n,
    )
    launch(play_kernel, instances * rounds, row_shape(n), *inputs, marks, *out, *counts)
    return out
