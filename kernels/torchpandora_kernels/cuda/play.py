"""Playing a plan on a round's values, one round to a program. Twin of `torchpandora.stopping.play`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..arguments import Outcome, Plan, Stretch, offer
from . import kinds
from .entry import kernel
from .inputs import Charges, Shown, Table
from .known import (
    BREAK_EVEN,
    COST,
    CURVED,
    FLOOR,
    INF,
    LEARNED,
    OPENED,
    OWN,
    PLAYED,
    SCENARIO_AWARE,
    SPENT_ON_OPENINGS,
    STRAIGHT,
    TOTALS,
)
from .launch import fits_a_row, launch, row_shape, row_variant
from .plans import CEILING, COLUMNS, LIMITS, LIMITS_STRIDE, LINE, ORDER, ORDER_STRIDE, STOP, Book, book_of
from .selection import prices


@triton.jit
def _lower(a: tl.tensor, b: tl.tensor) -> Any:
    return tl.minimum(a, b)


@triton.jit
def opening(
    order: tl.tensor, shown: Shown, here: tl.tensor, charges: tl.tensor, BLOCK: tl.constexpr, MANY: tl.constexpr = True
) -> Any:
    """The boxes of the order at this address, and after each the price, the cost paid and the boxes opened."""
    real, quotas = tl.arange(0, BLOCK) < shown.n, shown.quotas
    boxes = tl.load(order + tl.arange(0, BLOCK), real, 0)
    seen = tl.load(shown.cells + here * shown.n + boxes, real, INF)
    if MANY:
        price = prices(seen, tl.load(quotas.parts + boxes), quotas.k + here * quotas.stride, quotas.groups)
    else:
        price = tl.associative_scan(seen, 0, _lower)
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
    tl.store(out + COST, cost)
    tl.store(out + OPENED, opened)
    tl.store(out + SCENARIO_AWARE, tl.min(totals, 0))
    tl.store(out + SPENT_ON_OPENINGS, spent)


@triton.jit
def in_round(table: Table, instance: tl.tensor, r: tl.tensor) -> Any:
    return table.start + instance * table.instance_stride + r * table.round_stride


@triton.jit
def look_up(book: Book, instance: tl.tensor, r: tl.tensor, c: tl.tensor, sample: tl.tensor) -> Any:
    """Of plan c: its place in the book, and where its order and its limits or totals are."""
    place = book.places + COLUMNS * (r * book.plans + c)
    order = (
        book.orders + instance * book.orders_stride + tl.load(place + ORDER) + sample * tl.load(place + ORDER_STRIDE)
    )
    numbers = book.numbers + instance * book.numbers_stride
    return place, order, numbers + tl.load(place + LIMITS) + sample * tl.load(place + LIMITS_STRIDE)


@triton.jit
def limits_of(
    place: tl.tensor,
    order: tl.tensor,
    own: tl.tensor,
    numbers: tl.tensor,
    paid: tl.tensor,
    foreseen: tl.tensor,
    n: tl.tensor,
    BLOCK: tl.constexpr,
) -> Any:
    """The limits of a plan that `look_up` found, however it stops. `numbers` are its instance's in the book."""
    index, stop, limit = tl.arange(0, BLOCK), tl.load(place + STOP), paid
    if stop == OWN:
        limit = tl.load(own + index, index < n, 0.0)
    if stop == LEARNED:
        line = numbers + tl.load(place + LINE)
        limit = tl.load(line + FLOOR) + paid * (tl.load(line + STRAIGHT) + tl.load(line + CURVED) * tl.sqrt(paid))
    if stop == BREAK_EVEN:
        following = tl.load(foreseen + tl.load(order + tl.minimum(index + 1, n - 1)))
        limit = paid + tl.maximum(following - tl.load(foreseen + tl.load(order)), 0.0)
    ceiling = tl.load(place + CEILING)
    return tl.minimum(limit, tl.load(numbers + ceiling, ceiling >= 0, INF))


class Flags(NamedTuple):
    """Bytes for each round or sample, if they are `given`."""

    start: kinds.Bytes
    given: tl.int32

    @classmethod
    def of(cls, flags: Tensor | None, like: Tensor) -> "Flags":
        if flags is None:
            return cls(like.new_empty(1, dtype=torch.int8), False)
        return cls(flags.contiguous().view(torch.int8), True)


@kernel
def play_kernel(
    shown: Shown,
    charges: Charges,
    book: Book,
    picks: Flags,
    explored: Flags,
    out: Outcome,
    trace: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    instance, r = (tl.program_id(0) // shown.rounds).to(tl.int64), tl.program_id(0) % shown.rounds
    here, index, n = instance * shown.rounds + r, tl.arange(0, BLOCK), shown.n
    opens_all = tl.load(explored.start + here, explored.given != 0, 0) != 0
    for sample in range(shown.samples):
        pick = tl.load(picks.start + here * shown.samples + sample, picks.given != 0, 0)
        place, order, own = look_up(book, instance, r, pick, sample)
        totals = out.totals + (here * shown.samples + sample) * TOTALS
        if tl.load(place + STOP) == PLAYED:
            tl.store(totals + index, tl.load(own + index, index < TOTALS), index < TOTALS)
        else:
            boxes, price, paid, opened = opening(order, shown, here, in_round(charges.actual, instance, r), BLOCK)
            numbers, foreseen = book.numbers + instance * book.numbers_stride, in_round(charges.foreseen, instance, r)
            limit = limits_of(place, order, own, numbers, paid, foreseen, n, BLOCK)
            cost, last = settle(price, paid, tl.where(opens_all, -1.0, limit), n, BLOCK)
            count, spent = tl.max(tl.where(index == last, opened, 0), 0), tl.max(tl.where(index == last, paid, 0.0), 0)
            store_totals(totals, cost, count.to(cost.dtype), paid + price, spent)
            tl.store(out.order + here * n + index, boxes, (index < n) & (trace != 0) & (sample == 0))


@offer(lambda stretch, *_: fits_a_row(stretch), lambda stretch, *_: row_variant(stretch.values, stretch.trace))
def play(stretch: Stretch, plans: Sequence[Plan], picks: Tensor | None, explored: Tensor | None) -> Outcome:
    values, out = stretch.values, Outcome.empty(stretch)
    instances, rounds, n = values.shape
    inputs = Shown.of(stretch), Charges.of(stretch), book_of(plans, values)
    flags = Flags.of(picks, values), Flags.of(explored, values)
    launch(play_kernel, instances * rounds, row_shape(n), *inputs, *flags, out, stretch.trace)
    return out
