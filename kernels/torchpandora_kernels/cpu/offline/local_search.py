"""Twin of `torchpandora.offline.upper.local_search`. The lanes run across rounds.

To score every place of one box, a round is walked through the other boxes. After j of them, `before` is the best stop
so far without the box, and `after` is the cost of stopping there with it. At place p the round costs the least of
before[p] and after[p], after[p + 1] and so on. The walk ends once what was paid is above the best stop.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...arguments import Quotas, Span, offer
from ...constants import BLOCK_ROUNDS, HELPS32, HELPS64
from ...hindsight import Columns, Descent, Scenarios
from ..problem.constraints import Rule, clear, has_rule, rule_of, shelf_for, shelf_size, shelve
from ..problem.spans import rack_size
from ..support.compiler import by_kind, helper, inlined, kernel
from ..support.rows import INF
from ..support.runtime import Array, launch
from ..support.simd import (
    LANES,
    Lanes,
    Pointer,
    at,
    bits,
    hsum,
    load,
    pointer,
    real,
    splat,
    store,
    vmax,
    vmin,
    where,
    width,
)
from .columns import columns_of


class Walk(NamedTuple):
    """A block of rounds, the box to be placed, and the memory to work in."""

    values: Pointer  # [boxes, BLOCK_ROUNDS]
    charges: Pointer  # the same if they vary, else [boxes]
    varies: bool
    cheapest: Pointer
    unused: Pointer
    order: Pointer
    place: int
    n: int
    before: Pointer  # [boxes, LANES]
    after: Pointer
    shelf: Pointer


@inlined
def _charges(walk: Walk, box: int, first: int) -> Lanes:
    return load(walk.charges, box * BLOCK_ROUNDS + first) if walk.varies else splat(walk.charges, walk.charges[box])


@inlined
def _shelve(shelf: Pointer, start: int, end: int, values: Lanes) -> None:
    """Keep the cheapest values of a part, ascending, in the entries from `start` to `end`."""
    for entry in range(start, end):
        kept = load(shelf, entry * LANES)
        store(shelf, entry * LANES, vmin(kept, values))
        values = vmax(kept, values)


def _walk_one_box(rule: None, columns: Columns, walk: Walk, first: int) -> int:
    box, counts = walk.order[walk.place], load(walk.cheapest, first) < INF
    cheapest, own_charge = where(counts, load(walk.cheapest, first), 0), _charges(walk, box, first)
    own, price = load(walk.values, box * BLOCK_ROUNDS + first) - cheapest, splat(walk.before, INF)
    best, paid = where(counts, price, 0), splat(walk.before, 0)
    for j in range(walk.n):
        store(walk.before, j * LANES, best)
        store(walk.after, j * LANES, paid + own_charge + vmin(price, own))
        if j == walk.n - 1 or not bits(paid < best):
            return j
        other = walk.order[j + (j >= walk.place)]
        paid += _charges(walk, other, first)
        price = vmin(price, load(walk.values, other * BLOCK_ROUNDS + first) - cheapest)
        best = vmin(best, paid + price)
    return 0


def _walk_quotas(quotas: Quotas, columns: Columns, walk: Walk, first: int) -> int:
    parts, firsts, shelf = pointer(columns.parts), pointer(columns.firsts), walk.shelf
    rank, box = firsts[len(columns.firsts) - 1], walk.order[walk.place]
    # A round that selects fewer boxes than the rank starts with that many of value 0.
    for entry in range(rank):
        store(shelf, entry * LANES, where(load(walk.unused, first) > entry, 0, splat(shelf, INF)))
    counts = load(walk.cheapest, first) < INF
    cheapest = where(counts, load(walk.cheapest, first), 0)
    own = load(walk.values, box * BLOCK_ROUNDS + first) if parts[box] >= 0 else splat(shelf, INF)
    own_charge = _charges(walk, box, first)
    rival = firsts[parts[box] + 1] - 1 if parts[box] >= 0 else 0  # the entry that the box would replace
    best, paid = where(counts, splat(shelf, INF), 0), splat(shelf, 0)
    for j in range(walk.n):
        without = including = splat(shelf, 0)
        for entry in range(rank):
            kept = load(shelf, entry * LANES)
            without += kept
            including += vmin(kept, own) if entry == rival else kept
        best = vmin(best, paid + vmax(without - cheapest, 0))
        store(walk.before, j * LANES, best)
        store(walk.after, j * LANES, paid + own_charge + vmax(including - cheapest, 0))
        if j == walk.n - 1 or not bits(paid < best):
            return j
        other = walk.order[j + (j >= walk.place)]
        paid += _charges(walk, other, first)
        if parts[other] >= 0:
            values = load(walk.values, other * BLOCK_ROUNDS + first)
            _shelve(shelf, firsts[parts[other]], firsts[parts[other] + 1], values)
    return 0


def _walk_span(span: Span, columns: Columns, walk: Walk, first: int) -> int:
    """One round at a time. A walk that ends early is continued with its last figures, up to the deepest."""
    rack, second = shelf_for(span, 0, walk.shelf), shelf_for(span, 0, at(walk.shelf, rack_size(span)))
    box, deepest = walk.order[walk.place], 0
    for lane in range(LANES):
        r = first + lane
        counts = walk.cheapest[r] < INF
        cheapest = walk.cheapest[r] if counts else real(walk.shelf, 0)
        clear(rack)
        clear(second)
        without = real(walk.shelf, INF)
        including = shelve(second, box, walk.values[box * BLOCK_ROUNDS + r], without)
        own_charge = walk.charges[box * BLOCK_ROUNDS + r if walk.varies else box]
        best, paid = real(walk.shelf, INF if counts else 0), real(walk.shelf, 0)
        for j in range(walk.n):
            best = min(best, paid + max(without - cheapest, real(walk.shelf, 0)))
            walk.before[j * LANES + lane] = best
            walk.after[j * LANES + lane] = paid + own_charge + max(including - cheapest, real(walk.shelf, 0))
            if j < walk.n - 1 and paid < best:
                other, deepest = walk.order[j + (j >= walk.place)], max(deepest, j + 1)
                paid += walk.charges[other * BLOCK_ROUNDS + r if walk.varies else other]
                without = shelve(rack, other, walk.values[other * BLOCK_ROUNDS + r], without)
                including = shelve(second, other, walk.values[other * BLOCK_ROUNDS + r], including)
    return deepest


# (rule, columns, walk, the first of LANES rounds) -> the last place written to `before` and `after`
_walk = by_kind({None: _walk_one_box, Quotas: _walk_quotas, Span: _walk_span})


@helper
def _score(rule: Rule, columns: Columns, b: int, order: Pointer, place: int, spare: Pointer, out: Pointer) -> None:
    """Add the costs of the box at `place` to `out`. See `insertion_costs`."""
    _, blocks, n, _ = columns.values.shape
    varies = columns.charges.shape[3] > 1
    before, after, sums = spare, at(spare, n * LANES), at(spare, 2 * n * LANES)
    for block in range(b * blocks, (b + 1) * blocks):
        walk = Walk(
            at(pointer(columns.values), block * n * BLOCK_ROUNDS),
            at(pointer(columns.charges), block * n * BLOCK_ROUNDS * varies),
            varies,
            at(pointer(columns.cheapest), block * BLOCK_ROUNDS),
            at(pointer(columns.unused), block * BLOCK_ROUNDS),
            order,
            place,
            n,
            before,
            after,
            at(spare, 3 * n * LANES),
        )
        deepest, at_the_end = 0, splat(spare, 0)
        for first in range(0, BLOCK_ROUNDS, LANES):
            depth = _walk(rule, columns, walk, first)
            later = load(after, depth * LANES)
            last = vmin(load(before, depth * LANES), later)
            for p in range(depth - 1, -1, -1):
                later = vmin(later, load(after, p * LANES))
                store(sums, p * LANES, load(sums, p * LANES) + (vmin(load(before, p * LANES), later) - last))
            deepest = max(deepest, depth)
            at_the_end += last
        for p in range(deepest):
            out[p] += hsum(load(sums, p * LANES))
            store(sums, p * LANES, splat(sums, 0))
        out[n] += hsum(at_the_end)


@kernel
def _score_all(
    first: int,
    last: int,
    scratch: Array,
    values: Array,
    rule: Rule,
    columns: Columns,
    order: Array,
    places: Array,
    costs: Array,
) -> None:
    count, n = places.shape[1], order.shape[1]
    for task in range(first, last):
        b, out = task // count, at(pointer(costs), task * (n + 1))
        _score(rule, columns, b, at(pointer(order), b * n), pointer(places)[task], pointer(scratch), out)


@kernel
def _improve(
    first: int,
    last: int,
    scratch: Array,
    values: Array,
    rule: Rule,
    columns: Columns,
    state: Descent,
    tries: int,
    costs: Array,
) -> None:
    n, helps = state.order.shape[1], HELPS32 if width(pointer(scratch)) == 32 else HELPS64
    for b in range(first, last):
        order, out = at(pointer(state.order), b * n), at(pointer(costs), b * (n + 1))
        for _ in range(tries):
            if state.settled[b] >= state.reach:
                break
            place, best = state.place[b], 0
            for p in range(n + 1):
                out[p] = 0
            _score(rule, columns, b, order, place, pointer(scratch), out)
            for p in range(n):
                best = p if out[p] < out[best] else best
            state.settled[b] += 1
            if out[place] - out[best] > helps * (out[place] + out[n]):
                box, way = order[place], 1 if best > place else -1
                for p in range(place, best, way):
                    order[p] = order[p + way]
                order[best], state.settled[b] = box, 0
            state.place[b] = (place + 1) % state.reach


def _inputs(scenarios: Scenarios) -> tuple[int, int, Tensor, Rule, Columns]:
    """The work of scoring one box, the scratch, and the arguments that both kernels start with."""
    (_, rounds, n), rule = scenarios.stretch.values.shape, rule_of(scenarios.stretch)
    columns = scenarios.columns = scenarios.columns or columns_of(scenarios.stretch, scenarios.guide)
    work = rounds * min(n, 32) * (1 if rule is None else rule.rank) * (20 if isinstance(rule, Span) else 1)
    return work, 3 * n * LANES + LANES * shelf_size(rule), columns.values, rule, columns


@offer(lambda scenarios, *_: has_rule(scenarios.stretch))
def insertion_costs(scenarios: Scenarios, order: Tensor, places: Tensor, costs: Tensor) -> Tensor:
    launch(_score_all, places.numel(), *_inputs(scenarios), order, places.contiguous(), costs)
    return costs


@offer(lambda scenarios, *_: has_rule(scenarios.stretch))
def improve_order(scenarios: Scenarios, state: Descent, tries: int) -> Descent:
    instances, n = state.order.shape
    work, scratch, *inputs = _inputs(scenarios)
    costs = state.order.new_empty(instances, n + 1, dtype=torch.float64)
    launch(_improve, instances, work * min(tries, 4 * state.reach), scratch, *inputs, state, tries, costs)
    return state
