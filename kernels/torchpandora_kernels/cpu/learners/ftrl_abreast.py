"""`follow_leader` for sixteen instances side by side, with one box to select. See `projection.abreast`.

With few boxes, one instance's round is a chain of short reductions, and the vectors idle. Here each is an ordinary sum.
"""

import math
from typing import NamedTuple

from torch import Tensor

from ...arguments import Followed, FtrlSettings, FtrlState, Stretch, Wanted
from ...constants import (
    COST,
    DROP,
    GAP,
    GENTLE,
    OPENED,
    RELAXED_COST,
    REPORTED,
    RESIDUAL,
    SCENARIO_AWARE,
    SPENT_ON_OPENINGS,
    SWEEPS,
    TIME,
    TOTALS,
    Purpose,
    block_length,
)
from ..problem.inputs import Shown
from ..problem.randomness import derive
from ..projection.abreast import (
    Abreast,
    abreast_in,
    abreast_size,
    balance_abreast,
    cell_of,
    far_out,
    fold_abreast,
    put_in,
    side_of,
    take_out,
)
from ..projection.workspace import Times, Work, aim_at, flushed_exp, lay_out, work_size
from ..relaxations.abreast import levels_abreast
from ..rounding.abreast import accumulate, arrival_times, cumulative_orders, first_turns, places_by
from ..support.compiler import helper, inlined, kernel
from ..support.rows import INF, copy
from ..support.runtime import Array, Arrays, launch
from ..support.simd import (
    LANES,
    Lanes,
    Pointer,
    as_long,
    as_whole,
    at,
    bits,
    fma,
    lanes_of,
    load,
    lowest_bit,
    pointer,
    prefetch,
    real,
    splat,
    store,
    vmax,
    vmin,
    vsqrt,
    where,
)
from .update import settle

_ROUNDING = int(Purpose.ROUNDING)
_FOLD_EVERY = 32  # rounds. A fold is a pass for all the lanes, so they make it together, before any must
_VECTORS, _NUMBERS = 4, 12


class Room(NamedTuple):
    """Scratch memory beside the matrices. The first two are matrices too, and the next four are vectors."""

    mass: Pointer
    pending: Pointer
    values: Pointer
    times: Pointer
    places: Pointer
    cumulative: Pointer  # whole numbers: each lane's order
    record: Pointer  # the columns of a round's totals or report
    weight: Pointer
    step: Pointer
    energy: Pointer
    own_keys: Pointer  # of each lane's roundings
    keys: Pointer  # and of its present sample


def _room_size(n: int) -> int:
    return LANES * (2 * side_of(n) ** 2 + _VECTORS * n + _NUMBERS)


@helper
def _room_in(memory: Pointer, n: int) -> Room:
    cells, vector = side_of(n) ** 2 * LANES, n * LANES
    values = at(memory, 2 * cells)
    vectors = values, at(values, vector), at(values, 2 * vector), as_whole(at(values, 3 * vector))
    record = at(values, _VECTORS * vector)
    numbers = at(record, 4 * LANES), at(record, 5 * LANES), at(record, 6 * LANES)
    keys = as_long(at(record, 7 * LANES))
    return Room(memory, at(memory, cells), *vectors, record, *numbers, keys, at(keys, LANES))


@helper
def _load(all_of: Abreast, room: Room, state: Arrays, members: Array) -> None:
    """The lanes beyond the last member repeat it."""
    n = all_of.n
    for lane in range(LANES):
        b = members[min(lane, len(members) - 1)]
        room.step[lane], room.energy[lane] = state.step[b], state.energy[b]
        for i in range(n):
            all_of.a[i * LANES + lane], all_of.c[i * LANES + lane] = state.box_scalings[b, i], state.slot_scalings[b, i]
            for t in range(n):
                all_of.logits[cell_of(all_of, i, t) + lane] = state.logits[b, i, t]
                room.pending[cell_of(all_of, i, t) + lane] = state.pending[b, i, t] if state.pending.size else 0
    for i in range(n):
        for cell in range(cell_of(all_of, i, 0), cell_of(all_of, i, n), LANES):
            store(all_of.matrix, cell, flushed_exp(room.step, load(all_of.logits, cell)))


