"""Poisson arrival times, a sample to a lane. Twin of `torchpandora.rounding.poisson.arrival_times`."""

import math
from typing import NamedTuple

from ...constants import BEND, SPAN, START, TOTALS, WIDTH
from ..problem.randomness import uniform_of_each
from ..projection.workspace import Times
from ..support.compiler import helper, inlined
from ..support.rows import INF
from ..support.runtime import padded
from ..support.simd import (
    LANES,
    Lanes,
    Pointer,
    as_long,
    at,
    load,
    look_up,
    real,
    splat,
    store,
    vexp,
    vlog,
    vmax,
    where,
)
from .orders import log_time_in_slot

_TILES, _VECTORS = 6, 7 + TOTALS


class Room(NamedTuple):
    """Scratch memory. A tile has a vector for each box."""

    tables: Pointer  # for each box, by slot: half the integrated rate before it, the mass before it, and its density
    starts: Pointer  # of the slots
    log_starts: Pointer  # and their logarithms, with that of the end
    values: Pointer  # a tile, as are the next five
    charges: Pointer
    times: Pointer
    mass: Pointer
    density: Pointer
    start: Pointer
    keys: Pointer  # of each lane's sample
    rows: Pointer  # the round whose values are in each lane
    needs: Pointer
    weights: Pointer
    baselines: Pointer
    spare: Pointer
    kept: Pointer  # the shelf
    n: int
    slots: int
    tall: int  # the slots, padded


def room_size(n: int, slots: int, rank: int) -> int:
    return n * (3 * padded(slots) + LANES) + 2 * padded(slots + 1) + (_TILES * n + _VECTORS + 2 * rank) * LANES


@helper
def room_in(memory: Pointer, n: int, line: Times) -> Room:
    slots, tile = line.slots.shape[1], n * LANES
    starts = at(memory, n * (3 * padded(slots) + LANES))
    log_starts, values = at(starts, padded(slots + 1)), at(starts, 2 * padded(slots + 1))
    for t in range(slots):
        starts[t], log_starts[t + 1] = line.slots[START, t], math.log(line.slots[START, t] + line.slots[WIDTH, t])
    tiles = at(values, tile), at(values, 2 * tile), at(values, 3 * tile), at(values, 4 * tile), at(values, 5 * tile)
    keys = at(values, _TILES * tile)
    vectors = at(keys, 4 * LANES), at(keys, 5 * LANES), at(keys, 6 * LANES), at(keys, 7 * LANES)
    longs, kept = (as_long(keys), as_long(at(keys, 2 * LANES))), at(keys, _VECTORS * LANES)
    return Room(memory, starts, log_starts, values, *tiles, *longs, *vectors, kept, n, slots, padded(slots))


@inlined
def table_of(room: Room, box: int) -> Pointer:
    """Its three rows, and then half its integrated rate at the end of the last slot."""
    return at(room.tables, box * (3 * room.tall + LANES))


@helper
def tabulate(room: Room, x: Pointer, line: Times) -> None:
    tall = room.tall
    for i in range(room.n):
        table, rate, mass = table_of(room, i), real(x, 0), real(x, 0)
        for t in range(room.slots):
            cell = x[i * room.slots + t]
            table[t], table[tall + t], table[2 * tall + t] = rate, mass, cell / line.slots[WIDTH, t]
            rate, mass = rate + (mass * line.slots[SPAN, t] + cell * line.slots[BEND, t]), mass + cell
        for t in range(room.slots, tall):
            table[t] = INF
        table[3 * tall] = rate


@inlined
def _last_below(rates: Lanes, target: Lanes, zero: Lanes) -> Lanes:
    place = where(look_up(rates, zero + 8) < target, zero + 8, zero)
    place = where(look_up(rates, place + 4) < target, place + 4, place)
    place = where(look_up(rates, place + 2) < target, place + 2, place)
    return where(look_up(rates, place + 1) < target, place + 1, place)


@helper
def arrive(room: Room, total: float) -> None:
    """Each box's arrival time, which is inf if it is absent. Short loops let the processor overlap the boxes."""
    times, tall, zero = room.times, room.tall, splat(room.times, 0)
    for i in range(room.n):
        store(times, i * LANES, vlog(uniform_of_each(times, room.keys, i)) * -0.5)
    for i in range(room.n):
        table, target = table_of(room, i), load(times, i * LANES)
        rest, mass, density, start = target - table[3 * tall], zero, zero, zero + total
        for t in range(0, tall, LANES):
            rates = load(table, t)
            place, inside = _last_below(rates, target, zero), (target > table[t]) & (target <= table[3 * tall])
            rest = where(inside, target - look_up(rates, place), rest)
            mass = where(inside, look_up(load(table, tall + t), place), mass)
            density = where(inside, look_up(load(table, 2 * tall + t), place), density)
            start = where(inside, look_up(load(room.starts, t), place), start)
        store(times, i * LANES, rest)
        store(room.mass, i * LANES, mass)
        store(room.density, i * LANES, density)
        store(room.start, i * LANES, start)
    for i in range(0, room.n * LANES, LANES):
        curve = load(room.density, i) * load(room.start, i)
        store(room.mass, i, log_time_in_slot(load(times, i), load(room.mass, i), curve))
    for i in range(0, room.n * LANES, LANES):
        rest, start = load(times, i), load(room.start, i)
        later = start * vexp(where(start < total, load(room.mass, i), rest))
        time = where(start > 0, later, rest / vmax(load(room.density, i), 1e-30))
        store(times, i, where(load(room.charges, i) >= 0, 2 * time, INF))
