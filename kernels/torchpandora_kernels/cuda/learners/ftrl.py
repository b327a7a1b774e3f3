"""Whole stretches of FTRL rounds in one launch. Twin of `torchpandora.learners.ftrl`.

Work on the matrix is spread so that each thread has a patch of it; work on a box, such as a search along its
slots, so that each has a box. All that passes between the two, or from round to round, goes through scratch memory,
so that few registers are held at any time. A program has a group of instances if they are small, and takes a large
matrix a tile of boxes at a time.
"""

import math
from collections.abc import Hashable
from itertools import accumulate
from typing import Any, NamedTuple

import triton
import triton.language as tl

from ... import constants
from ...arguments import Followed, FtrlSettings, FtrlState, Stretch, Timeline, Wanted, offer
from ...constants import warm_sweeps
from ..problem.constraints import basis
from ..problem.inputs import Shown, in_round
from ..projection.solver import Rows, cells, far_out, solve
from ..relaxations.losses import one_box_level, relax_quota
from ..rounding.dispatch import arrival_time, first_turns, phase_time, store_cumulative, store_poisson
from ..stopping.play import prices_along
from ..support import kinds
from ..support.entry import kernel
from ..support.groups import across, along, anyone, members, only, store_record
from ..support.known import (
    BEND,
    DROP,
    GENTLE,
    INF,
    REPORTED,
    ROUNDING,
    SPAN,
    TIME,
    TOTALS,
    WIDTH,
)
from ..support.launch import CELLS, ROW, Shape, fits_a_row, fits_on_chip, has_many, launch, matrix_shape, stride_of
from ..support.vectors import block_length, derive, ranks, unit

# Before 3.7, Triton gives the lanes to the boxes however they are laid out, and 3.5 fails to compile a group.
_GROUPED = tuple(map(int, triton.__version__.split(".")[:2])) >= (3, 7)
_TILE = 4096  # cells
_REPORT = tl.constexpr((constants.RELAXED_COST, constants.GAP, constants.SWEEPS, constants.RESIDUAL))
_TOTALS = tl.constexpr((constants.COST, constants.OPENED, constants.SCENARIO_AWARE, constants.SPENT_ON_OPENINGS))


class Times(NamedTuple):
    """A `Timeline`, but for its table of slots, which is in scratch memory."""

    costs: kinds.Reals
    delays: kinds.Reals
    stride: tl.int32
    least: tl.float64
    total: tl.float64
    tilt: tl.float64
    plain: tl.int32
    slots: tl.int32

    @classmethod
    def of(cls, line: Timeline) -> "Times":
        numbers = line.least, line.edges[-1], line.tilt, line.plain, line.shape[1]
        return cls(line.costs, line.delays, stride_of(line.costs), *numbers)


class Memory(NamedTuple):
    """The state and the room to work in. See `Room`."""

    scratch: kinds.Scratch
    orders: kinds.Ints  # [instances, boxes], to spare
    step: kinds.Reals
    energy: kinds.Reals


class Outputs(NamedTuple):
    """`Followed`, and how many of each part a round has."""

    report: kinds.Reals
    played: kinds.Reals
    orders: kinds.Ints
    limits: kinds.Reals
    cumulative: kinds.Ints
    paper: kinds.Ints
    path: kinds.Scratch
    plays: tl.int32
    plans: tl.int32
    by_mass: tl.int32
    papers: tl.int32
    keep_x: tl.int32
    enough: tl.float64  # see `Wanted`


class Room(NamedTuple):
    """An instance's scratch memory. The first five are matrices."""

    logits: tl.tensor
    x: tl.tensor
    mass: tl.tensor  # X
    rate: tl.tensor  # half of the integrated Poisson rate
    pending: tl.tensor
    table: tl.tensor  # the timeline's
    a: tl.tensor
    c: tl.tensor
    spare: tl.tensor  # two vectors of boxes, and for many boxes two matrices


