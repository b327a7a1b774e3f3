"""Laying rounds out for the local search.

It walks neighbouring rounds together, as far as the longest goes. So each block is sorted by the length of its rounds.
"""

import torch
from torch import Tensor

from ...arguments import Stretch
from ...constants import BLOCK_ROUNDS
from ...hindsight import Columns, shelf_layout
from ..problem.constraints import Rule, clear, rule_of, shelf_for, shelf_size, shelve
from ..support.compiler import helper, kernel
from ..support.rows import INF, fill
from ..support.runtime import Array, launch
from ..support.simd import LANES, Pointer, as_whole, at, gather, pointer, real, store

_LONGEST = 255  # longer searches count as this long


@helper
def _transpose(target: Pointer, source: Pointer, offsets: Pointer, count: int, n: int, filler: float) -> None:
    """`target` [n, BLOCK_ROUNDS] gets the `count` rows of `source` that start at `offsets`, and then `filler`."""
    for r in range(0, BLOCK_ROUNDS, LANES):
        for box in range(n):
            store(target, box * BLOCK_ROUNDS + r, gather(at(source, box), at(offsets, r), count - r, filler))


@kernel
def _arrange(
    first: int,
    last: int,
    scratch: Array,
    values: Array,
    charges: Array,
    cheapest: Array,
    unused: Array,
    rule: Rule,
    guide: Array,
    out: Columns,
) -> None:
    (_, rounds, n), blocks, varies = values.shape, out.values.shape[1], out.charges.shape[3] > 1
    lengths = as_whole(pointer(scratch))
    offsets, starts = at(lengths, BLOCK_ROUNDS), at(lengths, 2 * BLOCK_ROUNDS)
    memory = at(pointer(scratch), 2 * BLOCK_ROUNDS + _LONGEST + 1)
    for block in range(first, last):
        b, start = block // blocks, block % blocks * BLOCK_ROUNDS
        count, here = min(BLOCK_ROUNDS, rounds - start), b * rounds + start
        table, costs = at(pointer(values), here * n), at(pointer(charges), here * n * varies)
        for length in range(_LONGEST + 1):
            starts[length] = 0
        for r in range(count):
            shelf, floor = shelf_for(rule, here + r, memory), pointer(cheapest)[here + r]
            clear(shelf)
            price = best = real(table, INF)
            paid, length = real(table, 0), 0
            while length < min(n, _LONGEST) and floor < INF and paid < best:
                box, length = guide[b, length], length + 1
                paid += costs[r * n * varies + box]
                price = shelve(shelf, box, table[r * n + box], price)
                best = min(best, paid + (price - floor))
            lengths[r] = length
            starts[length] += 1
        before = 0
        for length in range(_LONGEST + 1):
            starts[length], before = before, before + starts[length]
        floors, spare = at(pointer(out.cheapest), block * BLOCK_ROUNDS), at(pointer(out.unused), block * BLOCK_ROUNDS)
        fill(floors, BLOCK_ROUNDS, INF)
        fill(spare, BLOCK_ROUNDS, 0.0)
        for r in range(count):
            place = starts[lengths[r]]
            starts[lengths[r]] += 1
            offsets[place], floors[place], spare[place] = r * n, pointer(cheapest)[here + r], pointer(unused)[here + r]
        _transpose(at(pointer(out.values), block * n * BLOCK_ROUNDS), table, offsets, count, n, INF)
        if varies:
            _transpose(at(pointer(out.charges), block * n * BLOCK_ROUNDS), costs, offsets, count, n, 0.0)


def columns_of(stretch: Stretch, guide: Tensor) -> Columns:
    values, charges, rule = stretch.values.contiguous(), stretch.costs.contiguous(), rule_of(stretch)
    instances, rounds, n = values.shape
    blocks = -(-rounds // BLOCK_ROUNDS)

    def room(columns: int) -> Tensor:
        return values.new_empty(instances, blocks, columns, BLOCK_ROUNDS)

    fixed = charges.view(1, 1, -1, 1)
    out = Columns(room(n), room(n) if charges.ndim > 1 else fixed, room(1), room(1), *shelf_layout(stretch))
    unused = torch.sub(1 if rule is None else rule.rank, stretch.needs)
    inputs = values, charges.view(-1, n), stretch.survey.cheapest.contiguous(), unused, rule, guide.contiguous()
    launch(_arrange, instances * blocks, BLOCK_ROUNDS * (20 + n), 3 * BLOCK_ROUNDS + shelf_size(rule), *inputs, out)
    return out
