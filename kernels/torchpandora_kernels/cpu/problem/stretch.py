"""Twin of `torchpandora.problem.stretch`."""

from torch import int32

from ...arguments import Stretch, Survey, offer, words
from ..support.compiler import kernel
from ..support.rows import INF
from ..support.runtime import Array, launch, padded
from ..support.simd import LANES, as_whole, at, bits, hmin, load_within, pointer, real, splat, vmin
from .constraints import Rule, bar, clear, has_rule, rule_of, shelf_for, shelf_size, shelve, take


@kernel
def _survey(first: int, last: int, scratch: Array, values: Array, rule: Rule, out: Survey) -> None:
    n, width, chosen = values.shape[2], out.useful.shape[2], as_whole(pointer(scratch))
    for here in range(first, last):
        row, useful = at(pointer(values), here * n), at(pointer(out.useful), here * width)
        shelf, low = shelf_for(rule, here, at(pointer(scratch), padded(n))), splat(row, INF)
        for i in range(0, n, LANES):
            low = vmin(low, load_within(row, i, n, INF))
        price = near = hmin(low)
        if rule is not None:
            clear(shelf)
            price = real(row, INF)
            for box in range(n):
                price = shelve(shelf, box, row[box], price)
            near = max(near, bar(shelf))
        pointer(out.cheapest)[here], near = price, near + real(row, 1) if price < INF else real(row, -1)
        for word in range(width):
            halves = load_within(row, 32 * word, n, INF), load_within(row, 32 * word + LANES, n, INF)
            useful[word] = bits(halves[0] <= near) | bits(halves[1] <= near) << LANES
        if rule is not None:  # noqa: SIM102  (Numba prunes only a plain test for None)
            if price < INF and bar(shelf) < 0:
                for j in range(take(shelf, row, n, price, chosen)):
                    useful[chosen[j] // 32] |= 1 << chosen[j] % 32


@offer(has_rule)
def survey(stretch: Stretch) -> Survey:
    values, rule = stretch.values.contiguous(), rule_of(stretch)
    instances, rounds, n = values.shape
    out = Survey(values.new_empty(instances, rounds), values.new_empty(instances, rounds, words(n), dtype=int32))
    launch(_survey, instances * rounds, 20 + n // 2, padded(n) + shelf_size(rule), values, rule, out)
    return out
