"""Twins of `torchpandora.rounding`. The round kernel calls these with a box to a lane, and the others with a sample.

They read rows of SLOTS for each box: `mass` is X, and `rate` half of the integrated Poisson rate. `table` is the
timeline's, with rows of the same length.
"""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ... import constants
from ...arguments import Plan, Timeline, offer
from ..support import kinds
from ..support.entry import kernel
from ..support.groups import across, along, next_turn, only
from ..support.known import BEND_LIMIT, DRAWN, INF, POISSON, START, TIME, WIDTH
from ..support.launch import LANES, ROW, Shape, lanes_shape, launch, row_shape, stride_of
from ..support.vectors import count_within, derive, first_largest, log_of_draw, unit


class Tables(NamedTuple):
    """x [N, R or 1, boxes, slots], as it is read here."""

    mass: kinds.Reals
    rate: kinds.Reals
    table: kinds.Reals
    least: tl.float64
    total: tl.float64
    n: tl.int32
    slots: tl.int32
    sharing: tl.int64  # how many samples, of all its rounds, are drawn from one x

    @classmethod
    def of(cls, x: Tensor, timeline: Timeline, sharing: int) -> "Tables":
        n, slots = timeline.shape
        padding = 0, row_length(slots) - slots
        x, table = (torch.nn.functional.pad(part, padding) for part in (x, timeline.slots))
        mass = x.cumsum(-1)
        rate = ((mass - x) * table[constants.SPAN] + x * table[constants.BEND]).cumsum(-1)
        return cls(mass, rate, table, timeline.least, timeline.edges[-1], n, slots, sharing)


def row_length(slots: int) -> int:
    return max(16, triton.next_power_of_2(slots))


@triton.jit
def arrival_time(
    mass: tl.tensor,
    rate: tl.tensor,
    table: tl.tensor,
    total: tl.tensor,
    draw: tl.tensor,
    slots: tl.tensor,
    SLOTS: tl.constexpr,
) -> Any:
    """Of the box whose rows are at `mass` and `rate`."""
    target = -0.5 * log_of_draw(draw)
    slot = tl.minimum(count_within(rate, -0.0, target, SLOTS), slots)  # a compiler may drop + −0, but not + 0
    inside = slot < slots
    rest = tl.maximum(target - tl.load(rate + slot - 1, slot > 0, 0.0), 0.0)
    before = tl.load(mass + slot - 1, slot > 0, 0.0)
    start = tl.where(inside, tl.load(table + START * SLOTS + slot, inside), total)
    share = tl.maximum(tl.load(mass + slot, inside, 0.0) - before, 0.0)
    density = share / tl.load(table + WIDTH * SLOTS + slot, inside, 1.0)
    curve = density * start
    y = tl.minimum(2.0 * rest / tl.maximum(before + tl.sqrt(before * before + 2.0 * curve * rest), 1e-30), BEND_LIMIT)
    for _ in tl.static_range(2):
        grown = tl.exp(y) - 1.0
        miss = curve * (grown - y) + before * y - rest
        y -= miss / tl.maximum(curve * grown + before, 1e-30)
    y = tl.minimum(tl.maximum(y, 0.0), BEND_LIMIT)  # the steps come from above, so only rounding can leave this range
    return 2.0 * tl.where(slot > 0, start * tl.exp(tl.where(inside, y, rest)), rest / tl.maximum(density, 1e-30))


@triton.jit
def store_poisson(
    time: tl.tensor,
    place: tl.tensor,
    least: tl.tensor,
    order: tl.tensor,
    limits: tl.tensor,
    n: tl.tensor,
    BOXES: tl.constexpr,
) -> None:
    """The order of arrival. Each arrival sets the limit of the one before it, and the first that of the last."""
    box = across(BOXES, order)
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
    box = across(BOXES, mass)
    placed, used = tl.zeros(mass.shape, tl.int32), tl.zeros(mass.shape, tilt.dtype)
    handicap, places = used + tl.where(box < n, tilt * box.to(tilt.dtype), INF), placed + box
    for slot in range(slots):
        column = tl.minimum(slot, slots - 2)
        held = tl.load(mass + box * SLOTS + column, (column >= 0) & (box < n), 0.0)
        end = tl.load(table + START * SLOTS + slot + 1, slot + 1 < slots, INF)
        going = (used < end) & (placed < n)
        turn = next_turn(0, going)
        while turn > 0:
            best = first_largest(held - handicap)
            chosen = box == only(going, best, best * 0 - 1)
            places, handicap = tl.where(chosen, placed, places), tl.where(chosen, INF, handicap)
            placed, used = only(going, placed + 1, placed), used + tl.load(costs + best, going & (best < n), 0.0)
            going = (used < end) & (placed < n)
            turn = next_turn(turn, going)
    tl.store(out + places, box, box < n)


