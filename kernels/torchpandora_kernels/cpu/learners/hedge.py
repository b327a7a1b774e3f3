"""Twin of `torchpandora.learners.hedge`. The plans are scored first; what is left is a scan, an instance to a lane."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor, int8

from ...arguments import HedgeSettings, HedgeState, Plan, Stretch, offer
from ...constants import COST, PLAYED, SPENT_ON_OPENINGS, Purpose
from ..problem.constraints import Rule, Shelf, clear, has_rule, rule_of, shelf_for, shelf_size, shelve
from ..problem.inputs import Charges, Shown, in_round
from ..problem.randomness import derive, uniform_of_each
from ..stopping.plans import Book, Stop, book_of, order_of, stop_of, totals_of
from ..stopping.play import stops
from ..support.compiler import inlined, kernel
from ..support.rows import INF
from ..support.runtime import Array, launch
from ..support.simd import (
    LANES,
    Lanes,
    Pointer,
    as_long,
    at,
    fma,
    load,
    pointer,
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
from ..support.tape import recording

_MIXTURE = int(Purpose.MIXTURE)


@inlined
def _search(values: Pointer, charges: Pointer, shelf: Shelf, order: Pointer, n: int, stop: Stop) -> tuple[float, float]:
    """Its cost, and the part of it that went on openings."""
    clear(shelf)
    price, paid = real(values, INF), real(values, 0)
    for j in range(n):
        box = order[j]
        if charges[box] >= 0:
            price, paid = shelve(shelf, box, values[box], price), paid + charges[box]
        if stops(stop, order, j, n, paid, price):
            break
    return paid + price, paid


@kernel
def _score(
    first: int,
    last: int,
    scratch: Array,
    losses: Array,
    values: Array,
    cheapest: Array,
    charges: Charges,
    rule: Rule,
    book: Book,
    headroom: float,
) -> None:
    (_, rounds, candidates), n, spare = losses.shape, values.shape[2], pointer(scratch)
    for b in range(first, last):
        for r in range(rounds):
            if not cheapest[b, r] < INF:
                continue
            row, shelf = at(pointer(values), (b * rounds + r) * n), shelf_for(rule, b * rounds + r, spare)
            for c in range(candidates):
                stop = stop_of(book, c, b, r, 0, n, in_round(charges.expected, b, r), False, 0)
                if stop.kind == PLAYED:
                    totals = totals_of(book, c, b, r, 0, row)
                    cost, spent = totals[COST], totals[SPENT_ON_OPENINGS]
                else:
                    order = order_of(book, c, b, r, 0, n, row)
                    cost, spent = _search(row, in_round(charges.actual, b, r), shelf, order, n, stop)
                losses[b, r, c] = min(cost - cheapest[b, r], spent + real(spare, headroom))


class Room(NamedTuple):
    """Scratch memory. The first four have a vector for each candidate, and the others are one vector."""

    summed: Pointer
    behind: Pointer  # minus the log weight, from 0 for the leader
    chance: Pointer  # in proportion
    loss: Pointer
    gap: Pointer
    variance: Pointer
    weight: Pointer  # −1 in a round that is not usable
    pick: Pointer
    keys: Pointer
    candidates: int


@inlined
def _room_in(memory: Pointer, candidates: int) -> Room:
    size = candidates * LANES
    tables, gap = (memory, at(memory, size), at(memory, 2 * size), at(memory, 3 * size)), at(memory, 4 * size)
    vectors = gap, at(gap, LANES), at(gap, 2 * LANES), at(gap, 3 * LANES), as_long(at(gap, 4 * LANES))
    return Room(*tables, *vectors, candidates)


@inlined
def _share(behind: Lanes) -> Lanes:
    return where(behind < 60, vexp(0 - vmin(behind, 60)), 0)


@inlined
def _weigh(room: Room, settings: HedgeSettings) -> Lanes:
    """Work out each candidate's chance, and return their total."""
    eta, spread = settings.rate / load(room.gap, 0), vsqrt(load(room.variance, 0))
    least = leader = splat(room.gap, INF)
    for c in range(room.candidates):
        least = vmin(least, load(room.summed, c * LANES) + spread * settings.handicaps[c])
    for c in range(room.candidates):
        behind = (load(room.summed, c * LANES) + spread * settings.handicaps[c] - least) * eta - settings.log_prior[c]
        leader = vmin(leader, behind)
        store(room.behind, c * LANES, behind)
    total = splat(room.gap, 0)
    for c in range(0, room.candidates * LANES, LANES):
        store(room.behind, c, load(room.behind, c) - leader)
        store(room.chance, c, _share(load(room.behind, c)))
        total += load(room.chance, c)
    return total