@triton.jit
def _room(scratch: tl.tensor, own: tl.tensor, MANY: tl.constexpr, BOXES: tl.constexpr, SLOTS: tl.constexpr) -> Any:
    size: tl.constexpr = BOXES * SLOTS
    logits = scratch + own * ((5 + 2 * MANY) * size + 3 * BOXES + 6 * SLOTS)
    table = logits + 5 * size
    a = table + 5 * SLOTS
    c = a + BOXES
    return Room(logits, logits + size, logits + 2 * size, logits + 3 * size, logits + 4 * size, table, a, c, c + SLOTS)


@triton.jit
def _publish(rows: Rows, room: Room, matrix: tl.tensor, c: tl.tensor, BOXES: tl.constexpr) -> None:
    """Store x and its running sums. `matrix` is exp L, if that has only one tile."""
    SLOTS: tl.constexpr = matrix.shape[1]
    # A row of doubles can span two warps, and a scan along it then goes through shared memory.
    ROWS: tl.constexpr = matrix.shape[0]
    TILE: tl.constexpr = 32 if ROWS > 32 and SLOTS > 64 and matrix.dtype == tl.float64 else ROWS
    slot = along(SLOTS, room.x)
    tl.debug_barrier()
    spans, bends = tl.load(room.table + SPAN * SLOTS + slot), tl.load(room.table + BEND * SLOTS + slot)
    for first in range(0, BOXES, TILE):
        box, grid = first + along(TILE, room.x), first * SLOTS + cells(TILE, SLOTS, room.x)
        share = tl.load(room.a + box) / tl.load(rows.heights + box, box < rows.n, 1.0)
        x = (matrix if TILE == BOXES else tl.exp(tl.load(room.logits + grid))) * share[:, None] * c[None, :]
        so_far = tl.cumsum(x, 1)
        tl.store(room.x + grid, x)
        tl.store(room.mass + grid, so_far)
        tl.store(room.rate + grid, tl.cumsum(so_far * spans[None, :] + x * (bends - spans)[None, :], 1))
    tl.debug_barrier()


@triton.jit
def _add_gain(rows: Rows, room: Room, first: tl.tensor, gain: tl.tensor, target: tl.tensor, factor: tl.tensor) -> Any:
    """Add factor × gain / cost to a tile of the `target`. Return the sums of x gain, and of x gain² / cost."""
    box = first + along(gain.shape[0], room.x)
    grid = first * gain.shape[1] + cells(gain.shape[0], gain.shape[1], room.x)
    rise = gain * (1 / tl.load(rows.heights + box, box < rows.n, 1.0))[:, None]
    saved = tl.load(room.x + grid) * gain
    tl.store(target + grid, tl.load(target + grid) + factor * rise)
    return tl.sum(tl.sum(saved, 0), 0), tl.sum(tl.sum(saved * rise, 0), 0)


@triton.jit
def _add_block(room: Room, step: tl.tensor, BOXES: tl.constexpr, SLOTS: tl.constexpr, TILE: tl.constexpr) -> Any:
    """Move step × what is pending into the logits. Return the largest rise of one."""
    jump = tl.zeros_like(step)
    for first in range(0, BOXES, TILE):
        grid = first * SLOTS + cells(TILE, SLOTS, step)
        rises = step * tl.load(room.pending + grid)
        tl.store(room.logits + grid, tl.load(room.logits + grid) + rises)
        tl.store(room.pending + grid, tl.zeros_like(rises))
        jump = tl.maximum(jump, tl.max(tl.max(rises, 0), 0))
    return jump


@triton.jit
def _one_box_search(values: tl.tensor, indices: tl.tensor, place: tl.tensor, enough: tl.tensor, n: tl.tensor) -> Any:
    """The last place opened and the price there, with no pass in order. The search ends before an index that is not
    below the price, or at a value that is `enough`."""
    box = across(values.shape[0], tl.min(place, 0))
    end = tl.min(tl.maximum(values, indices), 0)
    first = tl.min(tl.where((tl.maximum(values, indices) == end) & (values < INF), place, n - 1), 0)
    last = tl.maximum(first, tl.sum(((indices < end) & (box < n)).to(tl.int32), 0) - 1)
    last = tl.minimum(last, tl.min(tl.where(values <= enough, place, n), 0))
    return last, tl.min(tl.where(place <= last, values, INF), 0)