@triton.jit
def first_turns(mass: tl.tensor, key: tl.tensor, n: tl.tensor, BOXES: tl.constexpr, SLOTS: tl.constexpr) -> Any:
    """The paper's rounding for one box: each box's first turn, counted from −2n, or a uniform draw if it has none."""
    real: tl.constexpr = mass.dtype.element_ty
    # A scan goes through shared memory, of which a small card has 64 KiB.
    PIECE: tl.constexpr = 4096 // BOXES if real == tl.float64 and SLOTS * BOXES > 4096 else SLOTS
    box = along(BOXES, mass)
    first = tl.zeros((box + mass).shape, tl.int32)
    for start in tl.static_range(0, SLOTS, PIECE):
        position = start + along(PIECE, mass)
        ladders = tl.cumsum(tl.load(mass + (box[:, None] * SLOTS + position[None, :])), 0)
        tops, counted = tl.max(ladders, 0), box[:, None] < n - 1
        turns = tl.zeros(ladders.shape, tl.int32)
        for second in tl.static_range(1, -1, -1):
            turn = 2 * position + second
            drawn = tl.sum((counted & (ladders < (unit(derive(key, turn), real) * tops)[None, :])).to(tl.int32), 0)
            turns = tl.where(drawn[None, :] == box[:, None], (turn - 2 * n)[None, :], turns)
        first = tl.minimum(first, tl.min(turns, 1))
    return tl.where(first < 0, first.to(real), unit(derive(key, 2 * n + box), real))


@triton.jit
def phase_time(
    mass: tl.tensor,
    table: tl.tensor,
    gates: tl.tensor,
    total: tl.tensor,
    draw: tl.tensor,
    slots: tl.tensor,
    SLOTS: tl.constexpr,
) -> Any:
    """A number that sorts the box whose row is at `mass` by its phase, and then by its mean time."""
    before, mean, phase, closed = 0 * draw, 0 * draw, 0 * draw, 0 * draw + 1
    for slot in range(slots):
        held, gate = tl.load(mass + slot), tl.load(gates + slot)
        mean += (held - before) * (tl.load(table + TIME * SLOTS + slot) - tl.load(table + TIME * SLOTS))
        before, closed = held, closed * (1 - tl.minimum(gate * held, 1.0))
        phase += tl.where(1 - closed < draw, (gate > 0).to(gate.dtype), 0.0)
    return phase * (total + 1) + tl.ceil(mean * 1024 - 0.5) / 1024


