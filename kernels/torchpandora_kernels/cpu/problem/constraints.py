"""The cheapest selection among the boxes seen. Twin of `torchpandora.problem.constraints`.

A *rule* is None for one box, `Quotas`, or a `Span`. Each has its own kind of *shelf*, which follows a search, and a
kernel is compiled for the kind that it meets.
"""

from typing import Any

from ...arguments import Quotas, Span, Stretch
from ..support.compiler import by_kind
from ..support.runtime import padded
from ..support.simd import Pointer
from . import shelves, spans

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
