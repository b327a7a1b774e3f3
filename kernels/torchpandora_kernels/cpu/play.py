"""Playing a plan on a round's values. Twin of `torchpandora.stopping.play`."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..arguments import Outcome, Plan, Stretch, offer
from ..constants import COST, LEARNED, OPENED, OWN, PLAYED, SCENARIO_AWARE, SPENT_ON_OPENINGS, TOTALS
from .compiler import inlined, kernel
from .inputs import Charges, in_round
from .plans import Book, Stop, book_of, order_of, stop_of, totals_of
from .rows import INF, copy
from .runtime import Array, Arrays, launch
from .selection import Rule, Shelf, clear, has_rule, rule_of, shelf_for, shelf_size, shelve
from .simd import Pointer, at, pointer, real


@inlined
def stops(stop: Stop, order: Pointer, j: int, n: int, paid: float, price: float) -> bool:
    """Whether the search ends after place j."""
    if not price < INF or price > stop.ceiling:
        return False
    if stop.kind == OWN:
        return price <= stop.limits[j]
    if stop.kind == LEARNED:
        return price <= stop.floor + paid * (stop.straight + stop.curved * math.sqrt(paid))
    ahead = stop.foreseen[order[min(j + 1, n - 1)]] - stop.foreseen[order[0]]
    return price <= paid + max(ahead, real(stop.foreseen, 0))


@inlined
def play_round(
    values: Pointer, charges: Pointer, shelf: Shelf, order: Pointer, n: int, stop: Stop, out: Pointer
) -> bool:
    """Write the totals to `out`. Returns whether these n boxes settle them all, whatever boxes might follow them."""
    clear(shelf)
    price = aware = cost = real(values, INF)
    paid = spent = real(values, 0)
    opened, stopped, settled = 0, False, False
    for j in range(n):
        box = order[j]
        if charges[box] >= 0:
            price, paid, opened = shelve(shelf, box, values[box], price), paid + charges[box], opened + (not stopped)
        aware = min(aware, paid + price)
        if not stopped and stops(stop, order, j, n, paid, price):
            stopped, cost, spent = True, paid + price, paid
        if stopped and paid >= aware:
            settled = True
            break
    out[COST], out[SPENT_ON_OPENINGS] = (cost, spent) if stopped else (paid + price, paid)
    out[OPENED], out[SCENARIO_AWARE] = opened, aware
    return settled


@kernel
def _play(
    first: int,
    last: int,
    scratch: Array,
    values: Array,
    charges: Charges,
    rule: Rule,
    book: Book,
    picks: Array,
    explored: Array,
    out: Arrays,
) -> None:
    (_, rounds, samples, _), n = out.totals.shape, values.shape[2]
    for here in range(first, last):
        b, r = divmod(here, rounds)
        row, shelf = at(pointer(values), here * n), shelf_for(rule, here, pointer(scratch))
        explores = explored.size > 0 and explored[b, r]
        for s in range(samples):
            c = picks[b, r, s] if len(picks) else 0
            totals = at(pointer(out.totals), TOTALS * (here * samples + s))
            stop = stop_of(book, c, b, r, s, n, in_round(charges.foreseen, b, r), explores)
            if stop.kind == PLAYED:
                copy(totals, totals_of(book, c, b, r, s, row), TOTALS)
                continue
            order = order_of(book, c, b, r, s, n, row)
            play_round(row, in_round(charges.actual, b, r), shelf, order, n, stop, totals)
            if out.order.shape[2] and s == 0:
                copy(at(pointer(out.order), here * n), order, n)


@offer(has_rule)
def play(stretch: Stretch, plans: Sequence[Plan], picks: Tensor | None, explored: Tensor | None) -> Outcome:
    values, rule, out = stretch.values.contiguous(), rule_of(stretch), Outcome.empty(stretch)
    instances, rounds, n = values.shape
    book, _held = book_of(plans, rounds)
    picks = values.new_empty(0, 0, 0, dtype=torch.int8) if picks is None else picks
    explored = values.new_empty(0, 0, dtype=torch.bool) if explored is None else explored.contiguous()
    inputs = values, Charges.of(stretch), rule, book, picks, explored
    launch(_play, instances * rounds, stretch.samples * (40 + n), shelf_size(rule), *inputs, out)
    return out