@helper
def _store(all_of: Abreast, room: Room, state: Arrays, members: Array) -> None:
    for lane in range(len(members)):
        b = members[lane]
        state.step[b], state.energy[b] = room.step[lane], room.energy[lane]
        for i in range(all_of.n):
            state.box_scalings[b, i], state.slot_scalings[b, i] = all_of.a[i * LANES + lane], all_of.c[i * LANES + lane]
            for t in range(all_of.n):
                state.logits[b, i, t] = all_of.logits[cell_of(all_of, i, t) + lane]
                if state.pending.size:
                    state.pending[b, i, t] = room.pending[cell_of(all_of, i, t) + lane]


@inlined
def _write(record: Pointer, columns: int, out: Pointer, members: Array, stride: int) -> None:
    """Instance b's columns go to out[b × stride]."""
    for lane in range(len(members)):
        for column in range(columns):
            out[members[lane] * stride + column] = record[column * LANES + lane]


@helper
def _write_orders(places: Pointer, n: int, out: Pointer, members: Array, stride: int) -> None:
    for lane in range(len(members)):
        order = at(out, members[lane] * stride)
        for i in range(n):  # keys that are NaN share a place, and must leave none without a box
            order[i] = i
        for i in range(n):
            order[min(int(places[i * LANES + lane]), n - 1)] = i


@helper
def _play(room: Room, n: int, enough: float) -> None:
    """Record the totals of the balanced stop, with no pass in order.

    The search ends at the least over the boxes of max(value, arrival − 1), or at a value that is `enough`.
    """
    end = aware = price = splat(room.values, INF)
    first = sure = splat(room.values, n - 1)
    for i in range(0, n * LANES, LANES):
        value, place = load(room.values, i), load(room.places, i)
        own = vmax(value, load(room.times, i) - 1)
        better = (value < INF) & ((own < end) | ((own == end) & (place < first)))
        end, first = where(better, own, end), where(better, place, first)
        aware, sure = vmin(aware, place + 1 + value), where(value <= enough, vmin(place, sure), sure)
    last = splat(room.values, -1)
    for i in range(0, n * LANES, LANES):
        last = where(load(room.times, i) - 1 < end, last + 1, last)
    last = vmin(vmax(first, last), sure)
    for i in range(0, n * LANES, LANES):
        price = where(load(room.places, i) <= last, vmin(price, load(room.values, i)), price)
    store(room.record, COST * LANES, last + 1 + price)
    store(room.record, OPENED * LANES, last + 1)
    store(room.record, SCENARIO_AWARE * LANES, aware)
    store(room.record, SPENT_ON_OPENINGS * LANES, last + 1)


@helper
def _round(
    all_of: Abreast, room: Room, line: Times, start: int, members: Array, r: int, enough: float, out: Arrays
) -> None:
    """Write the random roundings of round r that are wanted."""
    n, rounds, plays, plans, papers = (
        all_of.n,
        out.report.shape[1],
        out.played.shape[2],
        out.order.shape[2],
        out.paper.shape[2],
    )
    for s in range(max(plays, plans, papers)):
        for lane in range(len(members)):
            room.keys[lane] = derive(derive(room.own_keys[lane], start + r), s)
        if plays or plans:
            arrival_times(room.mass, n, line, room.keys, all_of.spare, room.times)
            places_by(room.times, n, room.places)
        if plays:
            _play(room, n, enough)
            _write(
                room.record, TOTALS, at(pointer(out.played), (r * plays + s) * TOTALS), members, rounds * plays * TOTALS
            )
        if plans:
            _write_orders(room.places, n, at(pointer(out.order), (r * plans + s) * n), members, rounds * plans * n)
            for lane in range(len(members)):
                order, limits = out.order[members[lane], r, s], out.limits[members[lane], r, s]
                for j in range(1, n):
                    limits[j - 1] = room.times[order[j] * LANES + lane] - real(room.times, 1)
                limits[n - 1] = INF
        if papers:
            first_turns(room.mass, n, room.keys, all_of.spare, room.times)
            places_by(room.times, n, room.places)
            _write_orders(room.places, n, at(pointer(out.paper), (r * papers + s) * n), members, rounds * papers * n)


