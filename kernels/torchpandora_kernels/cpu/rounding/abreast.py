"""The roundings of sixteen x side by side. See `projection.abreast`.

`mass` is X, [n, n], with no padding. A result has a vector of lanes for each box.
"""

import math

from ...constants import BEND, SPAN, TIME
from ..problem.randomness import uniform_of_each
from ..projection.abreast import Abreast, cell_of
from ..projection.workspace import Times
from ..support.compiler import helper
from ..support.rows import INF
from ..support.simd import LANES, Pointer, at, fma, load, real, splat, store, vexp, vlog, vmax, where
from .orders import grown, log_time_in_slot


@helper
def accumulate(all_of: Abreast, mass: Pointer) -> None:
    length = all_of.n * LANES
    for i in range(all_of.n):
        row, a, total = at(all_of.matrix, cell_of(all_of, i, 0)), load(all_of.a, i * LANES), splat(mass, 0)
        for t in range(0, length, LANES):
            total = fma(load(row, t) * a, load(all_of.c, t), total)
            store(mass, i * length + t, total)


@helper
def arrival_times(mass: Pointer, n: int, line: Times, keys: Pointer, spare: Pointer, times: Pointer) -> None:
    """Poisson's. It takes five vectors to `spare`. Short loops let the processor overlap the boxes."""
    length, zero = n * LANES, splat(mass, 0)
    befores, densities, starts, ys, table = (
        spare,
        at(spare, length),
        at(spare, 2 * length),
        at(spare, 3 * length),
        at(spare, 4 * length),
    )
    for t in range(n):  # what a position's X adds to half the integrated rate at its own end, and at later ones
        following = line.slots[SPAN, t + 1] - line.slots[BEND, t + 1] if t + 1 < n else 0
        table[2 * t], table[2 * t + 1] = line.slots[BEND, t], line.slots[BEND, t] + following
    for i in range(n):
        store(times, i * LANES, vlog(uniform_of_each(mass, keys, i)) * -0.5)
    for i in range(0, length, LANES):
        row, target = at(mass, i * n), load(times, i)
        earlier = start = before = rate_before = zero
        after = load(row, 0)
        for t in range(n):
            held = load(row, t * LANES)
            rate, earlier = fma(held, table[2 * t], earlier), fma(held, table[2 * t + 1], earlier)
            past = rate < target
            rate_before, before, start = (
                where(past, rate, rate_before),
                where(past, held, before),
                where(past, line.slots[TIME, t], start),
            )
            after = where(past, load(row, (t + 1) * LANES), after)
        store(times, i, target - rate_before)
        store(befores, i, before)
        store(densities, i, vmax(after - before, 0))
        store(starts, i, start)
    for i in range(0, length, LANES):
        store(ys, i, log_time_in_slot(load(times, i), load(befores, i), load(densities, i) * load(starts, i)))
    for i in range(0, length, LANES):
        rest, start = load(times, i), load(starts, i)
        inside = where(start > 0, fma(grown(load(ys, i)), start, start), rest / vmax(load(densities, i), 1e-30))
        store(times, i, 2 * where(start < n, inside, vexp(rest) * n))


@helper
def first_turns(mass: Pointer, n: int, keys: Pointer, spare: Pointer, turns: Pointer) -> None:
    """The paper's rounding: each box's first turn, counted from −2n, or a uniform draw if it has none."""
    length, zero = n * LANES, splat(mass, 0)
    for i in range(n):
        store(turns, i * LANES, uniform_of_each(mass, keys, 2 * n + i))
    for t in range(n - 1, -1, -1):  # backwards, so that a box keeps its first turn
        total, turn = zero, real(mass, 2 * (t - n))
        for i in range(0, length, LANES):
            total += load(mass, i * n + t * LANES)
            store(spare, i, total)
        store(spare, length - LANES, zero + INF)
        first, second = uniform_of_each(mass, keys, 2 * t) * total, uniform_of_each(mass, keys, 2 * t + 1) * total
        for i in range(0, length, LANES):
            by_first, by_second = load(spare, i) >= first, load(spare, i) >= second
            store(turns, i, where(by_first, turn, where(by_second, turn + real(mass, 1), load(turns, i))))
            first, second = where(by_first, math.nan, first), where(by_second, math.nan, second)  # each draws one box


@helper
def places_by(keys: Pointer, n: int, places: Pointer) -> None:
    """Each box's place in the stable ascending order. Each pair is compared once."""
    for i in range(n):
        store(places, i * LANES, splat(keys, 0))
    for i in range(0, n * LANES, LANES):
        own, overtaken = load(keys, i), splat(keys, 0)
        for j in range(0, i, LANES):
            ahead = where(own < load(keys, j), splat(keys, 1), 0)
            store(places, j, load(places, j) + ahead)
            overtaken += ahead
        store(places, i, i // LANES - overtaken)


@helper
def cumulative_orders(mass: Pointer, n: int, tilt: float, spare: Pointer, orders: Pointer) -> None:
    """`orders` gets n whole numbers for each lane."""
    length, last = n * LANES, splat(mass, -1)
    for i in range(n):
        store(spare, i * LANES, splat(mass, tilt * i))
    for t in range(n):
        top, box, number, column = splat(mass, -INF), splat(mass, 0), splat(mass, 0), min(t, n - 2) * LANES
        for i in range(0, length, LANES):
            handicap = where(last == number, INF, load(spare, i))
            store(spare, i, handicap)
            held = load(mass, i * n + column) - handicap
            top, box, number = vmax(held, top), where(held > top, number, box), number + 1
        last = box
        store(spare, length, box)
        for lane in range(LANES):
            orders[lane * n + t] = int(spare[length + lane])
