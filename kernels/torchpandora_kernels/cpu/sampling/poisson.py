"""Poisson rounding, played as it is drawn, a sample to a lane. Twin of `torchpandora.sampling.poisson`.

The samples of all the rounds that share an x fill the lanes in turn, so a few samples of many rounds fill them too.
"""

import torch
from torch import Tensor

from ...arguments import Quotas, Stretch, Weighing, offer
from ...constants import SPAN, TOTALS, WIDTH
from ...records import Totals
from ..problem.inputs import Table, in_round
from ..problem.randomness import derive
from ..projection.workspace import Times
from ..rounding.poisson import Room, arrive, room_in, room_size, table_of, tabulate
from ..stopping.lanes import clear_lanes, needs_of, shelve_lanes, store_totals
from ..support.compiler import helper, kernel
from ..support.rows import INF
from ..support.runtime import Array, Arrays, launch, padded
from ..support.simd import (
    LANES,
    Lanes,
    Pointer,
    at,
    bits,
    fma,
    hmax,
    hsum,
    load,
    pointer,
    real,
    splat,
    store,
    vlog,
    vmax,
    vmin,
    where,
)

_BLOCK = 2048  # samples that a thread takes at once


@helper
def _search_one(room: Room, least: float, enough: float, looks_ahead: bool) -> tuple[Lanes, ...]:
    """The totals, and the time at which the search ends: min over the boxes of max(arrival, least cost + value)."""
    times, values, charges, cells = room.times, room.values, room.charges, room.n * LANES
    zero = splat(times, 0)
    end, price, opened, spent = zero + INF, zero + INF, zero, zero
    for i in range(0, cells, LANES):
        end = vmin(end, vmax(load(times, i), where(load(values, i) > enough, load(values, i) + least, 0)))
    for i in range(0, cells, LANES):
        opens = (load(times, i) <= end) & (load(times, i) < INF)
        price, opened = where(opens, vmin(price, load(values, i)), price), where(opens, opened + 1, opened)
        spent = where(opens, spent + load(charges, i), spent)
    aware = spent + price
    for i in range(0, cells if looks_ahead else 0, LANES):
        if bits(load(values, i) + load(charges, i) < aware):
            paid, time = zero, load(times, i)
            for j in range(0, cells, LANES):
                paid = where(load(times, j) <= time, paid + load(charges, j), paid)
            aware = where(time < INF, vmin(aware, paid + load(values, i)), aware)
    return spent + price, opened, aware, spent, end


@helper
def _search_many(room: Room, quotas: Quotas, least: float, enough: float, looks_ahead: bool) -> tuple[Lanes, ...]:
    """The same for several boxes, which are taken in order of arrival."""
    waiting, boxes, zero = room.mass, at(room.kept, quotas.rank * LANES), splat(room.times, 0)
    for i in range(0, room.n * LANES, LANES):
        store(waiting, i, load(room.times, i))
    clear_lanes(room.kept, boxes, quotas.rank, load(room.needs, 0))
    box, paid, opened, spent, last, going = zero - 1, zero, zero, zero, zero, zero == zero
    price = taken = aware = zero + INF
    for _ in range(room.n):
        struck, time, value, charge, part = box, zero + INF, zero + INF, zero, zero
        for i in range(room.n):
            own = where(struck == i, INF, load(waiting, i * LANES))
            store(waiting, i * LANES, own)
            sooner = own < time
            time, box, part = vmin(own, time), where(sooner, i, box), where(sooner, quotas.parts[i], part)
            value = where(sooner, load(room.values, i * LANES), value)
            charge = where(sooner, load(room.charges, i * LANES), charge)
        going = going & (price > vmax(time - least, enough))
        if not bits(going | (paid < aware) if looks_ahead else going):
            break
        price, paid = shelve_lanes(room.kept, boxes, quotas, value, box, part, going), paid + charge
        opened, spent, aware = where(going, opened + 1, opened), where(going, paid, spent), vmin(aware, paid + price)
        taken, last = where(going, price, taken), where(going, time, last)
    return spent + taken, opened, aware, spent, vmax(last, taken + least)


@helper
def _add_scores(room: Room, line: Times, end: Lanes, weight: Lanes, gradient: Pointer) -> None:
    """Add each lane's weight times the gradient of the log likelihood of its arrivals up to the `end`."""
    slots, zero, log_starts = room.slots, splat(gradient, 0), room.log_starts
    for i in range(room.n):
        time, density = load(room.times, i * LANES), at(table_of(room, i), 2 * room.tall)
        half, own = vmin(vmin(time, end) * 0.5, line.total), where(time < INF, weight, 0)
        reach, top, mass, log_half = 0, hmax(half), zero, vlog(vmax(half, 1e-30))
        while reach < slots and room.starts[reach] < top:
            mass = fma(vmin(vmax(half - room.starts[reach], 0), line.slots[WIDTH, reach]), density[reach], mass)
            reach += 1
        arrived = where((time <= end) & (half < line.total), own / vmax(mass, 1e-30), 0)
        for t in range(reach):
            per_width = real(gradient, 1) / line.slots[WIDTH, t]
            share = vmin(vmax((half - room.starts[t]) * per_width, 0), 1)
            inside = vmin(vmax(log_half - log_starts[t], 0), line.slots[SPAN, t])
            integral = share - inside * (room.starts[t] * per_width) + vmax(log_half - log_starts[t + 1], 0)
            gradient[i * slots + t] += hsum(arrived * share - 2 * own * integral)


