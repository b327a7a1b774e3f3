"""From a [positions, boxes] workspace to an order. Twins of `torchpandora.rounding`."""

import math

import numpy as np

from .projection import parts
from .rows import INF, argsort, fill
from .runtime import helper
from .simd import (
    LANES,
    Pointer,
    at,
    bits,
    fma,
    hmax,
    load,
    lowest_bit,
    real,
    splat,
    store,
    vexp,
    vlog,
    vmax,
    vmin,
    vsqrt,
    where,
)

_GOLDEN, _MIX_1, _MIX_2 = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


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
    work: Pointer, n: int, size: int, key: int, tables: Pointer, spare: Pointer, order: Pointer, limits: Pointer
) -> None:
    """The order of arrival, and the balanced stop's limit on the price after each opening."""
    _, matrix, u, v = parts(work, size)
    arrival, zero = spare, splat(v, 0)
    for i in range(size):
        arrival[i] = unit(derive(key, i))
    for i in range(0, size, LANES):
        # Everything is in units of this box's scaling v, which saves a product for each cell.
        target = vlog(load(arrival, i)) * -0.5 / load(v, i)
        mass, rate, a, x, mass_before, rate_before = zero, zero, zero - 1, zero, zero, zero
        for t in range(n):
            cell, waiting = load(matrix, t * size + i) * u[t], rate < target
            a, x = where(waiting, a + 1, a), where(waiting, cell, x)
            mass_before, rate_before = where(waiting, mass, mass_before), where(waiting, rate, rate_before)
            rate += fma(mass, tables[t], cell * tables[size + t])
            mass += cell
        rest, curve = target - rate_before, x * a
        y = 2 * rest / vmax(mass_before + vsqrt(mass_before * mass_before + 2 * curve * rest), 1e-30)
        y = vmin(y, 0.7)
        for _ in range(2):
            grown = vexp(y) - 1
            miss = curve * (grown - y) + mass_before * y - rest
            y = vmin(vmax(y - miss / vmax(curve * grown + mass_before, 1e-30), 0), 0.7)
        beyond = rate < target
        time = where(beyond, splat(v, n), a) * vexp(where(beyond, (target - rate) * load(v, i), y))
        store(arrival, i, 2 * where(beyond | (a > 0), time, rest / vmax(x, 1e-30)))
    argsort(arrival, n, at(spare, size), order)
    for j in range(n - 1):
        limits[j] = arrival[order[j + 1]] - real(v, 1)
    limits[n - 1] = INF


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
    placed = -1
    for t in range(n):
        top = splat(v, -INF)
        for i in range(0, size, LANES):
            mass = fma(load(matrix, t * size + i) * load(v, i), u[t], load(spare, i))
            mass = where((load(lanes, i) >= placed) & (load(lanes, i) <= placed), -INF, mass)
            store(spare, i, mass)
            top = vmax(top, mass)
        most = hmax(top)
        for i in range(0, size, LANES):
            word = bits(load(spare, i) >= most)
            if word:
                placed = i + lowest_bit(word)
                break
        order[t] = placed
