"""Whole stretches of FTRL rounds without returning to Python. Twin of `torchpandora.learners.leader`."""

import math

from numba.extending import register_jitable

from ..arguments import Followed, Leader, Settings, Stretch, Wanted, offer
from ..constants import DROP, GENTLE, TIME, TOTALS, Purpose, warm_sweeps
from .compiler import helper, kernel
from .draws import derive
from .play import play_round
from .projection import anneal, balance
from .relaxations import Round, gain_at, relax, spare_size
from .rounding import cumulative_order, phased_order, poisson_order
from .rows import copy, transpose
from .runtime import Array, launch, padded
from .selection import Rule, Shelf, has_rule, rule_of, shelf_for, shelf_size
from .simd import LANES, Pointer, as_whole, at, bits, fma, hmax, hsum, load, pointer, real, splat, store, vmax, where
from .workspace import Times, Work, aim_at, exponentiate, flushed_exp, fold, lay_out, level_columns, times_of, work_size

_ROUNDING = int(Purpose.ROUNDING)
register_jitable(warm_sweeps)


@helper
def _update(
    rule: Rule, work: Work, times: Times, gain: Pointer, rows: int, weight: float, pace: Pointer, settings: Settings
) -> tuple[float, float, int]:
    """Add step × weight × gain / cost to the logits and project: (<x, gain> before that, residual, sweeps)."""
    logits, matrix, u, v, size, step = work.logits, work.matrix, work.u, work.v, work.size, pace[0] * weight
    clock, saved, energy, top = at(pointer(times.slots), TIME * work.slots), splat(v, 0), splat(v, 0), splat(v, 0)
    for i in range(0, size, LANES):
        first, per_cost = gain_at(rule, gain, clock, size, 0, i), load(work.per_goal, i)
        if not bits(first > 0):
            continue
        top, once, twice, added = vmax(top, first), splat(v, 0), splat(v, 0), splat(v, 0)
        for t in range(rows):
            cell, own = t * size + i, gain_at(rule, gain, clock, size, t, i)
            logit = fma(own, per_cost * step, load(logits, cell))
            grown, held = flushed_exp(v, logit), load(matrix, cell) * u[t]
            once, twice, added = fma(held, own, once), fma(held * own, own, twice), added + fma(grown, u[t], 0 - held)
            store(logits, cell, logit)
            store(matrix, cell, grown)
        share = load(work.share, i)
        saved, energy = fma(once, share, saved), fma(twice, share * per_cost, energy)
        # Normalising the boxes that gained is half a sweep for free.
        store(v, i, where(first * step * per_cost <= GENTLE, load(v, i) / fma(added, share, 1), load(v, i)))
    largest = hmax(top)
    pace[1] += real(v, weight * weight * max(hsum(energy), largest * largest / times.total))
    target = settings.boost / math.sqrt(pace[1])
    # The gain went in at the old step size; a fall of the step shrinks it with the rest.
    scale = target / pace[0] if 0 < target < DROP * pace[0] else 1.0
    if scale < 1 or step * largest > GENTLE * times.least:
        pace[0] *= scale
        fold(work, scale)
        level_columns(work, True)
        exponentiate(work)
    residual, sweeps = balance(work, settings.tol, min(settings.sweeps, warm_sweeps(work.n)))
    if not residual <= settings.tol:
        residual, more = anneal(work, settings.tol, settings.sweeps)
        sweeps += more
    return hsum(saved), residual, sweeps


@helper
def _play_poisson(
    work: Work, times: Times, values: Pointer, shelf: Shelf, key: int, spare: Pointer, out: Pointer
) -> None:
    """Most searches end early, so the first arrivals are worked out before the rest are needed."""
    order, limits, own = as_whole(spare), at(spare, work.size), (True, real(out, 0), real(out, 0))
    reach = work.slots if work.n <= 16 else 6
    while True:
        placed = poisson_order(work, times, reach, key, at(spare, 2 * work.size), order, limits)
        if play_round(values, pointer(times.costs), shelf, order, placed, limits, own, out) or reach >= work.slots:
            return
        reach = min(work.slots, 3 * reach if times.plain else reach + 6)


@kernel
def _rounds(
    first: int,
    last: int,
    scratch: Array,
    values: Array,
    shown: tuple[Array, Array, int],
    timeline: Times,
    rule: Rule,
    shelf_room: int,
    gates: Array,
    lazy: bool,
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
        times = times_of(timeline, b, n)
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
                shelf, totals = (
                    shelf_for(rule, here, shelf_memory),
                    at(pointer(out.played), TOTALS * (here * plays + s)),
                )
                _play_poisson(work, times, row, shelf, derive(key, s), spare, totals)
            for s in range(plans):
                place = (here * plans + s) * n
                order, limits = at(pointer(out.order), place), at(pointer(out.limits), place)
                poisson_order(work, times, slots, derive(key, s), spare, order, limits)
            if rule is not None:
                for s in range(phased):
                    order = at(pointer(out.phased), (here * phased + s) * n)
                    phased_order(work, times, pointer(gates), derive(key, s), spare, order)
            if out.cumulative.shape[2]:
                order = at(pointer(out.cumulative), here * n)
                if moved or lazy:
                    cumulative_order(work, times, row, lazy, spare, order)
                else:
                    copy(order, at(order, -n), n)
            for i in range(out.x.shape[2]):
                for t in range(slots):
                    out.x[b, r, i, t] = work.matrix[t * size + i] * work.u[t] * work.share[i]

            task = Round(here, row, settings.gap, settings.iterations, gain, spare)
            value, error, rows = relax(rule, work, times, task)
            residual, used, moved = 0.0, 0, rows > 0
            if moved:
                pace = at(pointer(state.pace), 2 * b)
                saved, residual, used = _update(rule, work, times, gain, rows, weight[b, r], pace, settings)
                value -= saved if rule is None else 0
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
    settings = settings._replace(boost=settings.boost * math.sqrt(times.total * math.log(n)))
    work = values.shape[1] * (slots * padded(n) + 500) * (20 if rule else 2)
    shown, gates = (
        (stretch.weight.contiguous(), stretch.keys, stretch.start),
        times.costs if wanted.gates is None else wanted.gates,
    )
    launch(
        _rounds,
        instances,
        work,
        scratch,
        values,
        shown,
        times,
        rule,
        shelf_size(rule),
        gates,
        wanted.lazy,
        state,
        settings,
        out,
    )
    return out
