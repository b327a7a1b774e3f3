"""Playing a plan on a round's values. Twin of `torchpandora.stopping.play`."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..arguments import Choice, Outcome, Plan, Stretch, offer
from ..constants import LEARNED, OWN, PLAYED, TOTALS
from .compiler import inlined, kernel
from .plans import STOP, Book, book_of, look_up
from .rows import INF, copy, row_of
from .runtime import Array, launch
from .selection import Rule, Shelf, clear, has_rule, rule_of, shelf_for, shelf_size, shelve
from .simd import Pointer, at, pointer, real


@inlined
def play_round(
    values: Pointer,
    charges: Pointer,
    shelf: Shelf,
    order: Pointer,
    n: int,
    limits: Pointer,
    stop: tuple[bool, float, float],
    out: Pointer,
) -> bool:
    """Write the totals to `out`. `stop` is whether `limits` hold, and else the line that does.

    Returns whether these n boxes settle them all, whatever boxes might follow them.
    """
    clear(shelf)
    price = aware = cost = real(values, INF)
    opened, stopped, (own, straight, curved) = 0, False, stop
    paid = spent = real(values, 0)
    for j in range(n):
        box = order[j]
        if charges[box] >= 0:
            price, paid, opened = shelve(shelf, box, values[box], price), paid + charges[box], opened + (not stopped)
        aware = min(aware, paid + price)
        if (
            not stopped
            and price < INF
            and price <= (limits[j] if own else paid * (straight + curved * math.sqrt(paid)))
        ):
            stopped, cost, spent = True, paid + price, paid
        if stopped and paid >= aware:
            out[0], out[1], out[2], out[3] = cost, opened, aware, spent
            return True
    out[0], out[1], out[2], out[3] = cost if stopped else paid + price, opened, aware, spent if stopped else paid
    return False


@kernel
def _play(
    first: int,
    last: int,
    scratch: Array,
    values: Array,
    charges: Array,
    rule: Rule,
    book: Book,
    choice: Choice,
    explored: Array,
    out: Outcome,
) -> None:
    (_, rounds, samples, _), n = out.totals.shape, charges.shape[1]
    for here in range(first, last):
        b, r = divmod(here, rounds)
        row, shelf = at(pointer(values), here * n), shelf_for(rule, here, pointer(scratch))
        for s in range(samples):
            c, totals = (
                choice.picks[b, r, s] if len(choice.picks) else 0,
                at(pointer(out.totals), TOTALS * (here * samples + s)),
            )
            order, limits = look_up(book, c, b, r, s, n, row)
            kind = book.entries[c, STOP]
            if kind == PLAYED:
                copy(totals, limits, TOTALS)
                continue
            stop = kind == OWN, real(row, 1), real(row, 0)
            if explored.size and explored[b, r]:
                stop = False, real(row, -1), real(row, 0)
            elif kind == LEARNED and len(choice.line):
                stop = False, choice.line[b, r, 0], choice.line[b, r, 1]
            play_round(row, row_of(charges, here), shelf, order, n, limits, stop, totals)
            if out.order.shape[2] and s == 0:
                copy(at(pointer(out.order), here * n), order, n)


@offer(has_rule)
def play(stretch: Stretch, plans: Sequence[Plan], choice: Choice | None, explored: Tensor | None) -> Outcome:
    values = stretch.values.contiguous()
    (instances, rounds, n), (book, _held) = values.shape, book_of(plans, values.shape[1])
    out = Outcome.empty(stretch)
    choice = choice or Choice(values.new_empty(0, 0, 0, dtype=torch.int8), values.new_empty(0, 0, 0))
    explored = values.new_empty(0, 0, dtype=torch.bool) if explored is None else explored.contiguous()
    inputs = values, stretch.charges.contiguous().view(-1, n), rule_of(stretch), book, choice, explored
    launch(_play, instances * rounds, stretch.samples * (40 + n), shelf_size(rule_of(stretch)), *inputs, out)
    return out