@inlined
def _add_gains(
    all_of: Abreast, excess: Pointer, level: Lanes, factor: Lanes, target: Pointer, moving: bool
) -> tuple[Lanes, Lanes]:
    """Add factor × gain to the `target`, which is the logits if x is `moving`. Return Σ x gain and Σ x gain²."""
    saved = squares = splat(excess, 0)
    for i in range(all_of.n):
        reach, once, twice = level - load(excess, i * LANES), splat(excess, 0), splat(excess, 0)
        for t in range(all_of.n):
            reach -= 1
            gain, cell = vmax(reach, 0), cell_of(all_of, i, t)
            if not bits(gain > 0):
                break
            held, raised = (
                load(all_of.matrix, cell) * load(all_of.c, t * LANES) * gain,
                fma(gain, factor, load(target, cell)),
            )
            once, twice = once + held, fma(held, gain, twice)
            store(target, cell, raised)
            if moving:
                store(all_of.matrix, cell, flushed_exp(excess, raised))
        saved, squares = fma(once, load(all_of.a, i * LANES), saved), fma(twice, load(all_of.a, i * LANES), squares)
    return saved, squares


@helper
def _receive(all_of: Abreast, room: Room, positions: Pointer, block: int) -> Lanes:
    """Take in the round's loss, and record its value. Return the most that a logit rose; −1 if it is unsolvable."""
    n, excess, best = all_of.n, room.times, splat(room.values, INF)
    for i in range(0, n * LANES, LANES):
        best = vmin(best, load(room.values, i))
    store(room.record, RELAXED_COST * LANES, best)
    if not bits(best < INF):
        return splat(excess, -1)
    for i in range(0, n * LANES, LANES):
        store(excess, i, where(best < INF, vmin(load(room.values, i) - best, n), 0))
    level, weight = (
        where(best < INF, levels_abreast(room.mass, n, positions, excess, all_of.spare), 1),
        load(room.weight, 0),
    )
    factor, top = load(room.step, 0) * weight, level - 1
    if block == 1:
        saved, squares = _add_gains(all_of, excess, level, factor, all_of.logits, True)
    else:
        saved, squares = _add_gains(all_of, excess, level, weight, room.pending, False)
    store(room.energy, 0, fma(weight * weight * block, vmax(squares, top * top / n), load(room.energy, 0)))
    store(room.record, RELAXED_COST * LANES, best + (level - saved))
    return where(best < INF, factor * top, -1)


@helper
def _add_block(all_of: Abreast, room: Room) -> Lanes:
    """Move step × what is pending into the logits. Return the largest rise of one, which is in the first position."""
    step, top = load(room.step, 0), splat(room.step, 0)
    for i in range(all_of.n):
        top = vmax(top, load(room.pending, cell_of(all_of, i, 0)) * step)
        for cell in range(cell_of(all_of, i, 0), cell_of(all_of, i, all_of.n), LANES):
            if not bits(load(room.pending, cell) > 0):
                break
            logit = fma(load(room.pending, cell), step, load(all_of.logits, cell))
            store(all_of.logits, cell, logit)
            store(all_of.matrix, cell, flushed_exp(room.step, logit))
            store(room.pending, cell, splat(room.step, 0))
    return top


@helper
def _reproject(
    all_of: Abreast, room: Room, work: Work, moved: int, rise: Lanes, due: bool, settings: FtrlSettings
) -> None:
    """Lower the step sizes where that is due, project the lanes that have `moved`, and record how it went."""
    step, target = load(room.step, 0), settings.boost / vsqrt(load(room.energy, 0))
    # The gain went in at the old step size; a fall of the step shrinks it with the rest.
    falling = lanes_of(moved) & (target > 0) & (target < step * DROP)
    store(room.step, 0, where(falling, target, step))
    folded = bits(falling | (rise > 2 * GENTLE)) | far_out(all_of)
    if due or moved & folded:
        fold_abreast(all_of, moved if due else moved & folded, where(falling, target / step, 1))
    residual, sweeps = at(room.record, RESIDUAL * LANES), at(room.record, SWEEPS * LANES)
    left = balance_abreast(all_of, moved, settings.tol, residual, sweeps)
    while left:
        lane, left = lowest_bit(left), left & (left - 1)
        take_out(all_of, lane, work)
        residual[lane], more = settle(work, settings)
        sweeps[lane] += more
        put_in(all_of, lane, work)


