"""Twin of `torchpandora.learners.hedge`, for up to 16 candidates: one to a lane."""

import math
from collections.abc import Sequence

from torch import Tensor, int8

from ...arguments import HedgeSettings, HedgeState, Plan, Stretch, offer
from ...constants import COST, PLAYED, SPENT_ON_OPENINGS, Purpose
from ..problem.constraints import Rule, Shelf, clear, has_rule, rule_of, shelf_for, shelf_size, shelve
from ..problem.inputs import Charges, Shown, in_round
from ..problem.randomness import derive, unit
from ..stopping.plans import Book, Stop, book_of, order_of, stop_of, totals_of
from ..stopping.play import stops
from ..support.compiler import inlined, kernel
from ..support.rows import INF
from ..support.runtime import Array, launch
from ..support.simd import (
    LANES,
    Pointer,
    at,
    bits,
    count,
    hmin,
    hsum,
    load,
    load_within,
    lowest_bit,
    pointer,
    real,
    store,
    store_within,
    vexp,
    where,
)
from ..support.tape import recording

_MIXTURE = int(Purpose.MIXTURE)
_LOST = 30.0  # a candidate whose log weight is this far below the leader's is never drawn, and adds nothing to the gap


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


@inlined
def _draw(chance: Pointer, total: float, candidates: int, key: int) -> int:
    c, ladder, target = 0, chance[0], unit(key) * total
    while ladder < target and c < candidates - 1:
        c += 1
        ladder += chance[c]
    return c


@kernel
def _mix(
    first: int,
    last: int,
    scratch: Array,
    values: Array,
    shown: Shown,
    cheapest: Array,
    charges: Charges,
    rule: Rule,
    book: Book,
    settings: HedgeSettings,
    state: HedgeState,
    picks: Array,
) -> None:
    (_, rounds, samples), n, candidates = picks.shape, values.shape[2], state.losses.shape[1]
    chance, loss, memory = pointer(scratch), at(pointer(scratch), LANES), at(pointer(scratch), 2 * LANES)
    log_prior = load_within(pointer(settings.log_prior), 0, candidates, 0)
    handicaps = load_within(pointer(settings.handicaps), 0, candidates, 0)
    for b in range(first, last):
        stored, own_key = at(pointer(state.losses), b * candidates), derive(shown.keys[b], _MIXTURE)
        summed = load_within(stored, 0, candidates, INF)
        for r in range(rounds):
            eta = real(loss, settings.rate) / state.gap[b]
            behind = summed + handicaps * math.sqrt(state.variance[b])
            behind = (behind - hmin(behind)) * eta - log_prior
            behind = behind - hmin(behind)
            alone, leader, total = count(behind < _LOST) == 1, lowest_bit(bits(behind <= 0)), real(loss, 1)
            if not alone:
                store(chance, 0, where(behind < 60, vexp(0 - behind), 0))
                total = hsum(load(chance, 0))
            for s in range(samples):
                picks[b, r, s] = (
                    leader if alone else _draw(chance, total, candidates, derive(derive(own_key, shown.start + r), s))
                )
            if not cheapest[b, r] < INF:
                continue

            row, shelf = at(pointer(values), (b * rounds + r) * n), shelf_for(rule, b * rounds + r, memory)
            weight = shown.weight[b, r]
            most = weight * real(loss, settings.outlier)
            for c in range(candidates):
                stop = stop_of(book, c, b, r, 0, n, in_round(charges.expected, b, r), False, 0)
                if stop.kind == PLAYED:
                    totals = totals_of(book, c, b, r, 0, row)
                    cost, spent = totals[COST], totals[SPENT_ON_OPENINGS]
                else:
                    order = order_of(book, c, b, r, 0, n, row)
                    cost, spent = _search(row, in_round(charges.actual, b, r), shelf, order, n, stop)
                loss[c] = weight * min(cost - cheapest[b, r], spent + real(loss, settings.headroom))
            least = hmin(load_within(loss, 0, candidates, INF))
            excess = load_within(loss, 0, candidates, least) - least
            regret, after = loss[leader] - least, behind + excess * eta
            if not alone or count(after < regret * eta + _LOST) > 1:
                store(chance, 0, where(behind < 60, vexp(0 - behind), 0))
                regret, best = hsum(load(chance, 0) * excess) / total, hmin(after)
                mixed = (best - math.log(hsum(where(after - best < 60, vexp(best - after), 0)) / total)) / eta
                state.gap[b] += min(max(regret - mixed, real(loss, 0)), most)
            if settings.noise > 0:
                state.variance[b] += max(weight, real(loss, settings.noise) * min(regret, most)) ** 2
            summed = summed + excess
            summed = summed - hmin(summed)
        store_within(stored, 0, candidates, summed)


@offer(lambda state, stretch, *_: has_rule(stretch) and state.losses.shape[1] <= LANES)
def mix(state: HedgeState, stretch: Stretch, plans: Sequence[Plan], settings: HedgeSettings) -> Tensor:
    values, rule = stretch.values.contiguous(), rule_of(stretch)
    instances, rounds, _ = values.shape
    # With bandit feedback most blocks show no round, and listing their plans would take longer than the kernel.
    book, _held = book_of(plans if recording.get() is not None or stretch.weight.any() else (), rounds)
    picks = values.new_empty(instances, rounds, stretch.samples, dtype=int8)
    inputs = values, Shown.of(stretch), stretch.survey.cheapest.contiguous(), Charges.of(stretch), rule, book, settings
    launch(_mix, instances, rounds * (200 + 50 * len(plans)), 2 * LANES + shelf_size(rule), *inputs, state, picks)
    return picks
