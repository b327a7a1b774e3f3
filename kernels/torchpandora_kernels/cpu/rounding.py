"""From a [slots, boxes] workspace to an order. Twins of `torchpandora.rounding`."""

import math

from ..constants import BEND, BEND_LIMIT, SPAN, START, TIME, WIDTH
from .compiler import helper
from .rows import INF, argsort, fill
from .simd import (
    LANES,
    Pointer,
    as_whole,
    at,
    bits,
    count,
    fma,
    hmax,
    hmin,
    load,
    lowest_bit,
    pointer,
    real,
    splat,
    store,
    uniform_lanes,
    vceil,
    vexp,
    vlog,
    vmax,
    vmin,
    vsqrt,
    where,
)
from .workspace import Times, Work

_ONE_BY_ONE = 4  # a slot with room for more boxes than this is filled by a threshold and a sort


@helper
def poisson_order(
    work: Work, times: Times, reach: int, key: int, spare: Pointer, order: Pointer, limits: Pointer
) -> int:
    """The order of arrival, and the balanced stop's limit on the price after each opening.

    With `reach` short of all the slots, only that many are read, and only the boxes that arrive by twice their end
    are placed; their number is returned. The last limit is then a lower bound.
    """
    matrix, u, share, slots, size, table = work.matrix, work.u, work.share, work.slots, work.size, times.slots
    arrival, zero, cut = spare, splat(u, 0), reach < slots
    for i in range(0, size, LANES):
        # Everything is in units of this box's scaling, which saves a product for each cell.
        target = vlog(uniform_lanes(u, key, i)) * -0.5 / load(share, i)
        mass, rate, start, density, mass_before, rate_before = zero, zero, zero, zero, zero, zero
        for t in range(reach):
            cell, waiting = load(matrix, t * size + i) * u[t], rate < target
            start, density = where(waiting, table[START, t], start), where(waiting, cell, density)
            mass_before, rate_before = where(waiting, mass, mass_before), where(waiting, rate, rate_before)
            rate += fma(mass, table[SPAN, t], cell * table[BEND, t])
            mass += cell
        beyond = rate < target
        if cut and not bits(rate >= target):
            store(arrival, i, splat(u, INF))
            continue
        if not times.plain:
            width = zero + 1
            for t in range(reach):
                width = where(start == table[START, t], table[WIDTH, t], width)
            density = density / width
        rest, curve = target - rate_before, density * start
        y = 2 * rest / vmax(mass_before + vsqrt(mass_before * mass_before + 2 * curve * rest), 1e-30)
        y = vmin(y, BEND_LIMIT)
        for _ in range(2):
            grown = vexp(y) - 1
            miss = curve * (grown - y) + mass_before * y - rest
            y = vmin(vmax(y - miss / vmax(curve * grown + mass_before, 1e-30), 0), BEND_LIMIT)
        time = where(beyond, times.total, start) * vexp(where(beyond, (target - rate) * load(share, i), y))
        time = 2 * where(beyond | (start > 0), time, rest / vmax(density, 1e-30))
        store(arrival, i, where(beyond, INF, time) if cut else time)
    placed, boxes, end = work.n, as_whole(at(spare, size)), 2 * table[START, reach] if cut else real(u, INF)
    if cut:
        placed = 0
        for i in range(0, size, LANES):
            word = bits(load(arrival, i) < end)
            while word:
                boxes[placed], arrival[placed] = i + lowest_bit(word), arrival[i + lowest_bit(word)]
                placed, word = placed + 1, word & (word - 1)
    argsort(arrival, placed, at(spare, 2 * size), order)
    for j in range(placed):
        limits[j] = (arrival[order[j + 1]] if j + 1 < placed else real(u, end)) - real(u, times.least)
        if cut:
            order[j] = boxes[order[j]]
    return placed


