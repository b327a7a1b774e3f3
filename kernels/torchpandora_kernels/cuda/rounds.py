"""Whole stretches of FTRL rounds in one launch, one instance to a program. Twin of `torchpandora.learners.leader`.

Work on the matrix is spread so that each thread has a patch of it; work on a box, such as a search along its
slots, so that each has a box. All that passes between the two, or from round to round, goes through scratch memory,
so that few registers are held at any time.
"""

import math
from collections.abc import Hashable
from itertools import accumulate
from typing import Any

import triton
import triton.language as tl

from .. import constants
from ..arguments import Followed, Leader, Settings, Stretch, Wanted, offer
from ..constants import warm_sweeps
from . import kinds
from .known import BEND, DROP, GENTLE, INF, ROUNDING, SPAN, TIME, TINY, TOTALS, WIDTH
from .launch import Shape, fits_on_chip, kernel, launch, matrix_shape, quota_arguments, stride_of
from .play import opening, settle, store_totals
from .projection import cells, far_out, solve
from .relaxations import one_box_level, relax_quota
from .rounding import arrival_times, store_cumulative, store_phased, store_poisson
from .selection import basis
from .vectors import derive


@triton.jit
def _places(scratch: tl.tensor, BOXES: tl.constexpr, SLOTS: tl.constexpr) -> Any:
    """In an instance's scratch: the logits, x, X, the Poisson rates, the timeline, a and c, and room to spare."""
    size: tl.constexpr = BOXES * SLOTS
    table = scratch + 4 * size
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
def rounds_kernel(
    values: kinds.Reals,
    weights: kinds.Reals,
    keys: kinds.Longs,
    costs: kinds.Reals,
    delays: kinds.Reals,
    costs_stride: tl.int32,
    gates: kinds.Reals,
    parts: kinds.Ints,
    k: kinds.Ints,
    groups: tl.int32,
    stride: tl.int32,
    pace: kinds.Reals,
    report: kinds.Reals,
    played: kinds.Reals,
    orders: kinds.Ints,
    limits: kinds.Reals,
    cumulative: kinds.Ints,
    phased: kinds.Ints,
    path: kinds.Scratch,
    scratch: kinds.Scratch,
    spare_orders: kinds.Ints,
    least_cost: tl.float64,
    total_cost: tl.float64,
    tilt: tl.float64,
    boost: tl.float64,
    tol: tl.float64,
    gap: tl.float64,
    plain: tl.int32,
    warm: tl.int32,
    budget: tl.int32,
    iterations: tl.int32,
    plays: tl.int32,
    plans: tl.int32,
    by_mass: tl.int32,
    phases: tl.int32,
    keep_x: tl.int32,
    start: tl.int64,
    rounds: tl.int32,
    n: tl.int32,
    slots: tl.int32,
    MANY: tl.constexpr,
    BOXES: tl.constexpr,
    SLOTS: tl.constexpr,
) -> None:
    real: tl.constexpr = values.dtype.element_ty
    instance, box, slot = tl.program_id(0).to(tl.int64), tl.arange(0, BOXES), tl.arange(0, SLOTS)
    own = scratch + instance * ((4 + MANY) * BOXES * SLOTS + 3 * BOXES + 6 * SLOTS)
    store, held, mass, rate, table, scales, spare = _places(own, BOXES, SLOTS)
    costs, delays = costs + instance * costs_stride, delays + instance * costs_stride
    times, grid = table + TIME * SLOTS, cells(BOXES, SLOTS)
    first_a, first_c = tl.load(scales + box), tl.load(scales + BOXES + slot)
    _publish(own, tl.exp(tl.load(store + grid)), first_a, first_c, tl.load(costs + box, box < n, 0.0), BOXES, SLOTS)
    step, energy = tl.load(pace + 2 * instance), tl.load(pace + 2 * instance + 1)
    least, total = tl.full([], least_cost, real), tl.full([], total_cost, real)
    own_key, moved = derive(tl.load(keys + instance), ROUNDING), rounds > 0

    # Hoisted out of this loop, addresses and masks would fill the registers of a larger matrix.
    for r in tl.range(rounds, disable_licm=BOXES > 16):
        here, key = instance * rounds + r, derive(own_key, start + r)
        row, quota = values + here * n, k + here * stride
        for sample in range(tl.maximum(plays, plans)):
            order = tl.where(plans > 0, orders + (here * plans + sample) * n, spare_orders + instance * n)
            stops = tl.where(plans > 0, limits + (here * plans + sample) * n, spare + BOXES)
            time = arrival_times(mass, rate, table, total, derive(key, sample), slots, BOXES, SLOTS)
            store_poisson(time, least, spare, order, stops, n, BOXES)
            if plays > 0:
                tl.debug_barrier()
                # Every box costs 1 here.
                price, paid = opening(order, row, costs, parts, quota, groups, n, BOXES, MANY)[1], (box + 1).to(real)
                paying, last = settle(price, paid, tl.load(stops + box, box < n, INF), n, BOXES)
                count = (last + 1).to(real)
                store_totals(played + (here * plays + sample) * TOTALS, paying, count, paid + price, count)
        if MANY:
            for sample in range(phases):
                out = phased + (here * phases + sample) * n
                store_phased(mass, table, gates, total, derive(key, sample), spare, out, n, slots, BOXES, SLOTS)
        if by_mass != 0:
            if moved:
                store_cumulative(
                    mass, table, costs, tl.full([], tilt, real), cumulative + here * n, n, slots, BOXES, SLOTS
                )
            else:
                tl.debug_barrier()
                tl.store(cumulative + here * n + box, tl.load(cumulative + (here - 1) * n + box, box < n), box < n)
        if keep_x != 0:
            tl.store(path + here * (BOXES * SLOTS) + grid, tl.load(held + grid))

        error, residual, sweeps = tl.zeros([], real), tl.zeros([], real), tl.zeros([], tl.int32)
        shown = tl.load(row + box, box < n, INF)
        if MANY:
            labels = tl.load(parts + box, box < n, -1)
            value, chosen, dearest = basis(shown, box, labels, quota, groups)
        else:
            shown += tl.load(delays + box, box < n, 0.0)
            value = tl.min(shown, 0)
        moved = value < INF
        if moved:
            if MANY:
                # The rates are made again before they are next needed, so the gain can have their place.
                tl.debug_barrier()
                above, error = relax_quota(
                    held, mass, rate, spare + 2 * BOXES, times, shown, chosen, dearest, labels, quota, groups,
                    total + 1, tl.full([], gap, real), iterations, slots, BOXES, SLOTS,
                )  # fmt: skip
                gain, x = tl.load(rate + grid), tl.load(held + grid)
                value, top = value + above, tl.max(gain)
            else:
                excess = tl.minimum(shown - value, total)
                level = one_box_level(mass, times, excess, plain, slots, BOXES, SLOTS)
                gain = tl.maximum((level - excess)[:, None] - tl.load(times + slot)[None, :], 0.0)
                x = tl.load(held + grid)
                value, top = value + (level - tl.sum(x * gain)), level - tl.load(times)

            cost = tl.load(costs + box, box < n, 0.0)
            weight, rise = tl.load(weights + here), gain * (1 / tl.maximum(cost, TINY))[:, None]
            energy += weight * weight * tl.maximum(tl.sum(x * gain * rise), top * top / total)
            target = tl.full([], boost, real) / tl.sqrt(energy)
            following = tl.where((target > 0) & (target < step * DROP), target, step)
            # The gain goes in at the old step size; a fall of the step then shrinks it with the rest.
            tl.store(store + grid, tl.load(store + grid) + (step * weight) * rise)
            a, c = tl.load(scales + box), tl.load(scales + BOXES + slot)
            widths, jump = tl.load(table + WIDTH * SLOTS + slot), step * weight * top / least
            folded = (following < step) | (jump > GENTLE)
            if (jump > 1) | ((start + r) % 8 == 0):
                folded |= far_out(a) | far_out(c)
            scale, step = tl.where(folded, following / step, 0.0), following
            matrix, a, c, residual, sweeps = solve(
                store + grid, a, c, cost, widths, scale, tl.full([], tol, real), tl.minimum(warm, budget), budget
            )
            _publish(own, matrix, a, c, cost, BOXES, SLOTS)
        tl.store(report + 4 * here, value)
        tl.store(report + 4 * here + 1, error)
        tl.store(report + 4 * here + 2, sweeps.to(real))
        tl.store(report + 4 * here + 3, residual)

    tl.store(pace + 2 * instance, step)
    tl.store(pace + 2 * instance + 1, energy)


