"""Whole stretches of FTRL rounds without returning to Python. Twin of `torchpandora.learners.ftrl`."""

import math

from ...arguments import Followed, FtrlSettings, FtrlState, Stretch, Wanted, offer
from ...constants import GAP, OWN, RELAXED_COST, RESIDUAL, SWEEPS, TOTALS, Purpose, block_length
from ..problem.constraints import Rule, Shelf, has_rule, rule_of, shelf_for, shelf_size
from ..problem.inputs import Shown
from ..problem.randomness import derive
from ..projection.workspace import Times, Work, aim_at, exponentiate, lay_out, times_of, work_size
from ..relaxations.dispatch import Round, relax, spare_size
from ..rounding.orders import cumulative_order, drawn_order, make_ladders, phased_order, poisson_order
from ..stopping.plans import Stop
from ..stopping.play import play_round
from ..support.compiler import helper, kernel
from ..support.rows import INF, copy, fill, transpose
from ..support.runtime import Array, Arrays, launch, padded
from ..support.simd import LANES, Pointer, as_whole, at, load, pointer, real, store, vmax
from .ftrl_abreast import follow_abreast, suits_abreast
from .update import add_block, add_round, hold_round, reproject

_ROUNDING = int(Purpose.ROUNDING)
_LAZY_BLOCK = 2  # in a longer block, one whole cumulative order is less work than a lazy one for each round


@helper
def _play_poisson(
    work: Work, times: Times, values: Pointer, shelf: Shelf, key: int, enough: float, spare: Pointer, out: Pointer
) -> None:
    """Most searches end early, so the first arrivals are worked out before the rest are needed."""
    order, limits, zero = as_whole(spare), at(spare, work.size), real(out, 0)
    stop = Stop(OWN, limits, limits, zero, zero, zero, real(out, INF), 0, limits, False)
    reach = work.slots if work.n <= 16 else 6
    while True:
        placed = poisson_order(work, times, reach, key, at(spare, 2 * work.size), order, limits)
        for j in range(0, placed, LANES):
            store(limits, j, vmax(load(limits, j), real(out, enough)))
        if play_round(values, pointer(times.costs), shelf, order, placed, stop, out) or reach >= work.slots:
            return
        reach = min(work.slots, 3 * reach if times.plain else reach + 6)


@helper
def _load(work: Work, state: Arrays, b: int, pending: Pointer) -> None:
    n, slots, size = work.n, work.slots, work.size
    transpose(work.logits, size, at(pointer(state.logits), b * n * slots), slots, slots, n)
    copy(work.u, at(pointer(state.slot_scalings), b * slots), slots)
    copy(work.v, at(pointer(state.box_scalings), b * n), n)
    exponentiate(work)
    if state.pending.size:
        fill(pending, slots * size, 0.0)
        transpose(pending, size, at(pointer(state.pending), b * n * slots), slots, slots, n)


@helper
def _store(work: Work, state: Arrays, b: int, pending: Pointer) -> None:
    n, slots, size = work.n, work.slots, work.size
    transpose(at(pointer(state.logits), b * n * slots), slots, work.logits, size, n, slots)
    copy(at(pointer(state.slot_scalings), b * slots), work.u, slots)
    copy(at(pointer(state.box_scalings), b * n), work.v, n)
    if state.pending.size:
        transpose(at(pointer(state.pending), b * n * slots), slots, pending, size, n, slots)


