"""Orders from many x, with a box or a sample to a lane. Twin of `torchpandora.rounding.dispatch`."""

import math

import torch
from torch import Tensor

from ...arguments import Plan, Timeline, offer
from ...constants import CUMULATIVE, DRAWN, OWN, PHASED, POISSON, TIME
from ..problem.randomness import derive, uniform_of_each
from ..projection.workspace import Times, lay_out, times_of, work_size
from ..support.compiler import helper, kernel
from ..support.rows import INF, fill, transpose
from ..support.runtime import Array, launch, padded
from ..support.simd import LANES, Pointer, at, load, pointer, real, splat, store, where
from .orders import cumulative_order, drawn_order, make_ladders, phased_order, poisson_order
from .poisson import Room, arrive, room_in, room_size, table_of, tabulate

_BLOCK = 512  # samples that a thread takes at once
_MOST_IN_LANES = 96  # boxes. More fill the lanes well by themselves


@kernel
def _round(
    first: int,
    last: int,
    scratch: Array,
    x: Array,
    keys: Array,
    timeline: Times,
    kind: int,
    gates: Array,
    orders: Array,
    limits: Array,
) -> None:
    (_, rounds, samples, n), slots = orders.shape, x.shape[3]
    work = lay_out(pointer(scratch), slots, n)
    spare, blocks, held = at(work.logits, work_size(slots, n)), -(-samples // _BLOCK), -1
    fill(work.u, slots, 1.0)
    fill(work.share, work.size, 1.0)
    for item in range(first, last):
        here, block = divmod(item, blocks)
        b, r = divmod(here, rounds)
        times, own = times_of(timeline, b, n), here if x.shape[1] > 1 else b
        if own != held:
            held = own
            transpose(work.matrix, work.size, at(pointer(x), own * n * slots), slots, slots, n)
            if kind == DRAWN:
                make_ladders(work, work.logits)
        for s in range(block * _BLOCK, min(samples, (block + 1) * _BLOCK)):
            key, order = derive(keys[b, r], s), at(pointer(orders), (here * samples + s) * n)
            if kind == POISSON:
                poisson_order(work, times, slots, key, spare, order, at(pointer(limits), (here * samples + s) * n))
            elif kind == CUMULATIVE:
                cumulative_order(work, times, spare, False, spare, order)
            elif kind == DRAWN:
                drawn_order(work, work.logits, key, spare, order)
            else:
                phased_order(work, times, pointer(gates), key, spare, order)


@helper
def _tabulate_phases(room: Room, x: Pointer, line: Times, gates: Pointer) -> None:
    """For each box, the chance that it is open after each phase, and then its mean time."""
    for i in range(room.n):
        table, mass, mean, closed = table_of(room, i), real(x, 0), real(x, 0), real(x, 1)
        for t in range(room.slots):
            cell = x[i * room.slots + t]
            mass, mean = mass + cell, mean + cell * (line.slots[TIME, t] - line.slots[TIME, 0])
            closed *= real(x, 1) - min(mass * gates[t], real(x, 1))
            table[t] = real(x, 1) - closed
        table[3 * room.tall] = math.ceil(mean * 1024 - 0.5) / 1024


@helper
def _time_phases(room: Room, total: float, gates: Pointer) -> None:
    """See `phased_order`."""
    for i in range(room.n):
        table, phase, draws = table_of(room, i), splat(gates, 0), uniform_of_each(gates, room.keys, i)
        for t in range(room.slots):
            if gates[t] > 0:
                phase = where(draws > table[t], phase + 1, phase)
        store(room.times, i * LANES, phase * (total + 1) + table[3 * room.tall])


@kernel
def _round_in_lanes(
    first: int,
    last: int,
    scratch: Array,
    x: Array,
    keys: Array,
    line: Times,
    gates: Array,
    orders: Array,
    limits: Array,
) -> None:
    """Poisson's if there are no gates. A box's place is the number of boxes that come before it."""
    (_, rounds, samples, n), slots = orders.shape, x.shape[3]
    room, blocks = room_in(pointer(scratch), n, line), -(-samples // _BLOCK)
    times, least = room.times, real(room.times, line.least)
    for item in range(first, last):
        here, block = divmod(item, blocks)
        own = at(pointer(x), (here if x.shape[1] > 1 else here // rounds) * n * slots)
        if len(gates):
            _tabulate_phases(room, own, line, pointer(gates))
        else:
            tabulate(room, own, line)
        for start in range(block * _BLOCK, min(samples, (block + 1) * _BLOCK), LANES):
            for lane in range(LANES):
                room.keys[lane] = derive(pointer(keys)[here], start + lane)
            if len(gates):
                _time_phases(room, line.total, pointer(gates))
            else:
                arrive(room, real(times, line.total))
            for i in range(0, n * LANES, LANES):
                time, place = load(times, i), splat(times, 0)
                for j in range(0, i, LANES):
                    place = where(load(times, j) <= time, place + 1, place)
                for j in range(i + LANES, n * LANES, LANES):
                    place = where(load(times, j) < time, place + 1, place)
                store(room.start, i, place)
            for lane in range(min(LANES, samples - start)):
                order = at(pointer(orders), (here * samples + start + lane) * n)
                for i in range(n):
                    order[int(room.start[i * LANES + lane])] = i
                if not len(gates):
                    limit = at(pointer(limits), (here * samples + start + lane) * n)
                    for j in range(1, n):
                        limit[j - 1] = times[order[j] * LANES + lane] - least
                    limit[n - 1] = INF


@offer()
def round_orders(x: Tensor, keys: Tensor, samples: int, timeline: Timeline, kind: int, gates: Tensor | None) -> Plan:
    (n, slots), times = timeline.shape, Times.of(timeline)
    shape = (*x.shape[:2], 1, n) if kind == CUMULATIVE else (*keys.shape, samples, n)
    orders, limits = x.new_empty(shape, dtype=torch.int32), x.new_empty(*shape[:3], n * (kind == POISSON))
    items, work = shape[0] * shape[1] * -(-shape[2] // _BLOCK), min(shape[2], _BLOCK) * (200 + padded(n) * slots // 2)
    if kind in (POISSON, PHASED) and samples >= LANES and n <= _MOST_IN_LANES:
        inputs = x.contiguous(), keys.contiguous(), times, x.new_empty(0) if gates is None else gates
        launch(_round_in_lanes, items, work, room_size(n, slots, 0), *inputs, orders, limits)
    else:
        scratch, table = work_size(slots, n) + 8 * padded(n) + LANES, times.costs if gates is None else gates
        launch(_round, items, work, scratch, x.contiguous(), keys.contiguous(), times, kind, table, orders, limits)
    return Plan(orders, limits, OWN) if kind == POISSON else Plan(orders)
