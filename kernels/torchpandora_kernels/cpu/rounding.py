"""From a [positions, boxes] workspace to an order. Twins of `torchpandora.rounding`."""

import math

import numpy as np

from .rows import INF, argsort, fill
from .runtime import helper
from .simd import (
    GOLDEN,
    LANES,
    MIXERS,
    Pointer,
    at,
    bits,
    fma,
    hmax,
    hmin,
    load,
    lowest_bit,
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
from .workspace import parts

_GOLDEN, _MIX_1, _MIX_2 = (np.uint64(word) for word in (GOLDEN, *MIXERS))


@helper
def derive(key: int, counter: int) -> int:
    z = np.uint64(key) + np.uint64(counter + 1) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * _MIX_1
    z = (z ^ (z >> np.uint64(27))) * _MIX_2
    return np.int64(z ^ (z >> np.uint64(31)))  # type: ignore[return-value]


@helper
def unit(key: int) -> float:
    return (np.float32(np.int32((key >> 41) & 0x7FFFFF)) + np.float32(0.5)) * np.float32(2.0**-23)  # type: ignore[return-value]


@helper
def poisson_tables(tables: Pointer, size: int) -> None:
    """Over positions (a, a+1], half the integrated rate grows by X_a tables[a] + x_{a+1} tables[size+a]."""
    for a in range(size):
        span = math.log1p(1 / a) if a else 0.0
        tables[a], tables[size + a] = span, 1 - a * span


@helper
def poisson_order(
    work: Pointer,
    n: int,
    size: int,
    reach: int,
    key: int,
    tables: Pointer,
    spare: Pointer,
    order: Pointer,
    limits: Pointer,
) -> int:
    """The order of arrival, and the balanced stop's limit on the price after each opening.

    With `reach` < n only that many positions are read, and only the boxes that arrive by time 2 `reach` are
    placed; their number is returned. The last limit is then a lower bound.
    """
    _, matrix, u, v = parts(work, size)
    arrival, zero = spare, splat(v, 0)
    for i in range(0, size, LANES):
        # Everything is in units of this box's scaling v, which saves a product for each cell.
        target = vlog(uniform_lanes(v, key, i)) * -0.5 / load(v, i)
        mass, rate, a, x, mass_before, rate_before = zero, zero, zero - 1, zero, zero, zero
        for t in range(reach):
            cell, waiting = load(matrix, t * size + i) * u[t], rate < target
            a, x = where(waiting, a + 1, a), where(waiting, cell, x)
            mass_before, rate_before = where(waiting, mass, mass_before), where(waiting, rate, rate_before)
            rate += fma(mass, tables[t], cell * tables[size + t])
            mass += cell
        beyond = rate < target
        if reach < n and not bits(rate >= target):
            store(arrival, i, splat(v, INF))
            continue
        rest, curve = target - rate_before, x * a
        y = 2 * rest / vmax(mass_before + vsqrt(mass_before * mass_before + 2 * curve * rest), 1e-30)
        y = vmin(y, 0.7)
        for _ in range(2):
            grown = vexp(y) - 1
            miss = curve * (grown - y) + mass_before * y - rest
            y = vmin(vmax(y - miss / vmax(curve * grown + mass_before, 1e-30), 0), 0.7)
        time = where(beyond, splat(v, n), a) * vexp(where(beyond, (target - rate) * load(v, i), y))
        time = 2 * where(beyond | (a > 0), time, rest / vmax(x, 1e-30))
        store(arrival, i, where(beyond, INF, time) if reach < n else time)
    placed, boxes = n, at(spare, 2 * size)
    if reach < n:
        placed = 0
        for i in range(0, size, LANES):
            word = bits(load(arrival, i) < 2 * reach)
            while word:
                boxes[placed], arrival[placed] = i + lowest_bit(word), arrival[i + lowest_bit(word)]
                placed, word = placed + 1, word & (word - 1)
    argsort(arrival, placed, at(spare, size), order)
    for j in range(placed):
        limits[j] = (
            arrival[order[j + 1]] - real(v, 1) if j + 1 < placed else real(v, 2 * reach - 1 if reach < n else INF)
        )
        if reach < n:
            order[j] = int(boxes[order[j]])
    return placed


@helper
def cumulative_order(work: Pointer, n: int, size: int, spare: Pointer, order: Pointer) -> None:
    _, matrix, u, v = parts(work, size)
    fill(spare, size, -INF)
    for i in range(n):
        spare[i] = -1e-7 * i
    # The box placed last is struck out in registers: a scalar store would stall the next vector load.
    lanes = at(spare, size)
    for i in range(size):
        lanes[i] = i
    placed = real(v, -1)
    for t in range(n):
        top, box = splat(v, -INF), splat(v, 0)
        for i in range(0, size, LANES):
            mass = fma(load(matrix, t * size + i) * load(v, i), u[t], load(spare, i))
            mass = where(load(lanes, i) == placed, -INF, mass)
            store(spare, i, mass)
            top, box = vmax(top, mass), where(mass > top, load(lanes, i), box)
        placed = hmin(where(top >= hmax(top), box, INF))
        order[t] = int(placed)


@helper
def phased_order(work: Pointer, n: int, size: int, key: int, spare: Pointer, order: Pointer) -> None:
    """The paper's rounding for k boxes."""
    _, matrix, u, v = parts(work, size)
    for i in range(0, size, LANES):
        mass = mean = phase = splat(v, 0)
        closed, end = mass + 1, 2
        for t in range(n):
            cell = load(matrix, t * size + i) * u[t] * load(v, i)
            mass, mean = mass + cell, fma(cell, t, mean)
            if t + 1 == min(end, n):
                closed, end = closed * (1 - vmin(mass * 8, 1)), 2 * end
                phase = where(1 - closed < uniform_lanes(v, key, i), phase + 1, phase)
        store(spare, i, phase * (n + 1) + vceil(mean * 1024 - 0.5) / 1024)
    argsort(spare, n, at(spare, size), order)
