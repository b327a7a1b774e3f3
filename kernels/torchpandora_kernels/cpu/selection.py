"""The cheapest selection among the boxes seen. Twin of `torchpandora.problem.constraints`.

A *rule* is None for one box, `Quotas`, or a `Span`. Each has its own kind of *shelf*, which follows a search, and a
kernel is compiled for the kind that it meets.
"""

from typing import Any

from torch import int32

from ..arguments import Quotas, Span, Stretch, Survey, offer, words
from . import shelves, spans
from .compiler import by_kind, kernel
from .rows import INF
from .runtime import Array, launch, padded
from .simd import LANES, Pointer, as_whole, at, bits, hmin, load_within, pointer, real, splat, vmin

Rule = Quotas | Span | None
Shelf = Any


def has_rule(stretch: Stretch, *_: object) -> bool:
    return stretch.quotas is not None or stretch.span is not None


def rule_of(stretch: Stretch) -> Rule:
    return stretch.span if stretch.quotas is None else None if stretch.quotas.one_box else stretch.quotas


def shelf_size(rule: Rule) -> int:
    return 0 if rule is None else spans.rack_size(rule) if isinstance(rule, Span) else 2 * padded(rule.rank + 1)


def _take_one(shelf: None, values: Pointer, n: int, price: float, chosen: Pointer) -> int:
    chosen[0] = 0
    while values[chosen[0]] > price:
        chosen[0] += 1
    return 1


def _for_shelves(name: str, one_box: Any) -> Any:
    return by_kind({None: one_box, shelves.Shelf: getattr(shelves, name), spans.Rack: getattr(spans, name)})


# (rule, flat round, `shelf_size` elements of memory) -> a shelf
shelf_for = by_kind({None: lambda rule, here, memory: None, Quotas: shelves.shelf_for, Span: spans.rack_for})
# (shelf): empty it
clear = _for_shelves("clear", lambda shelf: None)
# (shelf, box, value, price) -> the price once this box is open too
shelve = _for_shelves("shelve", lambda shelf, box, value, price: min(price, value))
# (shelf, values, n, price, chosen) -> how many it listed: those selected, the first among equals. It spoils the shelf
take = _for_shelves("take", _take_one)
# (shelf) -> for any k boxes the dearest value selected; else −1
bar = _for_shelves("bar", lambda shelf: -1.0)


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
