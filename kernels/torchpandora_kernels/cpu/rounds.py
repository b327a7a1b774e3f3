"""Whole stretches of FTRL rounds without returning to Python. Twin of `torchpandora.learners.leader`."""

import math

from numba.extending import register_jitable

from ..arguments import Followed, Leader, Settings, Stretch, Wanted, offer
from ..constants import DROP, GENTLE, Purpose, warm_sweeps
from .compiler import helper, kernel
from .draws import derive
from .play import play_round
from .projection import anneal, balance
from .relaxations import Round, relax, spare_size
from .rounding import cumulative_order, phased_order, poisson_order
from .rows import copy, transpose
from .runtime import Array, launch, padded
from .selection import Rule, Shelf, has_rule, rule_of, shelf_for, shelf_size
from .simd import LANES, Pointer, as_whole, at, bits, fma, hmax, hsum, load, pointer, real, splat, store, vmax
from .workspace import Times, Work, aim_at, exponentiate, flushed_exp, fold, lay_out, level_columns, work_size

_ROUNDING = int(Purpose.ROUNDING)
register_jitable(warm_sweeps)


@helper
def _update(
    work: Work, times: Times, gain: Pointer, rows: int, weight: float, pace: Pointer, settings: Settings
) -> tuple[float, int]:
    """Add step × weight × gain / cost to the logits and project: (residual, sweeps)."""
    logits, matrix, u, v, size, per_cost = work.logits, work.matrix, work.u, work.v, work.size, work.per_goal
    energy, top = splat(v, 0), splat(v, 0)
    for t in range(rows):
        row = splat(v, 0)
        for i in range(0, size, LANES):
            cell = load(gain, t * size + i)
            x = load(matrix, t * size + i) * load(work.share, i)
            row, top = fma(x, cell * cell * load(per_cost, i), row), vmax(top, cell)
        energy = fma(row, u[t], energy)
    largest = hmax(top)
    pace[1] += real(v, weight * weight * max(hsum(energy), largest * largest / times.total))
    target = settings.boost * math.sqrt(times.total * math.log(work.n) / pace[1])
    if 0 < target < DROP * pace[0]:
        fold(work, target / pace[0])
        exponentiate(work)
        pace[0] = target
    step = pace[0] * weight
    gentle = step * largest <= GENTLE * times.least
    for i in range(0, size, LANES):
        added, rise = splat(v, 0), load(per_cost, i) * step
        for t in range(rows):
            cell = t * size + i
            # Gains fall with time, so the rest of these boxes' cells are unchanged too.
            if not bits(load(gain, cell) > 0):
                break
            logit = fma(load(gain, cell), rise, load(logits, cell))
            grown = flushed_exp(v, logit)
            added = fma(grown - load(matrix, cell), u[t], added)
            store(logits, cell, logit)
            store(matrix, cell, grown)
        # Normalising the boxes that gained is half a sweep for free.
        if gentle:
            store(v, i, load(v, i) / fma(added, load(v, i) * load(per_cost, i), 1))
    if not gentle:
        fold(work, 1.0)
        level_columns(work, True)
        exponentiate(work)
    residual, sweeps = balance(work, settings.tol, min(settings.sweeps, warm_sweeps(work.n)))
    if not residual <= settings.tol:
        residual, more = anneal(work, settings.tol, settings.sweeps)
        sweeps += more
    return residual, sweeps


@helper
def _play_poisson(
    work: Work, times: Times, values: Pointer, shelf: Shelf, key: int, spare: Pointer, out: Pointer
) -> None:
    """Most searches end early, so the first arrivals are worked out before the rest are needed."""
    order, limits, own = as_whole(spare), at(spare, work.size), (True, real(out, 0), real(out, 0))
    reach = work.slots if work.n <= 24 else 8
    while True:
        placed = poisson_order(work, times, reach, key, at(spare, 2 * work.size), order, limits)
        if play_round(values, pointer(times.costs), shelf, order, placed, limits, own, out) or reach >= work.slots:
            return
        reach = min(work.slots, 4 * reach if times.plain else reach + 6)


