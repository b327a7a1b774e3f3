"""Playing a plan on a round's values. Twin of `torchpandora.stopping.play`.

The kernel gives each search a lane. A kernel that goes round by round plays with a box to a lane: see `opening`.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...arguments import Outcome, Plan, Quotas, Stretch, offer
from ..problem.constraints import prices
from ..problem.inputs import Charges, Shown, Table
from ..problem.shelves import clear_shelf, shelve, shelved_box, shelves_for
from ..support import kinds
from ..support.entry import kernel
from ..support.known import (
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
from ..support.launch import LANES, Shape, fits_a_row, lanes_shape, launch
from ..support.vectors import any_lane, derive, unit
from .plans import CEILING, COLUMNS, INDICES, LIMITS, LIMITS_STRIDE, LINE, ORDER, ORDER_STRIDE, STOP, Book, book_of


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
    place = book.places + r * book.places_stride + c * COLUMNS
    order = (
        book.orders + instance * book.orders_stride + tl.load(place + ORDER) + sample * tl.load(place + ORDER_STRIDE)
    )
    numbers = book.numbers + instance * book.numbers_stride
    return place, order, numbers + tl.load(place + LIMITS) + sample * tl.load(place + LIMITS_STRIDE)


@triton.jit
def next_indices(place: tl.tensor, order: tl.tensor, numbers: tl.tensor, n: tl.tensor, BLOCK: tl.constexpr) -> Any:
    """The index of the box after each place, or −inf if the plan has none."""
    start, following = tl.load(place + INDICES), tl.load(order + tl.minimum(tl.arange(0, BLOCK) + 1, n - 1))
    return tl.load(numbers + start + following, start >= 0, -INF)


@triton.jit
def limits_of(
    place: tl.tensor,
    order: tl.tensor,
    own: tl.tensor,
    numbers: tl.tensor,
    paid: tl.tensor,
    expected: tl.tensor,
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
        following = tl.load(expected + tl.load(order + tl.minimum(index + 1, n - 1)))
        limit = paid + tl.maximum(following - tl.load(expected + tl.load(order)), 0.0)
    ceiling = tl.load(place + CEILING)
    limit = tl.minimum(limit, tl.load(numbers + ceiling, ceiling >= 0, INF))
    return tl.maximum(limit, next_indices(place, order, numbers, n, BLOCK))


class Flags(NamedTuple):
    """Bytes for each round or sample, if they are `given`."""

    start: kinds.Bytes
    given: tl.int32

    @classmethod
    def of(cls, flags: Tensor | None, like: Tensor) -> "Flags":
        if flags is None:
            return cls(like.new_empty(1, dtype=torch.int8), False)
        return cls(flags.contiguous().view(torch.int8), True)


class Searches(NamedTuple):
    """What is to be played."""

    cells: Table
    charges: Charges
    quotas: Quotas
    book: Book
    picks: Flags
    explored: Flags
    keys: kinds.Longs  # for ski rental
    count: tl.int64  # instances × rounds × samples
    rounds: tl.int32
    samples: tl.int32
    n: tl.int32


class Outputs(NamedTuple):
    """An `Outcome`, and which of its parts are wanted."""

    totals: kinds.Reals
    orders: kinds.Ints
    selected: kinds.Ints
    trace: tl.int32
    selecting: tl.int32


@kernel
def play_kernel(
    given: Searches, shelves: kinds.Reals, out: Outputs, MANY: tl.constexpr, SKI: tl.constexpr, LANES: tl.constexpr
) -> None:
    book, quotas, n = given.book, given.quotas, given.n
    flat = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    live, flat = flat < given.count, tl.minimum(flat, given.count - 1)
    here, sample = flat // given.samples, flat % given.samples
    instance, r = here // given.rounds, here % given.rounds
    pick = tl.load(given.picks.start + flat, live & (given.picks.given != 0), 0).to(tl.int32)
    place, order, own = look_up(book, instance, r, pick, sample)
    numbers = book.numbers + instance * book.numbers_stride
    stop, ceiling_at = tl.load(place + STOP), tl.load(place + CEILING)
    ceiling = tl.load(numbers + ceiling_at, ceiling_at >= 0, INF)
    explores = tl.load(given.explored.start + here, live & (given.explored.given != 0), 0) != 0
    ceiling, indices_at = tl.where(explores, -1.0, ceiling), tl.where(explores, -1, tl.load(place + INDICES))
    line, learned = numbers + tl.load(place + LINE), stop == LEARNED
    floor = tl.load(line + FLOOR, learned, 0.0)
    straight, curved = tl.load(line + STRAIGHT, learned, 1.0), tl.load(line + CURVED, learned, 0.0)
    row, actual = in_round(given.cells, instance, r), in_round(given.charges.actual, instance, r)
    expected, plays = in_round(given.charges.expected, instance, r), live & (stop != PLAYED)
    shelf = shelves + tl.program_id(0).to(tl.int64) * (2 * LANES) * quotas.rank + tl.arange(0, LANES)
    if MANY:
        clear_shelf(shelf, quotas, here, LANES)
    if SKI:
        key = derive(tl.load(given.keys + here), sample)

    # Triton's layout pass can crash on a variable that only a loop's condition reads, so the body reads `end` too.
    box, j, going, end = tl.load(order, plays, 0), 0, plays, tl.where(any_lane(plays), n, 0)
    first_cost, zero = tl.load(expected + box), tl.zeros_like(floor)
    paid, opened, spent, cost, restart, patience = zero, zero, zero, zero, zero, zero
    price, aware, chosen = zero + INF, zero + INF, box
    while j < end:
        following = tl.load(order + tl.minimum(j + 1, n - 1), plays, 0)
        charge = tl.load(actual + box)
        value = tl.load(row + box, charge >= 0, INF)
        if MANY:
            price = shelve(shelf, quotas, value, box, going, LANES)
        else:
            chosen = tl.where(going & ((value < price) | ((value == price) & (box < chosen))), box, chosen)
            price = tl.minimum(price, value)
        paid += tl.maximum(charge, 0.0)
        if SKI:
            record = paid + price < aware
            restart = tl.where(record, paid, restart)
            patience = tl.where(
                record, price * tl.log(1 + unit(derive(key, j), price.dtype) * 1.718281828459045), patience
            )
            limit = tl.where(paid - restart + tl.load(expected + following) > patience, INF, -1.0)
        else:
            ahead = tl.maximum(tl.load(expected + following, stop == BREAK_EVEN, 0.0) - first_cost, 0.0)
            limit = floor + paid * (straight + curved * tl.sqrt(paid)) + ahead
            limit = tl.load(own + j, stop == OWN, limit)
        opened += (going & (charge >= 0)).to(paid.dtype)
        spent, cost = tl.where(going, paid, spent), tl.where(going, paid + price, cost)
        aware = tl.minimum(aware, paid + price)
        limit = tl.maximum(tl.minimum(limit, ceiling), tl.load(numbers + indices_at + following, indices_at >= 0, -INF))
        going &= (price > limit) | (price == INF)
        box, j, end = following, j + 1, tl.where(any_lane(going | (plays & (paid < aware))), end, 0)

    totals, played = out.totals + flat * TOTALS, stop == PLAYED
    tl.store(totals + COST, tl.load(own + COST, played, cost), live)
    tl.store(totals + OPENED, tl.load(own + OPENED, played, opened), live)
    tl.store(totals + SCENARIO_AWARE, tl.load(own + SCENARIO_AWARE, played, aware), live)
    tl.store(totals + SPENT_ON_OPENINGS, tl.load(own + SPENT_ON_OPENINGS, played, spent), live)
    for slot in range(quotas.rank * out.selecting):
        if MANY:
            chosen = shelved_box(shelf, slot, LANES)
        tl.store(out.selected + flat * quotas.rank + slot, tl.where(cost < INF, chosen, -1), live)
    for step in tl.range(n * out.trace, loop_unroll_factor=4):
        tl.store(out.orders + here * n + step, tl.load(order + step, plays), plays & (sample == 0))


def _shape(stretch: Stretch, plans: Sequence[Plan]) -> Shape:
    assert stretch.quotas is not None
    return lanes_shape(not stretch.quotas.one_box, any(plan.keys is not None for plan in plans))


def _variant(
    stretch: Stretch, plans: Sequence[Plan], picks: object, explored: object, selecting: bool = False
) -> Hashable:
    return str(stretch.values.device), stretch.values.dtype, _shape(stretch, plans).sizes, stretch.trace, selecting


@offer(lambda stretch, *_: fits_a_row(stretch), _variant)
def play(
    stretch: Stretch, plans: Sequence[Plan], picks: Tensor | None, explored: Tensor | None, selecting: bool = False
) -> Outcome:
    values, out, quotas = stretch.values, Outcome.empty(stretch, selecting), stretch.quotas
    assert quotas is not None
    instances, rounds, n = values.shape
    count = instances * rounds * stretch.samples
    keys = values.new_empty(1, dtype=torch.int64) if plans[0].keys is None else plans[0].keys.contiguous()
    tables = Table.of(values, stretch), Charges.of(stretch), quotas, book_of(plans, values)
    given = Searches(
        *tables, Flags.of(picks, values), Flags.of(explored, values), keys, count, rounds, stretch.samples, n
    )
    programs, outputs = triton.cdiv(count, LANES), Outputs(*out, stretch.trace, selecting)
    launch(play_kernel, programs, _shape(stretch, plans), given, shelves_for(values, quotas, programs), outputs)
    return out