def _shape(stretch: Stretch) -> Shape:
    sizes, warps = matrix_shape(*stretch.timeline.shape)
    return Shape((stretch.quotas is not None and not stretch.quotas.one_box, *sizes), warps)


def _variant(state: Leader, stretch: Stretch, settings: Settings, wanted: Wanted) -> Hashable:
    outputs = tuple(
        name
        for name, asked in wanted._replace(lazy=False)._asdict().items()
        if asked is not False and asked is not None
    )
    return str(state.logits.device), state.logits.dtype, _shape(stretch).sizes, outputs


@offer(lambda state, stretch, *_: stretch.quotas is not None and fits_on_chip(*stretch.timeline.shape), _variant)
def follow_leader(state: Leader, stretch: Stretch, settings: Settings, wanted: Wanted) -> Followed:
    values, line, shape = stretch.values.contiguous(), stretch.timeline, _shape(stretch)
    (instances, n, slots), (many, boxes, columns) = state.logits.shape, shape.sizes
    out = Followed.empty(stretch, wanted._replace(x=False))
    out = out._replace(x=values.new_empty(*values.shape[:2], boxes * wanted.x, columns))
    # The state goes into its padded places, as `_places` lays them out.
    size = boxes * columns
    scratch = values.new_empty(instances, (4 + many) * size + 3 * boxes + 6 * columns)
    logits, _, table, a, c, _ = scratch.tensor_split(list(accumulate([size, 3 * size, 5 * columns, boxes, columns])), 1)
    logits, table = logits.unflatten(1, (boxes, columns)).fill_(-math.inf), table.unflatten(1, (5, columns)).zero_()
    table[:, constants.TIME], table[..., :slots] = math.inf, line.slots
    padded = logits[:, :n, :slots], c.fill_(1)[:, :slots], a.zero_()[:, :n]
    plain = state.logits, *state.scalings.split((slots, n), 1)
    for place, part in zip(padded, plain, strict=True):
        place.copy_(part)

    gates = line.costs if wanted.gates is None else wanted.gates
    inputs = (
        values,
        stretch.weight.contiguous(),
        stretch.keys,
        line.costs,
        line.delays,
        stride_of(line.costs),
        gates,
        *quota_arguments(stretch),
    )
    boost = settings.boost * math.sqrt(line.edges[-1] * math.log(n))
    numbers = line.least, line.edges[-1], line.tilt, boost, settings.tol, settings.gap
    budgets = int(line.plain), warm_sweeps(n), settings.sweeps, settings.iterations
    switches = (part.shape[2] for part in (out.played, out.order, out.cumulative, out.phased, out.x))
    sizes = stretch.start, values.shape[1], n, slots
    memory = state.pace, *out, scratch, out.order.new_empty(instances, n)
    launch(rounds_kernel, instances, shape, *inputs, *memory, *numbers, *budgets, *switches, *sizes)
    for place, part in zip(padded, plain, strict=True):
        part.copy_(place)
    return out._replace(x=out.x[..., :n, :slots])