@kernel
def round_kernel(
    x: Tables,
    keys: kinds.Longs,
    gates: kinds.Reals,
    scratch: kinds.Reals,
    orders: kinds.Ints,
    limits: kinds.Reals,
    count: tl.int64,
    samples: tl.int32,
    KIND: tl.constexpr,
    SLOTS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """A random rounding gives each box a time, and sorts by it. For DRAWN, `x.rate` holds the ladders."""
    real: tl.constexpr = x.mass.dtype.element_ty
    flat, n = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES), x.n
    live, flat = flat < count, tl.minimum(flat, count - 1)
    key, rows = derive(tl.load(keys + flat // samples), flat % samples), flat // x.sharing * n * SLOTS
    mass, rate, total = x.mass + rows, x.rate + rows, tl.full([], x.total, real)
    times = scratch + tl.program_id(0).to(tl.int64) * n * LANES + tl.arange(0, LANES)
    for i in range(n):
        if KIND == POISSON:
            time = arrival_time(
                mass + i * SLOTS, rate + i * SLOTS, x.table, total, unit(derive(key, i), real), x.slots, SLOTS
            )
        elif KIND == DRAWN:
            time = unit(derive(key, 2 * n + i), real)
        else:
            time = phase_time(mass + i * SLOTS, x.table, gates, total, unit(derive(key, i), real), x.slots, SLOTS)
        tl.store(times + i * LANES, time)
    if KIND == DRAWN:
        for left in range(2 * n):  # backwards, so that a box keeps its first turn
            turn = 2 * n - 1 - left
            ladder = rate + turn // 2 * SLOTS
            box = count_within(ladder, 0.0, unit(derive(key, turn), real) * tl.load(ladder + n - 1), SLOTS)
            tl.store(times + tl.minimum(box, n - 1) * LANES, (turn - 2 * n).to(real))
    for i in range(n):
        time, place = tl.load(times + i * LANES), tl.zeros([LANES], tl.int32)
        for j in tl.range(i, loop_unroll_factor=4):
            place += (tl.load(times + j * LANES) <= time).to(tl.int32)
        for j in tl.range(i + 1, n, loop_unroll_factor=4):
            place += (tl.load(times + j * LANES) < time).to(tl.int32)
        tl.store(orders + flat * n + place, i, live)
        if KIND == POISSON:  # see `store_poisson`
            limit = tl.where(place > 0, time - tl.full([], x.least, real), INF)
            tl.store(limits + flat * n + tl.where(place > 0, place, n) - 1, limit, live)


@kernel
def cumulative_kernel(
    x: Tables,
    costs: kinds.Reals,
    stride: tl.int32,
    tilt: tl.float64,
    rounds: tl.int32,
    orders: kinds.Ints,
    SLOTS: tl.constexpr,
    BOXES: tl.constexpr,
) -> None:
    here = tl.program_id(0).to(tl.int64)
    own, slope = costs + here // rounds * stride, tl.full([], tilt, x.mass.dtype.element_ty)
    store_cumulative(x.mass + here * x.n * SLOTS, x.table, own, slope, orders + here * x.n, x.n, x.slots, BOXES, SLOTS)


def _shape(timeline: Timeline, kind: int) -> Shape:
    n, slots = timeline.shape
    if kind != constants.CUMULATIVE:
        return lanes_shape(kind, row_length(slots))
    return row_shape(n)._replace(sizes=(row_length(slots), *row_shape(n).sizes))


def _variant(x: Tensor, keys: Tensor, samples: int, timeline: Timeline, kind: int, _: object) -> Hashable:
    return str(x.device), x.dtype, _shape(timeline, kind).sizes


@offer(lambda x, *_: max(x.shape[2:]) <= ROW, _variant)
def round_orders(x: Tensor, keys: Tensor, samples: int, timeline: Timeline, kind: int, gates: Tensor | None) -> Plan:
    n, shape = x.shape[2], _shape(timeline, kind)
    tables = Tables.of(x, timeline, keys.shape[1] // x.shape[1] * samples)
    if kind == constants.CUMULATIVE:
        orders = x.new_empty(*x.shape[:2], 1, n, dtype=torch.int32)
        costs = timeline.costs.contiguous(), stride_of(timeline.costs), timeline.tilt
        launch(cumulative_kernel, len(x) * x.shape[1], shape, tables, *costs, x.shape[1], orders)
        return Plan(orders)
    if kind == constants.DRAWN:
        ladders = tables.mass[..., :n].cumsum(-2).mT
        tables = tables._replace(
            rate=torch.nn.functional.pad(ladders, (0, row_length(n) - n), value=math.inf).contiguous()
        )
    count, poisson = keys.numel() * samples, kind == constants.POISSON
    orders, limits = (
        x.new_empty(*keys.shape, samples, n, dtype=torch.int32),
        x.new_empty(*keys.shape, samples, n * poisson),
    )
    scratch = x.new_empty(programs := triton.cdiv(count, LANES), n, LANES)
    inputs = tables, keys.contiguous(), tables.table if gates is None else gates, scratch
    launch(round_kernel, programs, shape, *inputs, orders, limits, count, samples)
    return Plan(orders, limits, constants.OWN) if poisson else Plan(orders)