@kernel
def _rounds(
    first: int,
    last: int,
    scratch: Array,
    values: Array,
    chosen: Array,
    shown: Shown,
    timeline: Times,
    rule: Rule,
    shelf_room: int,
    gates: Array,
    lazy: bool,
    enough: float,
    state: Arrays,
    settings: FtrlSettings,
    out: Arrays,
) -> None:
    (_, n, slots), rounds = state.logits.shape, values.shape[1]
    work = lay_out(pointer(scratch), slots, n)
    size, gain = work.size, at(work.logits, work_size(slots, n))
    pending = at(gain, slots * size)
    spare = at(pending, slots * size if state.pending.size else 0)
    shelf_memory = at(pointer(scratch), len(scratch) - shelf_room)
    plays, plans, papers = out.played.shape[2], out.order.shape[2], out.paper.shape[2]

    for item in range(first, last):
        b = chosen[item] if len(chosen) else item
        times = times_of(timeline, b, n)
        aim_at(work, times)
        _load(work, state, b, pending)
        own_key, moved, whole = derive(shown.keys[b], _ROUNDING), True, False

        for r in range(rounds):
            here, key = b * rounds + r, derive(own_key, shown.start + r)
            row, block = at(pointer(values), here * n), block_length(shown.start + r, settings.block)
            for i in range(0, size if moved else 0, LANES):
                store(work.share, i, load(work.v, i) * load(work.per_goal, i))
            for s in range(plays):
                totals = at(pointer(out.played), TOTALS * (here * plays + s))
                shelf = shelf_for(rule, here, shelf_memory)
                _play_poisson(work, times, row, shelf, derive(key, s), enough, spare, totals)
            for s in range(plans):
                place = (here * plans + s) * n
                order, limits = at(pointer(out.order), place), at(pointer(out.limits), place)
                poisson_order(work, times, slots, derive(key, s), spare, order, limits)
            for s in range(papers):
                order = at(pointer(out.paper), (here * papers + s) * n)
                if rule is None:
                    if s == 0:
                        make_ladders(work, gain)
                    drawn_order(work, gain, derive(key, s), spare, order)
                else:
                    phased_order(work, times, pointer(gates), derive(key, s), spare, order)
            if out.cumulative.shape[2]:
                order = at(pointer(out.cumulative), here * n)
                if moved or not whole:
                    whole = not lazy or (block > _LAZY_BLOCK and r + 1 < rounds)
                    cumulative_order(work, times, row, not whole, spare, order)
                else:
                    copy(order, at(order, -n), n)
            for i in range(out.x.shape[2]):
                for t in range(slots):
                    out.x[b, r, i, t] = work.matrix[t * size + i] * work.u[t] * work.share[i]

            value, error, rows = relax(
                rule, work, times, Round(here, row, settings.gap, settings.iterations, gain, spare)
            )
            weight, rise = shown.weight[b, r], 0.0
            if rows > 0:
                if block == 1:
                    saved, energy, rise = add_round(rule, work, times, gain, rows, state.step[b] * weight)
                else:
                    saved, energy = hold_round(rule, work, times, gain, rows, weight, pending)
                state.energy[b] += real(gain, block * weight * weight * energy)
                value -= saved if rule is None else 0
            moved = block == 1 and rows > 0
            if block > 1 and (shown.start + r + 1) % block == 0:
                rise = add_block(work, pending, state.step[b])
                moved = rise > 0
            residual, sweeps = reproject(work, state, b, rise, settings) if moved else (0.0, 0)
            report = out.report[b, r]
            report[RELAXED_COST], report[GAP], report[SWEEPS], report[RESIDUAL] = value, error, sweeps, residual
        _store(work, state, b, pending)


@offer(lambda state, stretch, *_: has_rule(stretch))
def follow_leader(state: FtrlState, stretch: Stretch, settings: FtrlSettings, wanted: Wanted) -> Followed:
    values, out, rule = stretch.values.contiguous(), Followed.empty(stretch, wanted), rule_of(stretch)
    (instances, n, slots), times = state.logits.shape, Times.of(stretch.timeline)
    matrices = 1 + (state.pending.numel() > 0)
    scratch = work_size(slots, n) + shelf_size(rule) + matrices * slots * padded(n) + spare_size(stretch)
    settings = settings._replace(boost=settings.boost * math.sqrt(times.total * math.log(n)))
    work = values.shape[1] * (slots * padded(n) + 500) * (20 if rule else 2)
    gates = times.costs if wanted.gates is None else wanted.gates
    alone = stretch.keys[:0]  # which stands for all
    if stretch.abreast is not None and suits_abreast(stretch):
        follow_abreast(stretch.abreast.nonzero()[:, 0], state, stretch, settings, wanted, out)
        instances = len(alone := (~stretch.abreast).nonzero()[:, 0])
    inputs = values, alone, Shown.of(stretch), times, rule, shelf_size(rule), gates, wanted.lazy, wanted.enough
    launch(_rounds, instances, work, scratch, *inputs, state, settings, out)
    return out
