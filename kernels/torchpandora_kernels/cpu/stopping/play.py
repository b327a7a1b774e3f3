"""Playing a plan on a round's values. Twin of `torchpandora.stopping.play`."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...arguments import Outcome, Plan, Stretch, offer
from ...constants import COST, LEARNED, OPENED, OWN, PLAYED, SCENARIO_AWARE, SKI_RENTAL, SPENT_ON_OPENINGS, TOTALS
from ..problem.constraints import Rule, Shelf, clear, has_rule, rule_of, shelf_for, shelf_size, shelve, take
from ..problem.inputs import Charges, Table, in_round
from ..problem.randomness import derive, unit
from ..support.compiler import helper, inlined, kernel
from ..support.rows import INF, copy, fill
from ..support.runtime import Array, launch, padded
from ..support.simd import Pointer, as_whole, at, pointer, real
from .plans import Book, Stop, book_of, has_samples, next_index, order_of, stop_of, totals_of
from .play_lanes import play_in_lanes, suits_lanes

_BLOCK = 1024  # samples that a thread takes at once


@inlined
def _limit(stop: Stop, order: Pointer, j: int, n: int, paid: float) -> float:
    """After place j, but for the ceiling and the indices."""
    if stop.kind == OWN:
        return stop.limits[j]
    if stop.kind == LEARNED:
        return stop.floor + paid * (stop.straight + stop.curved * math.sqrt(paid))
    ahead = stop.expected[order[min(j + 1, n - 1)]] - stop.expected[order[0]]
    return paid + max(ahead, real(stop.expected, 0))


@inlined
def stops(stop: Stop, order: Pointer, j: int, n: int, paid: float, price: float) -> bool:
    """Whether the search ends after place j."""
    if not price < INF:
        return False
    if price <= stop.ceiling and price <= _limit(stop, order, j, n, paid):
        return True
    return price <= next_index(stop, order, j, n)


@inlined
def play_round(
    values: Pointer, charges: Pointer, shelf: Shelf, order: Pointer, n: int, stop: Stop, out: Pointer
) -> bool:
    """Write the totals to `out`. Returns whether these n boxes settle them all, whatever boxes might follow them."""
    clear(shelf)
    price = aware = cost = real(values, INF)
    paid = spent = real(values, 0)
    opened, stopped, settled = 0, False, False
    restart = patience = paid
    for j in range(n):
        box = order[j]
        if charges[box] >= 0:
            price, paid, opened = shelve(shelf, box, values[box], price), paid + charges[box], opened + (not stopped)
        if stop.kind == SKI_RENTAL:
            if paid + price < aware:
                restart, patience = paid, price * real(values, math.log1p(unit(derive(stop.key, j)) * (math.e - 1)))
            further = paid - restart + stop.expected[order[min(j + 1, n - 1)]]
            ends = price < INF and price <= stop.ceiling and further > patience
        else:
            ends = not stopped and stops(stop, order, j, n, paid, price)
        aware = min(aware, paid + price)
        if ends and not stopped:
            stopped, cost, spent = True, paid + price, paid
        if stopped and paid >= aware:
            settled = True
            break
    out[COST], out[SPENT_ON_OPENINGS] = (cost, spent) if stopped else (paid + price, paid)
    out[OPENED], out[SCENARIO_AWARE] = opened, aware
    return settled


@helper
def _list_selected(
    values: Pointer, charges: Pointer, shelf: Shelf, order: Pointer, n: int, totals: Pointer, seen: Pointer, out: Array
) -> None:
    """The cheapest selection among the boxes that were opened. `seen` is room for a padded row."""
    for j in range(len(out)):
        out[j] = -1
    if not totals[COST] < INF:
        return
    fill(seen, n, INF)
    clear(shelf)
    price, left, j = real(values, INF), int(totals[OPENED]), 0
    while left:
        box, j = order[j], j + 1
        if charges[box] >= 0:
            seen[box], price, left = values[box], shelve(shelf, box, values[box], price), left - 1
    take(shelf, seen, n, price, pointer(out))


@kernel
def _play(
    first: int,
    last: int,
    scratch: Array,
    totals: Array,
    values: Table,
    charges: Charges,
    rule: Rule,
    book: Book,
    picks: Array,
    explored: Array,
    keys: Array,
    orders: Array,
    selected: Array,
    n: int,
) -> None:
    (_, rounds, samples, _), plans = totals.shape, len(book.entries)
    blocks, seen = -(-samples // _BLOCK), pointer(scratch)
    played = as_whole(at(seen, padded(n)))  # for each plan, a sample of this block that has followed it
    for item in range(first, last):
        here, block = divmod(item, blocks)
        b, r = divmod(here, rounds)
        row, actual = in_round(values, b, r), in_round(charges.actual, b, r)
        shelf = shelf_for(rule, here, at(seen, padded(n) + padded(plans)))
        explores, own = explored.size > 0 and explored[b, r], at(pointer(totals), TOTALS * here * samples)
        for c in range(plans):
            played[c] = -1
        for s in range(block * _BLOCK, min(samples, (block + 1) * _BLOCK)):
            c, out = picks[b, r, s] if len(picks) else 0, at(own, TOTALS * s)
            if played[c] >= 0:
                for column in range(TOTALS):
                    out[column] = own[TOTALS * played[c] + column]
                continue
            key = derive(keys[b, r], s) if len(keys) else 0
            stop = stop_of(book, c, b, r, s, n, in_round(charges.expected, b, r), explores, key)
            if stop.kind == PLAYED:
                copy(out, totals_of(book, c, b, r, s, row), TOTALS)
                continue
            order = order_of(book, c, b, r, s, n, row)
            play_round(row, actual, shelf, order, n, stop, out)
            if selected.size:
                _list_selected(row, actual, shelf, order, n, out, seen, selected[b, r, s])
            elif not has_samples(book, c):
                played[c] = s
            if orders.shape[2] and s == 0:
                copy(at(pointer(orders), here * n), order, n)


@offer(has_rule)
def play(
    stretch: Stretch, plans: Sequence[Plan], picks: Tensor | None, explored: Tensor | None, selecting: bool = False
) -> Outcome:
    values, rule, out = stretch.values, rule_of(stretch), Outcome.empty(stretch, selecting)
    instances, rounds, n = values.shape
    if picks is None and explored is None and suits_lanes(stretch, plans[0]):
        play_in_lanes(stretch, plans[0], out)
        return out
    book, _held = book_of(plans, rounds)
    picks = values.new_empty(0, 0, 0, dtype=torch.int8) if picks is None else picks
    explored = values.new_empty(0, 0, dtype=torch.bool) if explored is None else (explored > 0).contiguous()
    keys = values.new_empty(0, 0, dtype=torch.int64) if plans[0].keys is None else plans[0].keys.contiguous()
    inputs = Table.of(values), Charges.of(stretch), rule, book, picks, explored, keys
    items, work = instances * rounds * -(-stretch.samples // _BLOCK), min(stretch.samples, _BLOCK) * (40 + n)
    scratch = padded(n) + padded(len(plans)) + shelf_size(rule)
    launch(_play, items, work, scratch, out.totals, *inputs, out.order, out.selected, n)
    return out


@kernel
def _limits(first: int, last: int, scratch: Array, out: Array, charges: Charges, book: Book) -> None:
    _, rounds, n = out.shape
    for here in range(first, last):
        b, r = divmod(here, rounds)
        actual, row = in_round(charges.actual, b, r), at(pointer(out), here * n)
        stop = stop_of(book, 0, b, r, 0, n, in_round(charges.expected, b, r), False, 0)
        order, paid = order_of(book, 0, b, r, 0, n, row), real(row, 0)
        for j in range(n):
            paid += max(actual[order[j]], real(row, 0))
            row[j] = max(min(_limit(stop, order, j, n, paid), stop.ceiling), next_index(stop, order, j, n))


@offer(lambda stretch, plan: plan.keys is None)
def first_limits(stretch: Stretch, plan: Plan) -> Tensor:
    instances, rounds, n = (out := stretch.values.new_empty(stretch.values.shape)).shape
    book, _held = book_of([plan], rounds)
    launch(_limits, instances * rounds, n, 0, out, Charges.of(stretch), book)
    return out