@kernel
def ftrl_kernel(
    shown: Shown,
    line: Times,
    gates: kinds.Reals,
    settings: FtrlSettings,
    warm: tl.int32,
    memory: Memory,
    out: Outputs,
    MANY: tl.constexpr,
    BOXES: tl.constexpr,
    SLOTS: tl.constexpr,
    TILE: tl.constexpr,
    GROUP: tl.constexpr,
) -> None:
    """A member past the last instance has scratch memory and outputs of its own, and is shown no round."""
    real: tl.constexpr = shown.cells.start.dtype.element_ty
    size: tl.constexpr = BOXES * SLOTS
    own = members(GROUP)
    live, instance = own < shown.instances, tl.minimum(own, shown.instances - 1)
    box, slot, n, slots, quotas = across(BOXES, own), along(SLOTS, own), shown.n, line.slots, shown.quotas
    room = _room(memory.scratch, own, MANY, BOXES, SLOTS)
    costs, delays = line.costs + instance * line.stride, line.delays + instance * line.stride
    rows, table, times, spare = Rows(room.logits, room.a, costs, n), room.table, room.table + TIME * SLOTS, room.spare
    step, energy = tl.load(memory.step + instance), tl.load(memory.energy + instance)
    least, total, zero = tl.full([], line.least, real), tl.full([], line.total, real), tl.zeros(own.shape, real)
    own_key, stale = derive(tl.load(shown.keys + instance), ROUNDING), shown.rounds > 0
    _publish(rows, room, tl.exp(tl.load(room.logits + cells(TILE, SLOTS, own))), tl.load(room.c + slot), BOXES)

    # Hoisted out of this loop, addresses and masks would fill the registers. A group shares most of them.
    for r in tl.range(shown.rounds, disable_licm=GROUP == 1):
        here, mine, key = instance * shown.rounds + r, own * shown.rounds + r, derive(own_key, shown.start + r)
        row = in_round(shown.cells, instance, r)
        for sample in range(tl.maximum(out.plays, out.plans)):
            draw = unit(derive(derive(key, sample), box), real)
            time = arrival_time(room.mass + box * SLOTS, room.rate + box * SLOTS, table, total, draw, slots, SLOTS)
            place, enough = ranks(time, spare, n, BOXES), tl.full([], out.enough, real)
            order = tl.where(out.plans > 0, out.orders + (mine * out.plans + sample) * n, memory.orders + own * n)
            stops = tl.where(out.plans > 0, out.limits + (mine * out.plans + sample) * n, spare + BOXES)
            if MANY or out.plans > 0:
                store_poisson(time, place, least, order, stops, n, BOXES)
            if out.plays > 0:  # every box costs 1 here
                if MANY:
                    tl.debug_barrier()
                    price, paid = prices_along(order, shown, instance, r, BOXES, MANY)[1], (box + 1).to(real)
                    limit = tl.maximum(tl.load(stops + box, box < n, INF), enough)
                    last = tl.min(tl.where((price <= limit) & (price < INF) & (box < n), box, n - 1), 0)
                    price_paid = tl.min(tl.where(box == last, price, INF), 0)
                else:
                    price, paid = tl.load(row + box, box < n, INF), (place + 1).to(real)
                    last, price_paid = _one_box_search(price, time - least, place, enough, n)
                totals, count = out.played + (mine * out.plays + sample) * TOTALS, (last + 1).to(real)
                store_record(totals, _TOTALS, (count + price_paid, count, tl.min(paid + price, 0), count), live)
        if TILE == BOXES:
            for sample in range(out.papers):
                if MANY:
                    draw = unit(derive(derive(key, sample), box), real)
                    turn = phase_time(room.mass + box * SLOTS, table, gates, total, draw, slots, SLOTS)
                else:
                    turn = first_turns(room.mass, derive(key, sample), n, BOXES, SLOTS)
                tl.store(out.paper + (mine * out.papers + sample) * n + ranks(turn, spare, n, BOXES), box, box < n)
        if out.by_mass != 0:
            by_mass, tilt = out.cumulative + mine * n, tl.full([], line.tilt, real)
            if stale:
                store_cumulative(room.mass, table, costs, tilt, by_mass, n, slots, BOXES, SLOTS)
            else:
                tl.debug_barrier()
                tl.store(by_mass + box, tl.load(by_mass - n + box, box < n), box < n)
        for first in range(0, BOXES * out.keep_x, TILE):
            cell = first * SLOTS + cells(TILE, SLOTS, own)
            tl.store(out.path + mine * size + cell, tl.load(room.x + cell))

        error, residual, sweeps, jump = zero, zero, zero.to(tl.int32), zero
        block = block_length(shown.start + r, settings.block)
        seen = tl.load(row + box, (box < n) & live, INF)
        if MANY:
            labels, quota = tl.load(quotas.parts + box, box < n, -1), quotas.k + here * quotas.stride
            value, chosen, dearest = basis(seen, box, labels, quota, quotas)
        else:
            seen += tl.load(delays + box, box < n, 0.0)
            value = tl.min(seen, 0)
        solvable = value < INF
        moved = solvable & (block == 1)
        if anyone(solvable):
            weight = tl.load(in_round(shown.weight, instance, r))
            # The gain goes in at the old step size; a fall of the step then shrinks it with the rest.
            target, factor = tl.where(block == 1, room.logits, room.pending), tl.where(moved, step * weight, weight)
            if MANY:
                gains = spare + 2 * BOXES
                tl.debug_barrier()
                level, error = relax_quota(
                    room.x, room.mass, gains, gains + size, times, seen, chosen, dearest, labels, quota, quotas.groups,
                    total + 1, tl.full([], settings.gap, real), settings.iterations, slots, BOXES, SLOTS,
                )  # fmt: skip
                gain = tl.load(gains + cells(BOXES, SLOTS, own))
                value, top, squares = value + level, tl.max(gain), _add_gain(rows, room, 0, gain, target, factor)[1]
            else:
                excess = tl.minimum(seen - only(solvable, value, zero), total)
                level = one_box_level(room.mass, times, excess, line.plain, slots, BOXES, SLOTS)
                saved, squares, top = zero, zero, level - tl.load(times)
                tl.debug_barrier()
                tl.store(spare + box, only(solvable, level - excess, zero))
                tl.debug_barrier()
                for first in range(0, BOXES, TILE):
                    reach = tl.load(spare + first + along(TILE, own))
                    gain = tl.maximum(reach[:, None] - tl.load(times + slot)[None, :], 0.0)
                    once, twice = _add_gain(rows, room, first, gain, target, factor)
                    saved, squares = saved + once, squares + twice
                value += level - saved
            energy = only(solvable, energy + block * weight * weight * tl.maximum(squares, top * top / total), energy)
            jump = step * weight * top / least
        if (block > 1) & (((shown.start + r + 1) & (block - 1)) == 0):
            jump = _add_block(room, step, BOXES, SLOTS, TILE)
            moved = jump > 0
        stale = anyone(moved)
        if stale:
            goal = tl.full([], settings.boost, real) / tl.sqrt(energy)
            following = tl.where(moved & (goal > 0) & (goal < step * DROP), goal, step)
            c, widths = tl.load(room.c + slot), tl.load(table + WIDTH * SLOTS + slot)
            folded, due = (following < step) | (jump > GENTLE), (jump > 1) | ((shown.start + r + 1) % 8 == 0)
            if anyone(due):
                folded |= due & (far_out(tl.load(room.a + box)) | far_out(c))
            scale, step = tl.where(moved & folded, following / step, 0.0), following
            tol, budget = tl.full([], settings.tol, real), settings.sweeps
            matrix, c, residual, sweeps = solve(
                rows, c, widths, scale, tol, tl.minimum(warm, budget), budget, moved, BOXES, TILE
            )
            tl.store(room.c + slot, c)
            _publish(rows, room, matrix, c, BOXES)
        store_record(out.report + REPORTED * mine, _REPORT, (value, error, sweeps.to(real), residual), live)

    tl.debug_barrier()
    tl.store(memory.step + instance, step, live)
    tl.store(memory.energy + instance, energy, live)