@kernel
def _rounds(
    first: int,
    last: int,
    scratch: Array,
    values: Array,
    shown: tuple[Array, Array, int],
    times: Times,
    rule: Rule,
    shelf_room: int,
    gates: Array,
    state: Leader,
    settings: Settings,
    out: Followed,
) -> None:
    (_, n, slots), rounds, (weight, keys, start) = state.logits.shape, values.shape[1], shown
    work = lay_out(pointer(scratch), slots, n)
    size, gain = work.size, at(work.logits, work_size(slots, n))
    shelf_memory = at(pointer(scratch), len(scratch) - shelf_room)
    spare, plays, plans, phased = at(gain, slots * size), out.played.shape[2], out.order.shape[2], out.phased.shape[2]

    for b in range(first, last):
        aim_at(work, times)
        stored, scales = at(pointer(state.logits), b * n * slots), at(pointer(state.scalings), b * (slots + n))
        transpose(work.logits, size, stored, slots, slots, n)
        copy(work.u, scales, slots)
        copy(work.v, at(scales, slots), n)
        exponentiate(work)
        own_key, moved = derive(keys[b], _ROUNDING), True

        for r in range(rounds):
            here, key = b * rounds + r, derive(own_key, start + r)
            row = at(pointer(values), here * n)
            for i in range(0, size, LANES):
                store(work.share, i, load(work.v, i) * load(work.per_goal, i))
            for s in range(plays):
                shelf, totals = shelf_for(rule, here, shelf_memory), at(pointer(out.played), 3 * (here * plays + s))
                _play_poisson(work, times, row, shelf, derive(key, s), spare, totals)
            for s in range(plans):
                place = (here * plans + s) * n
                order, limits = at(pointer(out.order), place), at(pointer(out.limits), place)
                poisson_order(work, times, slots, derive(key, s), spare, order, limits)
            if rule is not None:
                for s in range(phased):
                    order = at(pointer(out.phased), (here * phased + s) * n)
                    phased_order(work, times, pointer(gates), derive(key, s), spare, order)
            if out.cumulative.size:
                order = at(pointer(out.cumulative), here * n)
                if moved:
                    cumulative_order(work, times, spare, order)
                else:
                    copy(order, at(order, -n), n)
            for i in range(out.x.shape[2]):
                for t in range(slots):
                    out.x[b, r, i, t] = work.matrix[t * size + i] * work.u[t] * work.share[i]

            task = Round(here, row, settings.gap, settings.iterations, gain, spare)
            value, error, rows = relax(rule, work, times, task)
            residual, used, moved = 0.0, 0, rows > 0
            if moved:
                residual, used = _update(
                    work, times, gain, rows, weight[b, r], at(pointer(state.pace), 2 * b), settings
                )
            report = at(pointer(out.report), 4 * here)
            report[0], report[1], report[2], report[3] = value, error, used, residual

        transpose(stored, slots, work.logits, size, n, slots)
        copy(scales, work.u, slots)
        copy(at(scales, slots), work.v, n)


@offer(lambda state, stretch, *_: has_rule(stretch))
def follow_leader(state: Leader, stretch: Stretch, settings: Settings, wanted: Wanted) -> Followed:
    values, out, rule = stretch.values.contiguous(), Followed.empty(stretch, wanted), rule_of(stretch)
    (instances, n, slots), times = state.logits.shape, Times.of(stretch.timeline)
    scratch = work_size(slots, n) + shelf_size(rule) + slots * padded(n) + spare_size(stretch)
    work = values.shape[1] * (slots * padded(n) + 500) * (20 if rule else 2)
    shown, gates = (
        (stretch.weight.contiguous(), stretch.keys, stretch.start),
        times.costs if wanted.gates is None else wanted.gates,
    )
    launch(_rounds, instances, work, scratch, values, shown, times, rule, shelf_size(rule), gates, state, settings, out)
    return out
