"""Playing a plan on a round's values. Twin of `torchpandora.stopping.play`.

The kernel gives each search a lane. A kernel that goes round by round plays with a box to a lane: see `prices_along`.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...arguments import Outcome, Plan, Quotas, Stretch, offer
from ..problem.constraints import prices
from ..problem.inputs import ByRound, Charges, Shown, Table, in_round
from ..problem.shelves import clear_shelf, shelve, shelved_box, shelves_for
from ..support import kinds
from ..support.entry import kernel
from ..support.groups import across, anyone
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
from ..support.launch import LANES, Shape, has_many, lanes_shape, launch
from ..support.vectors import derive, unit
from .plans import CEILING, COLUMNS, INDICES, LIMITS, LIMITS_STRIDE, LINE, ORDER, ORDER_STRIDE, STOP, Book, book_of


@triton.jit
def _lower(a: tl.tensor, b: tl.tensor) -> Any:
    return tl.minimum(a, b)


@triton.jit
def prices_along(
    order: tl.tensor, shown: Shown, instance: tl.tensor, r: tl.tensor, BLOCK: tl.constexpr, MANY: tl.constexpr
) -> Any:
    """The boxes of the order at this address, and the price after each."""
    index, quotas, here = across(BLOCK, instance), shown.quotas, instance * shown.rounds + r
    boxes = tl.load(order + index, index < shown.n, 0)
    seen = tl.load(in_round(shown.cells, instance, r) + boxes, index < shown.n, INF)
    if MANY:
        price = prices(seen, tl.load(quotas.parts + boxes), quotas.k + here * quotas.stride, quotas)
    else:
        price = tl.associative_scan(seen, 0, _lower)
    return boxes, price


@triton.jit
def look_up(book: Book, instance: tl.tensor, r: tl.tensor, c: tl.tensor, sample: tl.tensor) -> Any:
    """Of plan c: its place in the book, and where its order and its limits or totals are."""
    place = book.places + r * book.places_stride + c * COLUMNS
    order = (
        book.orders + instance * book.orders_stride + tl.load(place + ORDER) + sample * tl.load(place + ORDER_STRIDE)
    )
    numbers = book.numbers + instance * book.numbers_stride
    return place, order, numbers + tl.load(place + LIMITS) + sample * tl.load(place + LIMITS_STRIDE)


class Searches(NamedTuple):
    """What is to be played."""

    cells: Table
    charges: Charges
    quotas: Quotas
    book: Book
    picks: kinds.Bytes
    has_picks: tl.int32
    explored: ByRound
    has_explored: tl.int32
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


class Scoring(NamedTuple):
    """See `torchpandora.stopping.play.capped_loss`."""

    cheapest: ByRound
    headroom: tl.float64


@kernel
def play_kernel(
    given: Searches,
    shelves: kinds.Reals,
    out: Outputs,
    scoring: Scoring,
    MANY: tl.constexpr,
    SKI: tl.constexpr,
    SCORING: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """When `SCORING`, sample c is the first of plan c, and its loss takes the place of its totals."""
    book, quotas, n = given.book, given.quotas, given.n
    flat = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    live, flat = flat < given.count, tl.minimum(flat, given.count - 1)
    here, sample = flat // given.samples, flat % given.samples
    instance, r = here // given.rounds, here % given.rounds
    if SCORING:
        pick, sample, cheapest = sample, 0, tl.load(in_round(scoring.cheapest, instance, r))
        live &= cheapest < INF
        if not anyone(live):
            return
    else:
        pick = tl.load(given.picks + flat, live & (given.has_picks != 0), 0).to(tl.int32)
    place, order, own = look_up(book, instance, r, pick, sample)
    numbers = book.numbers + instance * book.numbers_stride
    stop, ceiling_at = tl.load(place + STOP), tl.load(place + CEILING)
    ceiling = tl.load(numbers + ceiling_at, ceiling_at >= 0, INF)
    explores = tl.load(in_round(given.explored, instance, r), live & (given.has_explored != 0), 0.0) > 0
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
    box, j, going, end = tl.load(order, plays, 0), 0, plays, tl.where(anyone(plays), n, 0)
    first_cost, zero = tl.load(expected + box), tl.zeros_like(floor)
    paid, opened, spent, cost, restart, patience = zero, zero, zero, zero, zero, zero
    price, aware, chosen, looking = zero + INF, zero + INF, box, plays
    while j < end:
        following = tl.load(order + tl.minimum(j + 1, n - 1), looking, 0)
        charge = tl.load(actual + box, looking, 0.0)
        value = tl.load(row + box, looking & (charge >= 0), INF)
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
            limit = tl.load(own + j, going & (stop == OWN), limit)
        opened += (going & (charge >= 0)).to(paid.dtype)
        spent, cost = tl.where(going, paid, spent), tl.where(going, paid + price, cost)
        aware = tl.minimum(aware, paid + price)
        limit = tl.maximum(
            tl.minimum(limit, ceiling), tl.load(numbers + indices_at + following, going & (indices_at >= 0), -INF)
        )
        going &= (price > limit) | (price == INF)
        looking = going if SCORING else going | (looking & (paid < aware))
        box, j, end = following, j + 1, tl.where(anyone(looking), end, 0)

    totals, played = out.totals + flat * TOTALS, stop == PLAYED
    cost, spent = tl.load(own + COST, played, cost), tl.load(own + SPENT_ON_OPENINGS, played, spent)
    if SCORING:
        tl.store(
            out.totals + flat, tl.minimum(cost - cheapest, spent + tl.full([], scoring.headroom, cost.dtype)), live
        )
        return
    tl.store(totals + COST, cost, live)
    tl.store(totals + OPENED, tl.load(own + OPENED, played, opened), live)
    tl.store(totals + SCENARIO_AWARE, tl.load(own + SCENARIO_AWARE, played, aware), live)
    tl.store(totals + SPENT_ON_OPENINGS, spent, live)
    for slot in range(quotas.rank * out.selecting):
        if MANY:
            chosen = shelved_box(shelf, slot, LANES)
        tl.store(out.selected + flat * quotas.rank + slot, tl.where(cost < INF, chosen, -1), live)
    for step in tl.range(n * out.trace, loop_unroll_factor=4):
        tl.store(out.orders + here * n + step, tl.load(order + step, plays), plays & (sample == 0))


def _shape(stretch: Stretch, plans: Sequence[Plan], scoring: bool = False) -> Shape:
    return lanes_shape(has_many(stretch), any(plan.keys is not None for plan in plans), scoring)


def _variant(
    stretch: Stretch, plans: Sequence[Plan], picks: object, explored: object, selecting: bool = False
) -> Hashable:
    return str(stretch.values.device), stretch.values.dtype, _shape(stretch, plans).sizes, stretch.trace, selecting


def _launch(
    stretch: Stretch,
    plans: Sequence[Plan],
    picks: Tensor | None,
    explored: Tensor | None,
    out: Outputs,
    scoring: Scoring | None,
) -> None:
    values, quotas = stretch.values, stretch.quotas
    assert quotas is not None
    (instances, rounds, n), samples = values.shape, len(plans) if scoring else stretch.samples
    count = instances * rounds * samples
    keys = values.new_empty(1, dtype=torch.int64) if plans[0].keys is None else plans[0].keys.contiguous()
    tables = Table.of(values, stretch), Charges.of(stretch), quotas, book_of(plans, values)
    chosen = values.new_empty(1, dtype=torch.int8) if picks is None else picks.contiguous(), picks is not None
    exploring = ByRound.of(values if explored is None else explored.to(values.dtype)), explored is not None
    given = Searches(*tables, *chosen, *exploring, keys, count, rounds, samples, n)
    programs, shape = triton.cdiv(count, LANES), _shape(stretch, plans, scoring is not None)
    launch(
        play_kernel, programs, shape, given, shelves_for(values, quotas, programs), out, scoring or (values, 0, 0, 0.0)
    )


@offer(lambda stretch, *_: stretch.quotas is not None, _variant)
def play(
    stretch: Stretch, plans: Sequence[Plan], picks: Tensor | None, explored: Tensor | None, selecting: bool = False
) -> Outcome:
    out = Outcome.empty(stretch, selecting)
    _launch(stretch, plans, picks, explored, Outputs(*out, stretch.trace, selecting), None)
    return out


def losses_of(stretch: Stretch, plans: Sequence[Plan], cheapest: Tensor, headroom: float) -> Tensor:
    """Twin of the function of that name, but a round with no selection has no losses written."""
    losses = cheapest.new_empty(*cheapest.shape, len(plans))
    if plans:
        unused = losses.new_empty(1, dtype=torch.int32)
        _launch(
            stretch,
            plans,
            None,
            None,
            Outputs(losses, unused, unused, False, False),
            Scoring(ByRound.of(cheapest), headroom),
        )
    return losses