@helper
def _heaviest(mass: Pointer, size: int, wanted: int, spare: Pointer, ranked: Pointer) -> None:
    """List at least the `wanted` boxes of most mass, most first. Placed boxes have a mass of −inf."""
    top, bottom = splat(mass, -INF), splat(mass, INF)
    for i in range(0, size, LANES):
        top, bottom = vmax(top, load(mass, i)), vmin(bottom, where(load(mass, i) > -INF, load(mass, i), INF))
    low, high = hmin(bottom), hmax(top)
    for _ in range(24):
        middle, above = real(mass, 0.5) * (low + high), 0
        for i in range(0, size, LANES):
            above += count(load(mass, i) >= middle)
        low, high = (middle, high) if above >= wanted else (low, middle)
        if wanted <= above <= wanted + LANES:
            break
    keys, boxes, found = spare, as_whole(at(spare, size)), 0
    for i in range(0, size, LANES):
        word = bits(load(mass, i) >= low)
        while word:
            boxes[found], keys[found] = i + lowest_bit(word), -mass[i + lowest_bit(word)]
            found, word = found + 1, word & (word - 1)
    argsort(keys, found, at(spare, 2 * size), ranked)
    for j in range(found):
        ranked[j] = boxes[ranked[j]]


@helper
def cumulative_order(work: Work, times: Times, spare: Pointer, order: Pointer) -> None:
    matrix, u, share, slots, n, size = work.matrix, work.u, work.share, work.slots, work.n, work.size
    mass, lanes, ranked = spare, at(spare, size), as_whole(at(spare, 2 * size))
    fill(mass, size, -INF)
    for i in range(n):
        mass[i] = -times.tilt * i
    for i in range(size):
        lanes[i] = i
    # The box placed last is struck out in registers: a scalar store would stall the next vector load.
    last, placed, used = real(u, -1), 0, real(u, 0)
    for t in range(slots):
        end, scale = (times.slots[START, t + 1], u[t]) if t + 1 < slots else (real(u, INF), real(u, 0))
        wanted = n - placed if t + 1 == slots else min(n - placed, math.ceil((end - used) / times.least))
        while True:
            top, box = splat(u, -INF), splat(u, 0)
            for i in range(0, size, LANES):
                held = fma(load(matrix, t * size + i) * load(share, i), scale, load(mass, i))
                held = where(load(lanes, i) == last, -INF, held)
                store(mass, i, held)
                top, box = vmax(top, held), where(held > top, load(lanes, i), box)
            if not 0 < wanted <= _ONE_BY_ONE:
                break
            last, scale = hmin(where(top >= hmax(top), box, INF)), real(u, 0)
            order[placed], placed, used = int(last), placed + 1, used + times.costs[int(last)]
            if placed == n or (wanted == 1 or used >= end):
                break
        if wanted > _ONE_BY_ONE:
            _heaviest(mass, size, wanted, at(spare, 3 * size), ranked)
            for j in range(wanted):
                if used < end:
                    order[placed], mass[ranked[j]] = ranked[j], -INF
                    placed, used = placed + 1, used + times.costs[ranked[j]]


@helper
def phased_order(work: Work, times: Times, gates: Pointer, key: int, spare: Pointer, order: Pointer) -> None:
    """The paper's rounding for k boxes or a partition."""
    u, size, clock = work.u, work.size, at(pointer(times.slots), TIME * work.slots)
    for i in range(0, size, LANES):
        mass = mean = phase = splat(u, 0)
        closed, draws = mass + 1, uniform_lanes(u, key, i)
        for t in range(work.slots):
            cell = load(work.matrix, t * size + i) * u[t] * load(work.share, i)
            mass, mean = mass + cell, fma(cell, clock[t] - clock[0], mean)
            if gates[t] > 0:
                closed = closed * (1 - vmin(mass * gates[t], 1))
                phase = where(1 - closed < draws, phase + 1, phase)
        store(spare, i, phase * (times.total + 1) + vceil(mean * 1024 - 0.5) / 1024)
    argsort(spare, work.n, at(spare, size), order)
