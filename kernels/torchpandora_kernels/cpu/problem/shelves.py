"""The cheapest selection among the boxes seen, for k from each part. See `constraints`."""

from typing import NamedTuple

from ...arguments import Quotas
from ..support.rows import INF, keep_smallest
from ..support.runtime import padded
from ..support.simd import Pointer, as_whole, at, pointer, real


class Shelf(NamedTuple):
    """The k_p cheapest values seen in each part p, ascending, from kept[firsts[p]] on."""

    kept: Pointer
    firsts: Pointer
    parts: Pointer
    groups: int
    uniform: bool


def shelf_for(quotas: Quotas, here: int, memory: Pointer) -> Shelf:
    firsts, total = as_whole(at(memory, padded(quotas.rank))), 0
    for part in range(quotas.groups):
        firsts[part] = total
        total += pointer(quotas.k)[here * quotas.stride + part]
    firsts[quotas.groups] = total
    return Shelf(memory, firsts, pointer(quotas.parts), quotas.groups, quotas.uniform)


def clear(shelf: Shelf) -> None:
    for j in range(shelf.firsts[shelf.groups]):
        shelf.kept[j] = INF


def shelve(shelf: Shelf, box: int, value: float, price: float) -> float:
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


def take(shelf: Shelf, values: Pointer, n: int, price: float, chosen: Pointer) -> int:
    found = 0
    for box in range(n):
        part = shelf.parts[box]
        for j in range(shelf.firsts[part], shelf.firsts[part + 1]) if part >= 0 else range(0):
            if shelf.kept[j] == values[box]:
                shelf.kept[j], chosen[found], found = -1, box, found + 1
                break
    return found


def bar(shelf: Shelf) -> float:
    return shelf.kept[shelf.firsts[1] - 1] if shelf.uniform else real(shelf.kept, -1)
