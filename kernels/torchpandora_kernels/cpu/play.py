"""Playing a plan on a round's values. Twin of `torchpandora.stopping.play`."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..arguments import Choice, Outcome, Plan, Stretch, offer
from ..constants import LEARNED, OWN, PLAYED
from .compiler import inlined, kernel
from .plans import STOP, Book, book_of, look_up
from .rows import INF, copy
from .runtime import Array, launch
from .selection import Rule, Shelf, clear, has_rule, rule_of, shelf_for, shelf_size, shelve
from .simd import Pointer, at, pointer, real


@inlined
def play_round(
    values: Pointer,
    costs: Pointer,
    shelf: Shelf,
    order: Pointer,
    n: int,
    limits: Pointer,
    stop: tuple[bool, float, float],
    out: Pointer,
) -> bool:
    """out = (cost, boxes opened, scenario-aware cost). `stop` is whether `limits` hold, and else the line that does.

    Returns whether these n boxes settle all three, whatever boxes might follow them.
    """
    clear(shelf)
    price = aware = cost = real(values, INF)
    opened, paid, (own, straight, curved) = 0, real(values, 0), stop
    for j in range(n):
        box = order[j]
        price, paid = shelve(shelf, box, values[box], price), paid + costs[box]
        aware = min(aware, paid + price)
        if not opened and price < INF and price <= (limits[j] if own else paid * (straight + curved * math.sqrt(paid))):
            opened, cost = j + 1, paid + price
        if opened and paid >= aware:
            out[0], out[1], out[2] = cost, opened, aware
            return True
    out[0], out[1], out[2] = cost if opened else paid + price, opened if opened else n, aware
    return False


@kernel
def _play(
    first: int,
    last: int,
    scratch: Array,
    values: Array,
    costs: Array,
    rule: Rule,
    book: Book,
    choice: Choice,
    explored: Array,
    out: Outcome,
) -> None:
    (_, rounds, samples, _), n = out.totals.shape, len(costs)
    for here in range(first, last):
        b, r = divmod(here, rounds)
        row, shelf = at(pointer(values), here * n), shelf_for(rule, here, pointer(scratch))
        for s in range(samples):
            c, totals = (
                choice.picks[b, r, s] if len(choice.picks) else 0,
                at(pointer(out.totals), 3 * (here * samples + s)),
            )
            order, limits = look_up(book, c, b, r, s, n, row)
            kind = book.entries[c, STOP]
            if kind == PLAYED:
                totals[0], totals[1], totals[2] = limits[0], limits[1], limits[2]
                continue
            stop = kind == OWN, real(row, 1), real(row, 0)
            if explored.size and explored[b, r]:
                stop = False, real(row, -1), real(row, 0)
            elif kind == LEARNED and len(choice.line):
                stop = False, choice.line[b, r, 0], choice.line[b, r, 1]
            play_round(row, pointer(costs), shelf, order, n, limits, stop, totals)
            if out.order.shape[2] and s == 0:
                copy(at(pointer(out.order), here * n), order, n)


@offer(has_rule)
def play(stretch: Stretch, plans: Sequence[Plan], choice: Choice | None, explored: Tensor | None) -> Outcome:
    values = stretch.values.contiguous()
    (instances, rounds, n), (book, _held) = values.shape, book_of(plans, values.shape[1])
    out = Outcome.empty(stretch)
    choice = choice or Choice(values.new_empty(0, 0, 0, dtype=torch.int8), values.new_empty(0, 0, 0))
    explored = values.new_empty(0, 0, dtype=torch.bool) if explored is None else explored.contiguous()
    inputs = values, stretch.timeline.costs, rule_of(stretch), book, choice, explored
    launch(_play, instances * rounds, stretch.samples * (40 + n), shelf_size(rule_of(stretch)), *inputs, out)
    return out