@kernel
def _rounds(
    first: int,
    last: int,
    scratch: Array,
    values: Array,
    chosen: Array,
    shown: Shown,
    line: Times,
    enough: float,
    state: Arrays,
    settings: FtrlSettings,
    out: Arrays,
) -> None:
    _, rounds, n = values.shape
    all_of, work = abreast_in(pointer(scratch), n), lay_out(at(pointer(scratch), abreast_size(n)), n, n)
    room, zero = _room_in(at(work.logits, work_size(n, n)), n), splat(work.logits, 0)
    aim_at(work, line)
    for group in range(first, last):
        members, moved = chosen[group * LANES : (group + 1) * LANES], 1
        _load(all_of, room, state, members)
        for lane in range(len(members)):
            room.own_keys[lane] = derive(shown.keys[members[lane]], _ROUNDING)
        for r in range(rounds):
            for lane in range(LANES):
                b = members[min(lane, len(members) - 1)]
                row, room.weight[lane] = at(pointer(values), (b * rounds + r) * n), shown.weight[b, r]
                for i in range(0, n, LANES):
                    prefetch(at(row, 2 * n + i))
                for i in range(n):
                    room.values[i * LANES + lane] = row[i]
            if moved:
                accumulate(all_of, room.mass)
                if out.cumulative.shape[2]:
                    cumulative_orders(room.mass, n, line.tilt, all_of.spare, room.cumulative)
            for lane in range(len(members) if out.cumulative.shape[2] else 0):
                copy(at(pointer(out.cumulative), (members[lane] * rounds + r) * n), at(room.cumulative, lane * n), n)
            for lane in range(len(members) if out.x.shape[2] else 0):
                for i in range(n):
                    for t in range(n):
                        scale = all_of.a[i * LANES + lane] * all_of.c[t * LANES + lane]
                        out.x[members[lane], r, i, t] = all_of.matrix[cell_of(all_of, i, t) + lane] * scale
            _round(all_of, room, line, shown.start, members, r, enough, out)

            block, count = block_length(shown.start + r, settings.block), shown.start + r + 1
            rise = _receive(all_of, room, at(pointer(line.slots), TIME * n), block)
            moved = bits(rise >= 0) if block == 1 else 0
            if block > 1 and count % block == 0:
                rise = _add_block(all_of, room)
                moved = bits(rise > 0)
            for column in (GAP, SWEEPS, RESIDUAL):
                store(room.record, column * LANES, zero)
            if moved:
                _reproject(all_of, room, work, moved, rise, count % _FOLD_EVERY == 0, settings)
            _write(room.record, REPORTED, at(pointer(out.report), r * REPORTED), members, rounds * REPORTED)
        _store(all_of, room, state, members)


def suits_abreast(stretch: Stretch) -> bool:
    one_box = stretch.quotas is not None and stretch.quotas.one_box
    return one_box and stretch.timeline.plain and 2 <= stretch.values.shape[-1] <= 32


def follow_abreast(
    chosen: Tensor, state: FtrlState, stretch: Stretch, settings: FtrlSettings, wanted: Wanted, out: Followed
) -> None:
    """Fill in the rounds of the `chosen` instances."""
    _, rounds, n = stretch.values.shape
    inputs = stretch.values.contiguous(), chosen, Shown.of(stretch), Times.of(stretch.timeline), wanted.enough
    scratch, work = abreast_size(n) + work_size(n, n) + _room_size(n), rounds * 40 * (n * n + 100)
    launch(_rounds, math.ceil(len(chosen) / LANES), work, scratch, *inputs, state, settings, out)