@inlined
def _learn(room: Room, total: Lanes, settings: HedgeSettings) -> None:
    """A lane whose round is not usable has no losses, and stays as it is."""
    zero, length, usable = splat(room.gap, 0), room.candidates * LANES, load(room.weight, 0) >= 0
    eta, weight = settings.rate / load(room.gap, 0), vmax(load(room.weight, 0), 0)
    least = best = lowest = zero + INF
    regret = mixed = zero
    for c in range(0, length, LANES):
        least = vmin(least, load(room.loss, c))
    for c in range(0, length, LANES):
        excess = weight * (load(room.loss, c) - least)
        after, summed = fma(excess, eta, load(room.behind, c)), load(room.summed, c) + excess
        regret, best, lowest = fma(load(room.chance, c), excess, regret), vmin(best, after), vmin(lowest, summed)
        store(room.behind, c, after)
        store(room.summed, c, summed)
    lowest = where(usable, lowest, 0)
    for c in range(0, length, LANES):
        mixed += _share(load(room.behind, c) - best)
        store(room.summed, c, load(room.summed, c) - lowest)
    regret, most = regret / total, weight * settings.outlier
    gap = vmin(vmax(regret - (best - vlog(mixed / total)) / eta, 0), most)
    store(room.gap, 0, load(room.gap, 0) + where(usable, gap, 0))
    if settings.noise > 0:
        spread = vmax(weight, vmin(regret, most) * settings.noise)
        store(room.variance, 0, load(room.variance, 0) + where(usable, spread * spread, 0))


@kernel
def _mix(
    first: int,
    last: int,
    scratch: Array,
    losses: Array,
    shown: Shown,
    cheapest: Array,
    settings: HedgeSettings,
    state: HedgeState,
    picks: Array,
) -> None:
    (instances, rounds, samples), candidates = picks.shape, state.losses.shape[1]
    room = _room_in(pointer(scratch), candidates)
    for start in range(first * LANES, last * LANES, LANES):
        lanes = min(LANES, instances - start)
        for lane in range(LANES):
            b = start + min(lane, lanes - 1)
            room.gap[lane], room.variance[lane], room.weight[lane] = state.gap[b], state.variance[b], -1
            for c in range(candidates):
                room.summed[c * LANES + lane] = state.losses[b, c]
        total = _weigh(room, settings)
        for r in range(rounds):
            for lane in range(lanes):
                room.keys[lane] = derive(derive(shown.keys[start + lane], _MIXTURE), shown.start + r)
            for s in range(samples):
                target, ladder, pick = uniform_of_each(room.gap, room.keys, s) * total, 0 * total, 0 * total
                for c in range(candidates - 1):
                    ladder += load(room.chance, c * LANES)
                    pick = where(ladder < target, pick + 1, pick)
                store(room.pick, 0, pick)
                for lane in range(lanes):
                    picks[start + lane, r, s] = room.pick[lane]

            learns = False
            for lane in range(lanes):
                usable = cheapest[start + lane, r] < INF
                room.weight[lane], learns = shown.weight[start + lane, r] if usable else -1, learns | usable
                for c in range(candidates):
                    room.loss[c * LANES + lane] = losses[start + lane, r, c] if usable else 0
            if learns:
                _learn(room, total, settings)
                total = _weigh(room, settings)
        for lane in range(lanes):
            state.gap[start + lane], state.variance[start + lane] = room.gap[lane], room.variance[lane]
            for c in range(candidates):
                state.losses[start + lane, c] = room.summed[c * LANES + lane]


@offer(lambda state, stretch, *_: has_rule(stretch))
def mix(state: HedgeState, stretch: Stretch, plans: Sequence[Plan], settings: HedgeSettings) -> Tensor:
    rule, cheapest, candidates = rule_of(stretch), stretch.survey.cheapest.contiguous(), state.losses.shape[1]
    instances, rounds, _ = stretch.values.shape
    losses = cheapest.new_empty(instances, rounds, candidates)
    # With bandit feedback most blocks show no round, and listing their plans would take longer than the kernel.
    if plans and (recording.get() is not None or stretch.weight.any()):
        book, _held = book_of(plans, rounds)
        inputs = stretch.values.contiguous(), cheapest, Charges.of(stretch), rule, book, settings.headroom
        launch(_score, instances, rounds * 50 * candidates, shelf_size(rule), losses, *inputs)
    picks = losses.new_empty(instances, rounds, stretch.samples, dtype=int8)
    work, scratch = rounds * candidates * (100 + 4 * stretch.samples), (4 * candidates + 6) * LANES
    launch(_mix, -(-instances // LANES), work, scratch, losses, Shown.of(stretch), cheapest, settings, state, picks)
    return picks
