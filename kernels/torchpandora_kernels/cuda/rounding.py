"""Twins of `torchpandora.rounding`, one box to a lane.

They read tables [boxes, SLOTS] in scratch memory: `mass` is X, and `rate` half of the integrated Poisson rate.
`table` is the timeline's, with rows of SLOTS.
"""

from typing import Any

import triton
import triton.language as tl

from .known import BEND_LIMIT, INF, START, TIME, WIDTH
from .vectors import count_within, derive, ranks, unit


@triton.jit
def arrival_times(
    mass: tl.tensor,
    rate: tl.tensor,
    table: tl.tensor,
    total: tl.tensor,
    key: tl.tensor,
    slots: tl.tensor,
    BOXES: tl.constexpr,
    SLOTS: tl.constexpr,
) -> Any:
    box = tl.arange(0, BOXES)
    target = -0.5 * tl.log(unit(derive(key, box), total.dtype))
    slot = tl.minimum(count_within(rate + box * SLOTS, 0.0, target, SLOTS), slots)
    inside, cell = slot < slots, box * SLOTS + slot
    rest = tl.maximum(target - tl.load(rate + cell - 1, slot > 0, 0.0), 0.0)
    before = tl.load(mass + cell - 1, slot > 0, 0.0)
    start = tl.where(inside, tl.load(table + START * SLOTS + slot, inside), total)
    density = tl.maximum(tl.load(mass + cell, inside, 0.0) - before, 0.0) / tl.load(
        table + WIDTH * SLOTS + slot, inside, 1.0
    )
    curve = density * start
    y = tl.minimum(2.0 * rest / tl.maximum(before + tl.sqrt(before * before + 2.0 * curve * rest), 1e-30), BEND_LIMIT)
    for _ in tl.static_range(2):
        grown = tl.exp(y) - 1.0
        miss = curve * (grown - y) + before * y - rest
        y = tl.minimum(tl.maximum(y - miss / tl.maximum(curve * grown + before, 1e-30), 0.0), BEND_LIMIT)
    return 2.0 * tl.where(slot > 0, start * tl.exp(tl.where(inside, y, rest)), rest / tl.maximum(density, 1e-30))


@triton.jit
def store_poisson(
    time: tl.tensor,
    least: tl.tensor,
    spare: tl.tensor,
    order: tl.tensor,
    limits: tl.tensor,
    n: tl.tensor,
    BOXES: tl.constexpr,
) -> None:
    """The order of arrival. Each arrival sets the limit of the one before it, and the first that of the last."""
    box, place = tl.arange(0, BOXES), ranks(time, spare, n, BOXES)
    tl.store(order + place, box, box < n)
    tl.store(limits + tl.where(place > 0, place, n) - 1, tl.where(place > 0, time - least, INF), box < n)


@triton.jit
def store_cumulative(
    mass: tl.tensor,
    table: tl.tensor,
    costs: tl.tensor,
    tilt: tl.tensor,
    out: tl.tensor,
    n: tl.tensor,
    slots: tl.tensor,
    BOXES: tl.constexpr,
    SLOTS: tl.constexpr,
) -> None:
    box = tl.arange(0, BOXES)
    handicap, places = tl.where(box < n, tilt * box.to(tilt.dtype), INF), box
    placed, used = tl.zeros([], tl.int32), tl.zeros([], tilt.dtype)
    for slot in range(slots):
        column = tl.minimum(slot, slots - 2)
        held = tl.load(mass + box * SLOTS + column, column >= 0, 0.0)
        end = tl.load(table + START * SLOTS + slot + 1, slot + 1 < slots, INF)
        while (used < end) & (placed < n):
            best = tl.argmax(held - handicap, 0)
            places, handicap = tl.where(box == best, placed, places), tl.where(box == best, INF, handicap)
            placed, used = placed + 1, used + tl.load(costs + best, best < n, 0.0)
    tl.store(out + places, box, box < n)


@triton.jit
def store_phased(
    mass: tl.tensor,
    table: tl.tensor,
    gates: tl.tensor,
    total: tl.tensor,
    key: tl.tensor,
    spare: tl.tensor,
    out: tl.tensor,
    n: tl.tensor,
    slots: tl.tensor,
    BOXES: tl.constexpr,
    SLOTS: tl.constexpr,
) -> None:
    box = tl.arange(0, BOXES)
    draws = unit(derive(key, box), total.dtype)
    before, mean, phase, closed = 0 * draws, 0 * draws, 0 * draws, 0 * draws + 1
    for slot in range(slots):
        held, gate = tl.load(mass + box * SLOTS + slot), tl.load(gates + slot)
        mean += (held - before) * (tl.load(table + TIME * SLOTS + slot) - tl.load(table + TIME * SLOTS))
        before, closed = held, closed * (1 - tl.minimum(gate * held, 1.0))
        phase += tl.where(1 - closed < draws, (gate > 0).to(gate.dtype), 0.0)
    place = ranks(phase * (total + 1) + tl.ceil(mean * 1024 - 0.5) / 1024, spare, n, BOXES)
    tl.store(out + place, box, box < n)
