"""From a [slots, boxes] workspace to an order. Twins of `torchpandora.rounding`."""

import math

from ...constants import BEND, BEND_LIMIT, SPAN, START, TIME, WIDTH
from ..problem.randomness import uniform_lanes
from ..projection.workspace import Times, Work
from ..support.compiler import helper, inlined
from ..support.rows import INF, argsort
from ..support.simd import (
    LANES,
    Lanes,
    Pointer,
    as_whole,
    at,
    bits,
    count,
    fma,
    gather,
    hmax,
    hmin,
    load,
    lowest_bit,
    pointer,
    real,
    splat,
    store,
    vceil,
    vexp,
    vlog,
    vmax,
    vmin,
    vsqrt,
    where,
)

_ONE_BY_ONE = 4  # a slot with room for more boxes than this is filled by a threshold and a sort


@inlined
def grown(y: Lanes) -> Lanes:
    """e^y − 1 for 0 <= y <= BEND_LIMIT, with none of the work that a wider range takes."""
    half = 0.5 * y  # the series is then short
    series = fma(fma(fma(fma(half, 1 / 40320, 1 / 5040), half, 1 / 720), half, 1 / 120), half, 1 / 24)
    series = half * fma(fma(fma(series, half, 1 / 6), half, 0.5), half, 1)
    return series * (series + 2)


@inlined
def log_time_in_slot(rest: Lanes, mass: Lanes, curve: Lanes) -> Lanes:
    """The y at which curve (e^y − 1 − y) + mass y reaches `rest`, by two Newton steps."""
    y = vmin(2 * rest / vmax(mass + vsqrt(mass * mass + 2 * curve * rest), 1e-30), BEND_LIMIT)
    for _ in range(2):
        rise = grown(y)
        y = vmin(vmax(y - (curve * (rise - y) + mass * y - rest) / vmax(curve * rise + mass, 1e-30), 0), BEND_LIMIT)
    return y


@helper
def _arrivals(work: Work, times: Times, reach: int, cells: Pointer, stride: int, share: Lanes, draws: Lanes) -> Lanes:
    """The arrival times of 16 boxes, from their `cells` of K in the first `reach` slots; inf if those do not tell."""
    table, zero = times.slots, splat(cells, 0)
    # Everything is in units of the box's scaling, which saves a product for each cell.
    target = vlog(draws) * -0.5 / share
    mass, rate, start, density, mass_before, rate_before, width = zero, zero, zero, zero, zero, zero, zero + 1
    for t in range(reach):
        cell, waiting = load(cells, t * stride) * work.u[t], rate < target
        start, width = where(waiting, table[START, t], start), where(waiting, table[WIDTH, t], width)
        density, mass_before = where(waiting, cell, density), where(waiting, mass, mass_before)
        rate_before = where(waiting, rate, rate_before)
        rate += fma(mass, table[SPAN, t], cell * table[BEND, t])
        mass += cell
    rest, density = target - rate_before, density / width
    y = log_time_in_slot(rest, mass_before, density * start)
    time = where(start > 0, fma(grown(y), start, start), rest / vmax(density, 1e-30))
    late = vexp((target - rate) * share) * times.total if reach == work.slots else zero + INF
    return 2 * where(rate < target, late, time)


@helper
def poisson_order(
    work: Work, times: Times, reach: int, key: int, spare: Pointer, order: Pointer, limits: Pointer
) -> int:
    """The order of arrival, and the balanced stop's limit on the price after each opening.

    With `reach` short of all the slots, only that many are read, and only the boxes that arrive by twice their end
    are placed; their number is returned. The last limit is then a lower bound.
    """
    matrix, u, size, table, cut = work.matrix, work.u, work.size, times.slots, reach < work.slots
    arrival, boxes, draws, picked = spare, as_whole(at(spare, size)), at(spare, 2 * size), at(spare, 3 * size)
    placed, end = work.n, 2 * table[START, reach] if cut else real(u, INF)
    for i in range(0, 0 if cut else size, LANES):
        store(
            arrival,
            i,
            _arrivals(work, times, reach, at(matrix, i), size, load(work.share, i), uniform_lanes(u, key, i)),
        )
    if cut:
        # A box has arrived with a chance below its integrated rate. The few that may have are gathered into lanes.
        later, placed, found = real(u, 0), 0, 0
        for t in range(reach - 1, -1, -1):
            picked[t], later = real(u, 2.001) * (table[BEND, t] + later) * u[t], later + table[SPAN, t]
        for i in range(0, size, LANES):
            rate = splat(u, 0)
            for t in range(reach):
                rate = fma(load(matrix, t * size + i), picked[t], rate)
            rate = rate * load(work.share, i)
            store(draws, i, uniform_lanes(u, key, i))
            word = bits((load(draws, i) >= real(u, 0.99999) - rate) & (rate > 0))
            while word:
                boxes[found], found, word = i + lowest_bit(word), found + 1, word & (word - 1)
        for first in range(0, found, LANES):
            some, lanes = at(boxes, first), found - first
            for t in range(reach):
                store(picked, t * LANES, gather(at(matrix, t * size), some, lanes, 0))
            time = _arrivals(
                work, times, reach, picked, LANES, gather(work.share, some, lanes, 1), gather(draws, some, lanes, 0.5)
            )
            store(picked, 0, time)
            word = bits(time < end)
            while word:
                boxes[placed], arrival[placed] = some[lowest_bit(word)], picked[lowest_bit(word)]
                placed, word = placed + 1, word & (word - 1)
    argsort(arrival, placed, draws, order)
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
    # The bounds move to masses that occur, so that they meet on a tie. Thousands of boxes can be in one.
    for _ in range(24):
        middle, above = real(mass, 0.5) * (low + high), 0
        middle, top, bottom = middle if middle > low else high, splat(mass, -INF), splat(mass, INF)
        for i in range(0, size, LANES):
            held = load(mass, i)
            above += count(held >= middle)
            top, bottom = vmax(top, where(held < middle, held, -INF)), vmin(bottom, where(held < middle, INF, held))
        low, high = (hmin(bottom), high) if above >= wanted else (low, hmax(top))
        if wanted <= above <= wanted + LANES or low >= high:
            break
    keys, boxes, found, tied = spare, as_whole(at(spare, size)), 0, 0
    for i in range(0, size, LANES):
        word = bits(load(mass, i) >= low) if tied < wanted else bits(load(mass, i) > low)
        tied += count(load(mass, i) == low)
        while word:
            boxes[found], keys[found] = i + lowest_bit(word), -mass[i + lowest_bit(word)]
            found, word = found + 1, word & (word - 1)
    argsort(keys, found, at(spare, 2 * size), ranked)
    for j in range(found):
        ranked[j] = boxes[ranked[j]]
    for j in range(found, wanted):
        ranked[j] = 0