@kernel
def _sample(
    first: int,
    last: int,
    scratch: Array,
    x: Array,
    keys: Array,
    values: Table,
    charges: Table,
    quotas: Quotas,
    line: Times,
    samples: int,
    looks_ahead: bool,
    ample: float,
    weighing: Arrays,
    totals: Array,
    gradients: Array,
) -> None:
    """It writes the `totals`, or else the `gradients` of each block of samples."""
    (_, shared, n, slots), rounds = x.shape, keys.shape[1]
    room, least, each = room_in(pointer(scratch), n, line), real(pointer(x), line.least), rounds // shared * samples
    blocks, enough = -(-each // _BLOCK), real(pointer(x), ample)
    for lane in range(LANES):
        room.rows[lane] = -1
    for item in range(first, last):
        own, block = divmod(item, blocks)
        tabulate(room, at(pointer(x), own * n * slots), line)
        stop = own * each + min(each, (block + 1) * _BLOCK)
        for start in range(own * each + block * _BLOCK, stop, LANES):
            (here, s), lanes = divmod(start, samples), min(LANES, stop - start)
            for lane in range(LANES):
                room.keys[lane] = derive(pointer(keys)[here], s)
                if room.rows[lane] != here:
                    b, r = divmod(here, rounds)
                    row, actual = in_round(values, b, r), in_round(charges, b, r)
                    for i in range(n):
                        room.values[i * LANES + lane], room.charges[i * LANES + lane] = row[i], actual[i]
                    room.rows[lane], room.needs[lane] = here, needs_of(quotas, here)
                if lane + 1 < lanes:  # those to spare repeat the last sample
                    here, s = (here, s + 1) if s + 1 < samples else (here + 1, 0)
            arrive(room, real(room.times, line.total))
            if quotas.uniform and quotas.rank == 1:
                cost, opened, aware, spent, end = _search_one(room, least, enough, looks_ahead)
            else:
                cost, opened, aware, spent, end = _search_many(room, quotas, least, enough, looks_ahead)
            if not gradients.size:
                out = at(pointer(totals), TOTALS * start)
                store_totals(out, TOTALS, lanes, room.spare, cost, opened, aware if looks_ahead else cost, spent)
                continue
            for lane in range(LANES):
                room.weights[lane] = pointer(weighing.weight)[room.rows[lane]] if lane < lanes else 0
                room.baselines[lane] = pointer(weighing.baseline)[room.rows[lane]]
            weight = where(cost < INF, (cost - load(room.baselines, 0)) * load(room.weights, 0), 0)
            _add_scores(room, line, end, weight, at(pointer(gradients), item * n * slots))


def _launch(
    x: Tensor, keys: Tensor, stretch: Stretch, looks_ahead: bool, enough: float, weighing: Weighing | None
) -> tuple[Totals, Tensor]:
    (n, slots), each = x.shape[2:], keys.shape[1] // x.shape[1] * stretch.samples
    blocks, scored = x.shape[1] * -(-each // _BLOCK), weighing is not None
    totals = Totals.empty(x, *keys.shape, stretch.samples * (not scored))
    gradients = x.new_zeros(len(x), blocks * scored, n, slots)
    weighing = Weighing(*(part.contiguous() for part in weighing or x.new_empty(2, 0, 0)))
    tables = x.contiguous(), keys.contiguous(), Table.of(stretch.values), Table.of(stretch.costs)
    settings = stretch.quotas, Times.of(stretch.timeline), stretch.samples, looks_ahead, enough, weighing
    work, scratch = padded(min(each, _BLOCK)) * 20 * n, room_size(n, slots, stretch.rank)
    launch(_sample, len(x) * blocks, work, scratch, *tables, *settings, totals, gradients)
    return totals, gradients


def _accepts(x: Tensor, keys: Tensor, stretch: Stretch, *_: object) -> bool:
    return stretch.quotas is not None


@offer(_accepts)
def play_poisson(x: Tensor, keys: Tensor, stretch: Stretch, looks_ahead: bool, enough: float = -INF) -> Totals:
    return _launch(x, keys, stretch, looks_ahead, enough, None)[0]


@offer(_accepts)
def poisson_gradient(x: Tensor, keys: Tensor, stretch: Stretch, weighing: Weighing) -> Tensor:
    return _launch(x, keys, stretch, False, -INF, weighing)[1].sum(1, dtype=torch.float64).to(x.dtype)
