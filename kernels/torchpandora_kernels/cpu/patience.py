"""Twin of `torchpandora.learners.patience`."""

import math

from ..arguments import Ladder, Outcome, Stretch, Tried, offer
from .compiler import inlined, kernel
from .rows import INF
from .runtime import Array, launch, padded
from .selection import Rule, clear, has_rule, rule_of, shelf_for, shelf_size, shelve
from .simd import Pointer, at, pointer, real


@inlined
def _row(table: Array, b: int, r: int) -> Pointer:
    """Of [instances or 1, rounds or 1, boxes]."""
    instances, rounds, n = table.shape
    return at(pointer(table), (min(b, instances - 1) * rounds + min(r, rounds - 1)) * n)


@kernel
def _compare(
    first: int,
    last: int,
    scratch: Array,
    values: Array,
    rule: Rule,
    tables: tuple[Array, Array],
    outcome: Outcome,
    tried: Tried,
    ladder: Ladder,
) -> None:
    (_, rounds, n), costs, top = values.shape, pointer(scratch), len(ladder.slopes) - 1
    for b in range(first, last):
        for r in range(rounds):
            if not tried.followed[b, r]:
                continue
            shelf, lowest = shelf_for(rule, b * rounds + r, at(costs, padded(top + 1))), tried.lowest[b, r]
            clear(shelf)
            charges, foreseen = _row(tables[0], b, r), _row(tables[1], b, r)
            opened = n if tried.revealed else int(outcome.totals[b, r, 0, 1])
            price, paid, planned, rung = real(costs, INF if opened else 0.0), 0.0, 0.0, top
            for j in range(opened):
                box = outcome.order[b, r, j]
                price = shelve(shelf, box, values[b, r, box], price)
                paid, planned = paid + max(charges[box], 0), planned + foreseen[box]
                ratio = real(costs, price / (planned * math.sqrt(planned)) if price > 0 else 0.0)
                while rung >= lowest and ratio <= ladder.slopes[rung]:
                    costs[rung], rung = real(costs, paid) + price, rung - 1
                if rung < lowest:
                    break
            for rest in range(lowest, rung + 1):
                costs[rest] = real(costs, paid) + price
            for step in range(lowest, top if costs[top] < INF else 0):
                ladder.excess[b, tried.kind[b, r], step] += costs[step] - costs[step + 1]
                ladder.compared[b, tried.kind[b, r], step] += 1


@offer(lambda ladder, stretch, *_: has_rule(stretch))
def compare_stops(ladder: Ladder, stretch: Stretch, outcome: Outcome, tried: Tried) -> None:
    (instances, rounds, n), rule = stretch.values.shape, rule_of(stretch)
    tables = tuple(t[(None,) * (3 - t.ndim)].contiguous() for t in (stretch.charges, stretch.foreseen))
    outcome = Outcome(*(part.contiguous() for part in outcome))
    tried = Tried(tried.kind.contiguous(), tried.lowest.contiguous(), tried.followed.contiguous(), tried.revealed)
    scratch = padded(len(ladder.slopes)) + shelf_size(rule)
    launch(
        _compare, instances, 4 * rounds * n, scratch, stretch.values.contiguous(), rule, tables, outcome, tried, ladder
    )