@helper
def cumulative_order(work: Work, times: Times, values: Pointer, lazy: bool, spare: Pointer, order: Pointer) -> None:
    """If `lazy`, a box of value 0 takes all the places after its slot too."""
    matrix, u, share, slots, n, size = work.matrix, work.u, work.share, work.slots, work.n, work.size
    mass, lanes, ranked = spare, at(spare, size), as_whole(at(spare, 2 * size))
    for i in range(LANES):
        lanes[i] = i
    for i in range(0, size, LANES):
        store(lanes, i, load(lanes, 0) + i)
        store(mass, i, where(load(lanes, i) < n, load(lanes, i) * -times.tilt, -INF))
    # The box placed last is struck out in registers: a scalar store would stall the next vector load.
    last, placed, used = real(u, -1), 0, real(u, 0)
    for t in range(slots):
        before = placed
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
            # If the masses are NaN, no lane is the greatest, and the last box is taken.
            last, scale = hmin(where(top >= hmax(top), box, real(u, n - 1))), real(u, 0)
            order[placed], placed, used = int(last), placed + 1, used + times.costs[int(last)]
            if placed == n or (wanted == 1 or used >= end):
                break
        if wanted > _ONE_BY_ONE:
            _heaviest(mass, size, wanted, at(spare, 3 * size), ranked)
            for j in range(wanted):
                if used < end:
                    chosen = min(ranked[j], n - 1)
                    order[placed], mass[chosen] = chosen, -INF
                    placed, used = placed + 1, used + times.costs[chosen]
        for j in range(before, placed if lazy else 0):
            if values[order[j]] == 0:
                for place in range(placed, n):
                    order[place] = order[j]
                return
    for place in range(placed, n):  # only if a cost is NaN
        order[place] = 0


@helper
def make_ladders(work: Work, ladders: Pointer) -> None:
    """The running sums of X over the boxes, a row for each position, padded with inf."""
    n, size = work.n, work.size
    for i in range(0, size, LANES):
        mass = splat(ladders, 0)
        for t in range(n):
            mass = fma(load(work.matrix, t * size + i) * work.u[t], load(work.share, i), mass)
            store(ladders, t * size + i, mass)
    for i in range(1, size):  # the positions are inside, so that their sums overlap
        for cell in range(i, n * size, size):
            ladders[cell] = ladders[cell] + ladders[cell - 1] if i < n else real(ladders, INF)


@helper
def drawn_order(work: Work, ladders: Pointer, key: int, spare: Pointer, order: Pointer) -> None:
    """The paper's rounding for one box."""
    n, size, turns, draws = work.n, work.size, spare, at(spare, work.size)
    for i in range(0, size, LANES):
        store(turns, i, uniform_lanes(spare, key, 2 * n + i))
    for i in range(0, 2 * size, LANES):
        store(draws, i, uniform_lanes(spare, key, i))
    for turn in range(2 * n - 1, -1, -1):  # backwards, so that a box keeps its first turn
        ladder, box = at(ladders, turn // 2 * size), 0
        for i in range(0, size, LANES):
            box += count(load(ladder, i) < draws[turn] * ladder[n - 1])
        turns[min(box, n - 1)] = turn - 2 * n
    argsort(turns, n, draws, order)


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
