"""Whole stretches of FTRL rounds in one launch, one instance to a program. Twin of `torchpandora.learners.ftrl`.

Work on the matrix is spread so that each thread has a patch of it; work on a box, such as a search along its
slots, so that each has a box. All that passes between the two, or from round to round, goes through scratch memory,
so that few registers are held at any time.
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
from ..problem.inputs import Shown
from ..projection.solver import cells, far_out, solve
from ..relaxations.losses import one_box_level, relax_quota
from ..rounding.dispatch import arrival_time, phase_time, store_cumulative, store_poisson
from ..stopping.play import opening, settle, store_totals
from ..support import kinds
from ..support.entry import kernel
from ..support.known import (
    BEND,
    DROP,
    GAP,
    GENTLE,
    INF,
    RELAXED_COST,
    REPORTED,
    RESIDUAL,
    ROUNDING,
    SPAN,
    SWEEPS,
    TIME,
    TINY,
    TOTALS,
    WIDTH,
)
from ..support.launch import Shape, fits_on_chip, launch, matrix_shape, stride_of
from ..support.vectors import block_length, derive, ranks, unit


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
    """The state and the room to work in. See `_places`."""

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
    phased: kinds.Ints
    path: kinds.Scratch
    plays: tl.int32
    plans: tl.int32
    by_mass: tl.int32
    phases: tl.int32
    keep_x: tl.int32
    enough: tl.float64  # see `Wanted`


@triton.jit
def _places(scratch: tl.tensor, BOXES: tl.constexpr, SLOTS: tl.constexpr) -> Any:
    """In an instance's scratch: the logits, x, X, the Poisson rates, the timeline, a and c, and room to spare.

    The pending gains follow the rates.
    """
    size: tl.constexpr = BOXES * SLOTS
    table = scratch + 5 * size
    scales = table + 5 * SLOTS
    return scratch, scratch + size, scratch + 2 * size, scratch + 3 * size, table, scales, scales + BOXES + SLOTS


@triton.jit
def _publish(
    scratch: tl.tensor,
    matrix: tl.tensor,
    a: tl.tensor,
    c: tl.tensor,
    cost: tl.tensor,
    BOXES: tl.constexpr,
    SLOTS: tl.constexpr,
) -> None:
    """Store the scalings of exp L, and from them x and its running sums."""
    _logits, held, mass, rate, table, scales, _spare = _places(scratch, BOXES, SLOTS)
    slot, grid, x = (
        tl.arange(0, SLOTS),
        cells(BOXES, SLOTS),
        matrix * (a / tl.maximum(cost, TINY))[:, None] * c[None, :],
    )
    so_far, spans, bends = tl.cumsum(x, 1), tl.load(table + SPAN * SLOTS + slot), tl.load(table + BEND * SLOTS + slot)
    tl.debug_barrier()
    tl.store(scales + tl.arange(0, BOXES), a)
    tl.store(scales + BOXES + slot, c)
    tl.store(held + grid, x)
    tl.store(mass + grid, so_far)
    tl.store(rate + grid, tl.cumsum((so_far - x) * spans[None, :] + x * bends[None, :], 1))
    tl.debug_barrier()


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
) -> None:
    real: tl.constexpr = shown.cells.dtype.element_ty
    size: tl.constexpr = BOXES * SLOTS
    instance, box, slot = tl.program_id(0).to(tl.int64), tl.arange(0, BOXES), tl.arange(0, SLOTS)
    n, slots, quotas = shown.n, line.slots, shown.quotas
    own = memory.scratch + instance * ((5 + 2 * MANY) * size + 3 * BOXES + 6 * SLOTS)
    store, held, mass, rate, table, scales, spare = _places(own, BOXES, SLOTS)
    costs, delays = line.costs + instance * line.stride, line.delays + instance * line.stride
    times, grid, pending = table + TIME * SLOTS, cells(BOXES, SLOTS), rate + size
    first_a, first_c = tl.load(scales + box), tl.load(scales + BOXES + slot)
    _publish(own, tl.exp(tl.load(store + grid)), first_a, first_c, tl.load(costs + box, box < n, 0.0), BOXES, SLOTS)
    step, energy = tl.load(memory.step + instance), tl.load(memory.energy + instance)
    least, total = tl.full([], line.least, real), tl.full([], line.total, real)
    own_key, moved = derive(tl.load(shown.keys + instance), ROUNDING), shown.rounds > 0

    # Hoisted out of this loop, addresses and masks would fill the registers of a larger matrix.
    for r in tl.range(shown.rounds, disable_licm=BOXES > 16):
        here, key = instance * shown.rounds + r, derive(own_key, shown.start + r)
        row, quota = shown.cells + here * n, quotas.k + here * quotas.stride
        for sample in range(tl.maximum(out.plays, out.plans)):
            order = tl.where(out.plans > 0, out.orders + (here * out.plans + sample) * n, memory.orders + instance * n)
            stops = tl.where(out.plans > 0, out.limits + (here * out.plans + sample) * n, spare + BOXES)
            draw = unit(derive(derive(key, sample), box), real)
            time = arrival_time(mass + box * SLOTS, rate + box * SLOTS, table, total, draw, slots, SLOTS)
            store_poisson(time, least, spare, order, stops, n, BOXES)
            if out.plays > 0:
                tl.debug_barrier()
                # Every box costs 1 here.
                price, paid = opening(order, shown, here, costs, BOXES, MANY)[1], (box + 1).to(real)
                limit = tl.maximum(tl.load(stops + box, box < n, INF), tl.full([], out.enough, real))
                paying, last = settle(price, paid, limit, n, BOXES)
                count = (last + 1).to(real)
                store_totals(out.played + (here * out.plays + sample) * TOTALS, paying, count, paid + price, count)
        if MANY:
            for sample in range(out.phases):
                draw = unit(derive(derive(key, sample), box), real)
                place = ranks(phase_time(mass + box * SLOTS, table, gates, total, draw, slots, SLOTS), spare, n, BOXES)
                tl.store(out.phased + (here * out.phases + sample) * n + place, box, box < n)
        if out.by_mass != 0:
            by_mass = out.cumulative + here * n
            if moved:
                store_cumulative(mass, table, costs, tl.full([], line.tilt, real), by_mass, n, slots, BOXES, SLOTS)
            else:
                tl.debug_barrier()
                tl.store(by_mass + box, tl.load(by_mass - n + box, box < n), box < n)
        if out.keep_x != 0:
            tl.store(out.path + here * size + grid, tl.load(held + grid))

        error, residual, sweeps = tl.zeros([], real), tl.zeros([], real), tl.zeros([], tl.int32)
        block, jump = block_length(shown.start + r, settings.block), tl.zeros([], real)
        seen = tl.load(row + box, box < n, INF)
        if MANY:
            labels = tl.load(quotas.parts + box, box < n, -1)
            value, chosen, dearest = basis(seen, box, labels, quota, quotas.groups)
        else:
            seen += tl.load(delays + box, box < n, 0.0)
            value = tl.min(seen, 0)
        moved = (value < INF) & (block == 1)
        if value < INF:
            if MANY:
                gains = spare + 2 * BOXES
                tl.debug_barrier()
                above, error = relax_quota(
                    held, mass, gains, gains + size, times, seen, chosen, dearest, labels, quota, quotas.groups,
                    total + 1, tl.full([], settings.gap, real), settings.iterations, slots, BOXES, SLOTS,
                )  # fmt: skip
                gain, x = tl.load(gains + grid), tl.load(held + grid)
                value, top = value + above, tl.max(gain)
            else:
                excess = tl.minimum(seen - value, total)
                level = one_box_level(mass, times, excess, line.plain, slots, BOXES, SLOTS)
                gain = tl.maximum((level - excess)[:, None] - tl.load(times + slot)[None, :], 0.0)
                x = tl.load(held + grid)
                value, top = value + (level - tl.sum(x * gain)), level - tl.load(times)
            weight = tl.load(shown.weight + here)
            rise = gain * (1 / tl.maximum(tl.load(costs + box, box < n, 0.0), TINY))[:, None]
            energy += block * weight * weight * tl.maximum(tl.sum(x * gain * rise), top * top / total)
            # The gain goes in at the old step size; a fall of the step then shrinks it with the rest.
            target, jump = tl.where(moved, store, pending) + grid, step * weight * top / least
            tl.store(target, tl.load(target) + tl.where(moved, step * weight, weight) * rise)
        if (block > 1) & (((shown.start + r + 1) & (block - 1)) == 0):
            rises = step * tl.load(pending + grid)
            tl.store(store + grid, tl.load(store + grid) + rises)
            tl.store(pending + grid, tl.zeros_like(rises))
            jump = tl.max(rises)
            moved = jump > 0
        if moved:
            goal = tl.full([], settings.boost, real) / tl.sqrt(energy)
            following = tl.where((goal > 0) & (goal < step * DROP), goal, step)
            a, c = tl.load(scales + box), tl.load(scales + BOXES + slot)
            cost, widths = tl.load(costs + box, box < n, 0.0), tl.load(table + WIDTH * SLOTS + slot)
            folded = (following < step) | (jump > GENTLE)
            if (jump > 1) | ((shown.start + r + 1) % 8 == 0):
                folded |= far_out(a) | far_out(c)
            scale, step = tl.where(folded, following / step, 0.0), following
            tol, budget = tl.full([], settings.tol, real), settings.sweeps
            matrix, a, c, residual, sweeps = solve(
                store + grid, a, c, cost, widths, scale, tol, tl.minimum(warm, budget), budget
            )
            _publish(own, matrix, a, c, cost, BOXES, SLOTS)
        report = out.report + REPORTED * here
        tl.store(report + RELAXED_COST, value)
        tl.store(report + GAP, error)
        tl.store(report + SWEEPS, sweeps.to(real))
        tl.store(report + RESIDUAL, residual)

    tl.store(memory.step + instance, step)
    tl.store(memory.energy + instance, energy)


def _shape(stretch: Stretch) -> Shape:
    sizes, warps = matrix_shape(*stretch.timeline.shape)
    return Shape((stretch.quotas is not None and not stretch.quotas.one_box, *sizes), warps)


def _variant(state: FtrlState, stretch: Stretch, settings: FtrlSettings, wanted: Wanted) -> Hashable:
    outputs = tuple(
        name
        for name, asked in wanted._replace(lazy=False)._asdict().items()
        if asked is not False and asked is not None
    )
    return str(state.logits.device), state.logits.dtype, _shape(stretch).sizes, outputs


@offer(lambda state, stretch, *_: stretch.quotas is not None and fits_on_chip(*stretch.timeline.shape), _variant)
def follow_leader(state: FtrlState, stretch: Stretch, settings: FtrlSettings, wanted: Wanted) -> Followed:
    values, line, shape = stretch.values, stretch.timeline, _shape(stretch)
    (instances, n, slots), (many, boxes, columns) = state.logits.shape, shape.sizes
    out = Followed.empty(stretch, wanted._replace(x=False))
    out = out._replace(x=values.new_empty(*values.shape[:2], boxes * wanted.x, columns))
    # The state goes into its padded places, as `_places` lays them out.
    size = boxes * columns
    scratch = values.new_empty(instances, (5 + 2 * many) * size + 3 * boxes + 6 * columns)
    ends = list(accumulate([size, 3 * size, size, 5 * columns, boxes, columns]))
    logits, _, pending, table, a, c, _ = scratch.tensor_split(ends, 1)
    logits, table = logits.unflatten(1, (boxes, columns)).fill_(-math.inf), table.unflatten(1, (5, columns)).zero_()
    table[:, constants.TIME], table[..., :slots] = math.inf, line.slots
    places = [(logits[:, :n, :slots], state.logits), (c.fill_(1)[:, :slots], state.slot_scalings)]
    places.append((a.zero_()[:, :n], state.box_scalings))
    if settings.block > 1:
        places.append((pending.unflatten(1, (boxes, columns)).zero_()[:, :n, :slots], state.pending))
    for place, part in places:
        place.copy_(part)

    gates = line.costs if wanted.gates is None else wanted.gates
    settings = settings._replace(boost=settings.boost * math.sqrt(line.edges[-1] * math.log(n)))
    memory = Memory(scratch, out.order.new_empty(instances, n), state.step, state.energy)
    counts = (part.shape[2] for part in (out.played.packed, out.order, out.cumulative, out.phased, out.x))
    outputs = Outputs._make([*out, *counts, wanted.enough])
    inputs = Shown.of(stretch), Times.of(line), gates, settings, warm_sweeps(n)
    launch(ftrl_kernel, instances, shape, *inputs, memory, outputs)
    for place, part in places:
        part.copy_(place)
    return out._replace(x=out.x[..., :n, :slots])