def shape_for(n: int, slots: int, many: bool, double: bool = False) -> Shape:
    """For one box, small matrices go in groups, and large ones in tiles. The sizes are those of `ftrl_kernel`."""
    boxes, columns = (max(8, triton.next_power_of_2(size)) for size in (n, slots))
    if _GROUPED and not many and max(boxes, columns) <= 16:
        return Shape((many, boxes, columns, boxes, 128 // max(boxes, columns)), 1)
    whole = matrix_shape(n, slots)
    boxes, columns = whole.sizes
    if many or boxes * columns <= CELLS:
        # Left to itself, a small matrix takes registers that save it little, and fewer programs fit a processor.
        registers = 255 if double or boxes * columns > 4096 else 128 if boxes * columns <= 256 else 168
        return Shape((many, boxes, columns, boxes, 1), whole.warps, registers)
    return Shape((many, boxes, columns, _TILE // columns, 1), _TILE // 512)


def _shape(stretch: Stretch) -> Shape:
    return shape_for(*stretch.timeline.shape, has_many(stretch), stretch.values.itemsize > 4)


def _accepts(state: FtrlState, stretch: Stretch, settings: FtrlSettings, wanted: Wanted) -> bool:
    if not fits_a_row(stretch):
        return False
    _, boxes, columns, tile, _ = _shape(stretch).sizes
    return fits_on_chip(*stretch.timeline.shape) if tile == boxes else columns <= ROW and not wanted.drawn


def _variant(state: FtrlState, stretch: Stretch, settings: FtrlSettings, wanted: Wanted) -> Hashable:
    outputs = tuple(
        name
        for name, asked in wanted._replace(lazy=False)._asdict().items()
        if asked is not False and asked is not None
    )
    return str(state.logits.device), state.logits.dtype, _shape(stretch).sizes, outputs


@offer(_accepts, _variant)
def follow_leader(state: FtrlState, stretch: Stretch, settings: FtrlSettings, wanted: Wanted) -> Followed:
    values, line, shape = stretch.values, stretch.timeline, _shape(stretch)
    (instances, n, slots), (many, boxes, columns, _, group) = state.logits.shape, shape.sizes
    programs = triton.cdiv(instances, group)
    out = Followed.empty(stretch, wanted._replace(x=False), programs * group)
    out = out._replace(x=values.new_empty(programs * group, values.shape[1], boxes * wanted.x, columns))
    # The state goes into its padded places, as `_room` lays them out.
    size = boxes * columns
    scratch = values.new_zeros(programs * group, (5 + 2 * many) * size + 3 * boxes + 6 * columns)
    ends = list(accumulate([size, 3 * size, size, 5 * columns, boxes, columns]))
    logits, _, pending, table, a, c, _ = scratch.tensor_split(ends, 1)
    logits, table = logits.unflatten(1, (boxes, columns)).fill_(-math.inf), table.unflatten(1, (5, columns))
    table[:, constants.TIME], table[..., :slots] = math.inf, line.slots
    places = [(logits[:instances, :n, :slots], state.logits), (c.fill_(1)[:instances, :slots], state.slot_scalings)]
    places.append((a[:instances, :n], state.box_scalings))
    if settings.block > 1:
        places.append((pending.unflatten(1, (boxes, columns))[:instances, :n, :slots], state.pending))
    for place, part in places:
        place.copy_(part)

    gates = line.costs if wanted.gates is None else wanted.gates
    settings = settings._replace(boost=settings.boost * math.sqrt(line.edges[-1] * math.log(n)))
    memory = Memory(scratch, out.order.new_empty(programs * group, n), state.step, state.energy)
    counts = [part.shape[2] for part in (out.played.packed, out.order, out.cumulative, out.paper)]
    outputs = Outputs._make([*out, *counts, wanted.x, wanted.enough])
    inputs = Shown.of(stretch), Times.of(line), gates, settings, warm_sweeps(n)
    launch(ftrl_kernel, programs, shape, *inputs, memory, outputs)
    for place, part in places:
        part.copy_(place)
    return Followed._make(part[:instances] for part in out._replace(x=out.x[..., :n, :slots]))
