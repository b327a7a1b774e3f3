"""Poisson rounding, played as it is drawn, a sample to a lane. Twin of `torchpandora.sampling.poisson`.

A lane keeps its arrival times in scratch memory, [boxes, lanes], and reads only what it wrote itself.
"""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...arguments import Quotas, Stretch, Weighing, offer
from ...records import Totals
from ..problem.inputs import Table, in_round
from ..problem.shelves import clear_shelf, shelve, shelves_for
from ..rounding.dispatch import Tables, arrival_time, row_length
from ..support import kinds
from ..support.entry import kernel
from ..support.groups import anyone
from ..support.known import COST, HUGE, INF, OPENED, SCENARIO_AWARE, SPAN, SPENT_ON_OPENINGS, START, TOTALS, WIDTH
from ..support.launch import LANES, ROW, Shape, fits_a_row, lanes_shape, launch
from ..support.vectors import derive, unit


class Samples(NamedTuple):
    """What is to be played."""

    cells: Table
    charges: Table
    quotas: Quotas
    keys: kinds.Longs
    count: tl.int64  # instances × rounds × samples
    rounds: tl.int32
    samples: tl.int32
    looks_ahead: tl.int32
    enough: tl.float64


@triton.jit
def _search_one(
    times: tl.tensor,
    row: tl.tensor,
    actual: tl.tensor,
    end: tl.tensor,
    n: tl.tensor,
    ahead: tl.tensor,
    EVEN: tl.constexpr,
    LANES: tl.constexpr,
) -> Any:
    """The totals of a search that opens the boxes that arrive by its `end`."""
    price, opened, spent = tl.zeros_like(end) + INF, tl.zeros_like(end), tl.zeros_like(end)
    for i in tl.range(n, loop_unroll_factor=4):
        time = tl.load(times + i * LANES)
        opens = time <= tl.minimum(end, HUGE)
        price = tl.minimum(price, tl.load(row + i, opens, INF))
        opened, spent = opened + opens.to(end.dtype), spent if EVEN else spent + tl.load(actual + i, opens, 0.0)
    cost = tl.load(actual)
    if EVEN:
        spent = opened * cost
    aware = spent + price
    HELD: tl.constexpr = 16 if EVEN else 0  # the times that stay in registers
    if EVEN:
        box = tl.arange(0, HELD)[:, None]
        held = tl.load(times + box * LANES, box < n * ahead, INF)
    for i in tl.range(n * ahead, loop_unroll_factor=2):
        value = tl.load(row + i)
        if anyone(value + (cost if EVEN else tl.load(actual + i)) < aware):
            paid, time = tl.zeros_like(end), tl.load(times + i * LANES)
            if EVEN:
                paid = tl.sum((held <= time).to(end.dtype), 0)
            for j in tl.range(HELD, n, loop_unroll_factor=8):
                sooner = tl.load(times + j * LANES) <= time
                paid += sooner.to(end.dtype) if EVEN else tl.load(actual + j, sooner, 0.0)
            if EVEN:
                paid *= cost
            aware = tl.where(time < INF, tl.minimum(aware, paid + value), aware)
    return spent + price, opened, aware, spent


@triton.jit
def _search_many(
    times: tl.tensor,
    row: tl.tensor,
    actual: tl.tensor,
    shelf: tl.tensor,
    quotas: Quotas,
    least: tl.tensor,
    enough: tl.tensor,
    n: tl.tensor,
    ahead: tl.tensor,
    LANES: tl.constexpr,
) -> Any:
    """The totals and the end of a search that takes the boxes in order of arrival."""
    zero, box = tl.zeros([LANES], least.dtype), tl.full([LANES], -1, tl.int32)
    paid, opened, spent, last, time = zero, zero, zero, zero, zero - 1
    price, taken, aware, going, left = zero + INF, zero + INF, zero + INF, zero == 0, n + 1
    while left > 0:
        before, latest, time = time, box, zero + INF
        for i in tl.range(n, loop_unroll_factor=4):
            own = tl.load(times + i * LANES)
            sooner = (own < time) & ((own > before) | ((own == before) & (i > latest)))
            time, box = tl.where(sooner, own, time), tl.where(sooner, i, box)
        there, box = time < INF, tl.maximum(box, 0)
        going &= price > tl.maximum(time - least, enough)
        price = shelve(shelf, quotas, tl.load(row + box, there, INF), box, going, LANES)
        paid += tl.load(actual + box, there, 0.0)
        opened, spent = opened + going.to(zero.dtype), tl.where(going, paid, spent)
        aware = tl.minimum(aware, paid + price)
        taken, last = tl.where(going, price, taken), tl.where(going, time, last)
        left = tl.where(anyone(going | (there & (paid < aware) & (ahead != 0))), left - 1, 0)
    return spent + taken, opened, aware, spent, tl.maximum(last, taken + least)


