"""The cheapest selection among some boxes, for k from each part. Twin of `torchpandora.problem.constraints`."""

from typing import NamedTuple

from torch import int32

from ..arguments import Quotas, Stretch, Survey, offer, words
from .compiler import helper, inlined, kernel
from .rows import INF, keep_smallest
from .runtime import Array, launch, padded
from .simd import LANES, Pointer, as_whole, at, bits, hmin, load_within, pointer, real, splat, vmin


class Shelf(NamedTuple):
    """The k_p cheapest values seen in each part p, ascending, from kept[firsts[p]] on."""

    kept: Pointer
    firsts: Pointer
    parts: Pointer
    groups: int
    one_box: bool


def has_quotas(stretch: Stretch, *_: object) -> bool:
    return stretch.quotas is not None


def shelf_size(n: int) -> int:
    return 2 * padded(n) + LANES


@inlined
def shelf_for(memory: Pointer, quotas: Quotas, here: int) -> Shelf:
    """The shelf of round `here`, in `shelf_size` elements."""
    firsts, total = as_whole(at(memory, padded(len(quotas.parts)))), 0
    for part in range(quotas.groups):
        firsts[part] = total
        total += quotas.k[here * quotas.stride + part]
    firsts[quotas.groups] = total
    return Shelf(memory, firsts, pointer(quotas.parts), quotas.groups, quotas.uniform and total == 1)


@inlined
def clear(shelf: Shelf) -> float:
    """Empty the shelf, and return its price."""
    if not shelf.one_box:
        for j in range(shelf.firsts[shelf.groups]):
            shelf.kept[j] = INF
    return real(shelf.kept, INF)


@inlined
def shelve(shelf: Shelf, box: int, value: float, price: float) -> float:
    """The price once this box is open too."""
    if shelf.one_box:
        return min(price, value)
    part = shelf.parts[box]
    if part < 0 or not value < shelf.kept[shelf.firsts[part + 1] - 1]:
        return price
    first = shelf.firsts[part]
    price = keep_smallest(at(shelf.kept, first), shelf.firsts[part + 1] - first, value)
    if shelf.groups > 1:
        price = real(shelf.kept, 0)
        for j in range(shelf.firsts[shelf.groups]):
            price += shelf.kept[j]
    return price


@helper
def take(shelf: Shelf, values: Pointer, n: int, price: float, chosen: Pointer) -> int:
    """List the boxes whose values are on the shelf, the lowest numbers among equals. That spoils the shelf."""
    found = 0
    if shelf.one_box:
        shelf.kept[0] = price
    for box in range(n):
        part = shelf.parts[box]
        for j in range(shelf.firsts[part], shelf.firsts[part + 1]) if part >= 0 else range(0):
            if shelf.kept[j] == values[box]:
                shelf.kept[j], chosen[found], found = -1, box, found + 1
                break
    return found


@kernel
def _survey(first: int, last: int, scratch: Array, values: Array, quotas: Quotas, out: Survey) -> None:
    n, width = values.shape[2], out.useful.shape[2]
    chosen = as_whole(at(pointer(scratch), 2 * padded(n) + LANES))
    for here in range(first, last):
        row, useful = at(pointer(values), here * n), at(pointer(out.useful), here * width)
        shelf, low = shelf_for(pointer(scratch), quotas, here), splat(row, INF)
        for i in range(0, n, LANES):
            low = vmin(low, load_within(row, i, n, INF))
        price = bar = hmin(low)
        if not shelf.one_box and price < INF:
            price = clear(shelf)
            for box in range(n):
                price = shelve(shelf, box, row[box], price)
            bar = shelf.kept[shelf.firsts[1] - 1] if quotas.uniform else bar
        pointer(out.cheapest)[here], bar = price, bar + real(row, 1) if price < INF else real(row, -1)
        for word in range(width):
            halves = load_within(row, 32 * word, n, INF), load_within(row, 32 * word + LANES, n, INF)
            useful[word] = bits(halves[0] <= bar) | bits(halves[1] <= bar) << LANES
        for j in range(take(shelf, row, n, price, chosen) if price < INF and not quotas.uniform else 0):
            useful[chosen[j] // 32] |= 1 << chosen[j] % 32


@offer(has_quotas)
def survey(stretch: Stretch) -> Survey:
    values = stretch.values.contiguous()
    instances, rounds, n = values.shape
    out = Survey(values.new_empty(instances, rounds), values.new_empty(instances, rounds, words(n), dtype=int32))
    launch(_survey, instances * rounds, 20 + n // 2, shelf_size(n) + n, values, stretch.quotas, out)
    return out