@triton.jit
def _store_scores(
    x: Tables,
    mass: tl.tensor,
    times: tl.tensor,
    end: tl.tensor,
    weight: tl.tensor,
    out: tl.tensor,
    SLOTS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Each lane's weight times the gradient of the log likelihood of its arrivals up to the `end`, summed."""
    total, starts, widths = tl.full([], x.total, end.dtype), x.table + START * SLOTS, x.table + WIDTH * SLOTS
    for i in range(x.n):
        time, row = tl.load(times + i * LANES), mass + i * SLOTS
        half, own = tl.minimum(0.5 * tl.minimum(time, end), total), tl.where(time < INF, weight, 0.0)
        top, reach, held, before = tl.max(half, 0), 0, tl.zeros_like(end), tl.zeros_like(end)
        start = 0 * top
        while start < top:
            width, after = tl.load(widths + reach), tl.load(row + reach)
            share = tl.minimum(tl.maximum((half - start) / width, 0.0), 1.0)
            start = tl.where(reach + 1 < x.slots, start + width, INF)
            held, before, reach = held + share * (after - before), after, reach + 1
        arrived = tl.where((time <= end) & (half < total), own / tl.maximum(held, 1e-30), 0.0)
        beyond = tl.log(tl.maximum(half, 1e-30) / tl.load(widths))  # ln of the time over the end of the slot
        for slot in tl.range(reach, loop_unroll_factor=2):
            start, width, span = tl.load(starts + slot), tl.load(widths + slot), tl.load(x.table + SPAN * SLOTS + slot)
            inside, beyond = tl.minimum(tl.maximum(beyond, 0.0), span), beyond - span
            share = tl.minimum(tl.maximum((half - start) / width, 0.0), 1.0)
            integral = share - inside * start / width + tl.maximum(beyond, 0.0)
            tl.store(out + i * x.slots + slot, tl.sum(arrived * share - 2 * own * integral, 0))


@kernel
def sample_kernel(
    x: Tables,
    given: Samples,
    weighing: Weighing,
    scratch: kinds.Reals,
    shelves: kinds.Reals,
    out: kinds.Reals,
    MANY: tl.constexpr,
    EVEN: tl.constexpr,
    SCORES: tl.constexpr,
    SLOTS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """It writes each sample's totals, or with SCORES each program's gradient. A program then keeps to one x.

    With EVEN, every box is there and costs the same.
    """
    real: tl.constexpr = x.mass.dtype.element_ty
    program, lane, n, quotas = tl.program_id(0).to(tl.int64), tl.arange(0, LANES), x.n, given.quotas
    if SCORES:
        tiles = tl.cdiv(x.sharing, LANES)
        flat, stop = program // tiles * x.sharing + program % tiles * LANES + lane, (program // tiles + 1) * x.sharing
    else:
        flat, stop = program * LANES + lane, given.count
    live, flat = flat < stop, tl.minimum(flat, stop - 1)
    here, rows = flat // given.samples, flat // x.sharing * n * SLOTS
    instance, r = here // given.rounds, here % given.rounds
    row, actual = in_round(given.cells, instance, r), in_round(given.charges, instance, r)
    key, times = derive(tl.load(given.keys + here), flat % given.samples), scratch + program * n * LANES + lane
    least, total, end = tl.full([], x.least, real), tl.full([], x.total, real), tl.full([LANES], INF, real)

    mass, rate, enough = x.mass + rows, x.rate + rows, tl.full([], given.enough, real)
    for i in tl.range(n, loop_unroll_factor=4):
        time = arrival_time(mass, rate, x.table, total, unit(derive(key, i), real), x.slots, SLOTS)
        if not EVEN:
            time = tl.where(tl.load(actual + i) >= 0, time, INF)
        tl.store(times + i * LANES, time)
        value, mass, rate = tl.load(row + i), mass + SLOTS, rate + SLOTS
        end = tl.minimum(end, tl.maximum(time, tl.where(value > enough, value + least, 0.0)))
    if MANY:
        shelf = shelves + program * (2 * LANES) * quotas.rank + lane
        clear_shelf(shelf, quotas, here, LANES)
        cost, opened, aware, spent, end = _search_many(
            times, row, actual, shelf, quotas, least, enough, n, given.looks_ahead, LANES
        )
    else:
        cost, opened, aware, spent = _search_one(times, row, actual, end, n, given.looks_ahead, EVEN, LANES)

    if SCORES:
        weight = (cost - tl.load(weighing.baseline + here)) * tl.load(weighing.weight + here)
        weight = tl.where(live & (cost < INF), weight, 0.0)
        _store_scores(x, x.mass + rows, times, end, weight, out + program * n * x.slots, SLOTS, LANES)
    else:
        tl.store(out + flat * TOTALS + COST, cost, live)
        tl.store(out + flat * TOTALS + OPENED, opened, live)
        tl.store(out + flat * TOTALS + SCENARIO_AWARE, tl.where(given.looks_ahead != 0, aware, cost), live)
        tl.store(out + flat * TOTALS + SPENT_ON_OPENINGS, spent, live)


def _shape(x: Tensor, stretch: Stretch, scores: bool) -> Shape:
    assert stretch.quotas is not None
    return lanes_shape(
        not stretch.quotas.one_box, stretch.timeline.even and stretch.costs.ndim == 1, scores, row_length(x.shape[3])
    )


def _launch(
    x: Tensor, keys: Tensor, stretch: Stretch, looks_ahead: bool, enough: float, weighing: Weighing | None
) -> Tensor:
    quotas, count, (n, slots) = stretch.quotas, keys.numel() * stretch.samples, x.shape[2:]
    assert quotas is not None
    tables = Tables.of(x, stretch.timeline, keys.shape[1] // x.shape[1] * stretch.samples)
    if weighing is None:
        programs, out = triton.cdiv(count, LANES), Totals.empty(x, *keys.shape, stretch.samples).packed
    else:
        out = x.new_zeros(len(x), x.shape[1] * triton.cdiv(tables.sharing, LANES), n, slots)
        programs = len(x) * out.shape[1]
    rows = Table.of(stretch.values, stretch), Table.of(stretch.costs, stretch)
    given = Samples(*rows, quotas, keys.contiguous(), count, keys.shape[1], stretch.samples, looks_ahead, enough)
    weights = Weighing(*(part.contiguous() for part in weighing or (out, out)))
    scratch = x.new_empty(programs, n, LANES), shelves_for(x, quotas, programs)
    launch(sample_kernel, programs, _shape(x, stretch, weighing is not None), tables, given, weights, *scratch, out)
    return out


def _accepts(x: Tensor, keys: Tensor, stretch: Stretch, *_: object) -> bool:
    return fits_a_row(stretch) and x.shape[3] <= ROW


def _variant(x: Tensor, keys: Tensor, stretch: Stretch, last: bool | Weighing, *_: object) -> Hashable:
    return str(x.device), x.dtype, _shape(x, stretch, isinstance(last, Weighing)).sizes, last is True


@offer(_accepts, _variant)
def play_poisson(x: Tensor, keys: Tensor, stretch: Stretch, looks_ahead: bool, enough: float = -math.inf) -> Totals:
    return Totals(_launch(x, keys, stretch, looks_ahead, enough, None))


@offer(_accepts, _variant)
def poisson_gradient(x: Tensor, keys: Tensor, stretch: Stretch, weighing: Weighing) -> Tensor:
    return _launch(x, keys, stretch, False, -math.inf, weighing).sum(1, dtype=torch.float64).to(x.dtype)
